import numpy as np

from heatcast.verify.statistics import Case, field_sums
from heatcast.verify.tally import Tally
from heatcast.verify.thresholds import Threshold
from heatcast_pipelines.experiments.schema import PromotionConfig
from heatcast_pipelines.operations.promotion import judge

CONFIG = PromotionConfig(score={"metric": "twcrps", "threshold": "1"})


def tally_of(first_size, first_bias, second_size):
    rng, starts = np.random.default_rng(0), np.arange(24).astype("datetime64[D]")
    tally = Tally(starts, [24], ["global"], {"t2m": [Threshold(1, False)]})
    for start in range(len(starts)):
        case = Case(rng.normal(size=4000), np.ones((4000, 1)), np.ones((1, 4000)))
        for system, size, bias in (("first", first_size, first_bias), ("second", second_size, 0)):
            tally.add((system, "t2m"), (start, 0), field_sums(rng.normal(bias, 1, (size, 4000)), case, size))
    return tally


def test_a_worse_model_does_not_win_by_its_members_alone():
    larger_but_biased = tally_of(32, 0.2, 4)
    assert judge(larger_but_biased, CONFIG)[0]
    passed, reasons = judge(larger_but_biased, CONFIG, sizes_differ=True)
    assert not passed
    assert all("_fair" in reason and reason.endswith("worse") for reason in reasons)


def test_an_ensemble_can_be_judged_against_a_single_run():
    assert judge(tally_of(4, 0, 1), CONFIG, sizes_differ=True)[0]
