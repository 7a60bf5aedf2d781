"""A member is its identity. Its random numbers derive from that, the seed and the start time alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_HOURS_BEFORE_1970 = 10**7  # a seed cannot be negative


class Member(NamedTuple):
    checkpoint: int
    vector: int  # for a lagged member, how many steps earlier it starts
    sign: int  # 0 if unperturbed

    def rng(self, seed: int, start: np.datetime64) -> np.random.Generator:
        """The same for both signs."""
        return np.random.default_rng(self._entropy(seed, start))

    def member_rng(self, seed: int, start: np.datetime64) -> np.random.Generator:
        """For the noise that a network reads. It differs between the signs, so all members are independent."""
        return np.random.default_rng([*self._entropy(seed, start), 2 + self.sign])

    def _entropy(self, seed: int, start: np.datetime64) -> list[int]:
        hour = int(start.astype("datetime64[h]").astype(np.int64)) + _HOURS_BEFORE_1970
        return [seed, hour, self.checkpoint, self.vector]


@dataclass(frozen=True)
class Roster:
    """Numbers the members: by checkpoint, then by vector, then plus before minus."""

    checkpoints: int
    vectors: int
    method: str

    @property
    def _signs(self) -> tuple[int, ...]:
        return (1, -1) if self.method in ("bred", "noise", "learned") else (0,)

    @property
    def per_checkpoint(self) -> int:
        return 1 if self.method == "none" else self.vectors * len(self._signs)

    def __len__(self) -> int:
        return self.checkpoints * self.per_checkpoint

    def member(self, number: int) -> Member:
        checkpoint, rest = divmod(number, self.per_checkpoint)
        vector, side = divmod(rest, len(self._signs))
        return Member(checkpoint, vector, self._signs[side])

    def block_size(self, batch_size: int) -> int:
        """The largest size within the batch's that divides one checkpoint's members evenly."""
        sizes = range(1, min(batch_size, self.per_checkpoint) + 1)
        return max(size for size in sizes if self.per_checkpoint % size == 0)

    def blocks(self, batch_size: int) -> list[range]:
        """Equal runs of members of one checkpoint, so that each is a whole chunk of the store."""
        size = self.block_size(batch_size)
        return [range(first, first + size) for first in range(0, len(self), size)]
