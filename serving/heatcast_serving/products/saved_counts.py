"""One start's counts, as a summary saves them for the products."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from heatcast.arrays import Array
from heatcast.summary import RunningSummary
from heatcast.tensors import load_arrays, save_arrays

Reduced: TypeAlias = dict[tuple[str, int], RunningSummary]  # by variable and position of the lead
Failures: TypeAlias = dict[str, int]  # "start member N" -> the first lead at which it is not finite


@dataclass
class Partial:
    """What is kept of some members."""

    reduced: Reduced = field(default_factory=dict)
    counts: dict[str, Array] = field(default_factory=dict)
    failures: Failures = field(default_factory=dict)

    def merge(self, other: "Partial") -> None:
        for key, part in other.reduced.items():
            if key not in self.reduced:
                self.reduced[key] = RunningSummary.empty(
                    part.mean.shape, len(part.exceedances), part.histogram.counts.shape[-1]
                )
            self.reduced[key].merge(part)
        for name, values in other.counts.items():
            self.counts[name] = self.counts.get(name, 0) + values
        self.failures |= other.failures

    def without(self, names: Collection[str]) -> "Partial":
        return Partial(
            {key: part for key, part in self.reduced.items() if key[0] not in names},
            self.counts,
            self.failures,
        )

    def save(self, uri: str, note: object = None) -> None:
        arrays = {
            f"reduced/{name}/{lead}/{part}": values
            for (name, lead), running in self.reduced.items()
            for part, values in running.arrays().items()
        }
        arrays |= {f"counts/{name}": np.array(values, order="C") for name, values in self.counts.items()}
        arrays["state"] = np.frombuffer(json.dumps([note, self.failures]).encode(), dtype=np.uint8)
        save_arrays(uri, arrays)

    @classmethod
    def load(cls, uri: str) -> tuple["Partial", Any]:
        """With the note that was saved."""
        arrays = load_arrays(uri)
        note, failures = json.loads(arrays.pop("state").tobytes())
        grouped, counts = dict[tuple[str, int], dict[str, Array]](), {}
        for key, values in arrays.items():
            kind, _, rest = key.partition("/")
            if kind == "counts":
                counts[rest] = values
            else:
                name, lead, part = rest.rsplit("/", 2)
                grouped.setdefault((name, int(lead)), {})[part] = np.array(values)
        return cls(
            {key: RunningSummary.from_arrays(parts) for key, parts in grouped.items()}, counts, failures
        ), note
