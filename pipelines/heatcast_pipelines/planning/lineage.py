"""Refuses a fine-tune that would be tested on weather which one of its ancestors has learnt from."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from heatcast.data.prepared.splits import Period, Splits
from heatcast.errors import UserError
from heatcast_serving.products.definitions.config import is_simulated
from heatcast_training.saved import SavedModel
from heatcast_training.spec import Checkpoint


class Learning(NamedTuple):
    """One round of training: who did it, on what data, and with which periods."""

    name: str
    data_kind: str
    data_fingerprint: str
    splits: Splits

    def shares_data_with(self, other: "Learning") -> bool:
        """Every simulated planet has the same name, and weather of its own."""
        is_named_alike = self.data_kind == other.data_kind != "simulated"
        return is_named_alike or self.data_fingerprint == other.data_fingerprint

    def seen_within(self, periods: tuple[Period, ...]) -> Period | None:
        seen = (
            period
            for split in ("train", "validation", "climatology")
            for period in self.splits.periods(split)
        )
        return next((period for period in seen if any(map(period.overlaps, periods))), None)


def ancestors_of(checkpoints: Iterable[Checkpoint]) -> Iterator[Learning]:
    for checkpoint in checkpoints:
        lineage = SavedModel(checkpoint.uri).spec.lineage
        for origin in lineage:
            name = (
                f"{'' if origin is lineage[-1] else 'An ancestor of '}{checkpoint.version or checkpoint.key}"
            )
            yield Learning(name, origin.data_kind, origin.data_fingerprint, origin.splits)


def weights_rest_on(checkpoints: Iterable[Checkpoint]) -> list[str]:
    """The simulated data of each checkpoint that has learnt from nothing else."""
    lineages = ([origin.data_kind for origin in ancestors_of([checkpoint])] for checkpoint in checkpoints)
    return [kinds[-1] for kinds in lineages if kinds and all(map(is_simulated, kinds))]


def check_unseen(learning: Learning, ancestors: Iterable[Learning], notes: list[str]) -> None:
    """In data of another name, such as a climate model's, the same dates are only labels. That gets a note."""
    for ancestor in ancestors:
        if (seen := ancestor.seen_within(learning.splits.test)) is None:
            continue
        if ancestor.shares_data_with(learning):
            raise UserError(
                f"{ancestor.name} has learnt from {seen}, which overlaps the test period. The scores would flatter "
                "it. Choose another test period in data.splits. If the two sources hold different "
                "weather, give each a data.label of its own."
            )
        if learning.data_kind != "simulated":
            notes.append(
                f"{ancestor.name} has learnt from {seen} in {ancestor.data_kind}. "
                "If that is the same weather as in the test period, the scores are too good."
            )
