"""Plans each trial of a search."""

from collections.abc import Sequence
from typing import Any

from heatcast.errors import UserError
from heatcast_pipelines.experiments.loading import load, setting
from heatcast_pipelines.planning.plan import Plan, plan


def plan_trials(
    experiment: str, sources: Sequence[str], overrides: Sequence[str]
) -> list[tuple[dict[str, Any], Plan]]:
    """The drawn settings of each trial, with its plan."""
    rounds = load(experiment, sources, overrides)
    if rounds[0].is_classifier or len(rounds) > (2 if rounds[0].parent else 1):
        raise UserError(
            "A search covers one round of training of a model that predicts fields. For a fine-tune, name what it "
            "starts from with --set parent=VERSION."
        )
    prefix = "finetunes.0." if len(rounds) > 1 else ""
    trials = []
    for drawn in rounds[0].search.draw(rounds[0].seed):
        changes = [
            setting(prefix + key if key.startswith(("data.", "training.")) else key, value)
            for key, value in drawn.items()
        ]
        trials.append((drawn, plan(load(experiment, sources, [*overrides, *changes]))))
    return trials
