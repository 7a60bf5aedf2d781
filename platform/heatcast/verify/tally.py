"""The sums of a scoring run, kept for each start so that intervals and paired tests need no second pass."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.config import check_format
from heatcast.runtime import storage
from heatcast.tensors import load_arrays, save_arrays
from heatcast.verify.statistics import Sums
from heatcast.verify.thresholds import Threshold

SCORES_FORMAT = 1


@dataclass
class Tally:
    """Sums for each (system, variable), each (start, lead, region, ...). A skipped case has zeros."""

    starts: Array
    lead_hours: Sequence[int]
    regions: Sequence[str]
    thresholds: Mapping[str, Sequence[Threshold]]
    sums: dict[tuple[str, str], Sums] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)  # what was not scored, and how often

    def add(self, key: tuple[str, str], at: tuple[int, int], sums: Sums) -> None:
        """Add a system's sums for a variable to those of the case at (start, lead)."""
        totals = self.sums.setdefault(key, {})
        for name, values in sums.items():
            if name not in totals:
                totals[name] = np.zeros((len(self.starts), len(self.lead_hours), *values.shape))
            totals[name][at] += values

    def clear(self, variable: str, at: tuple[int, int]) -> None:
        """Forget the case at (start, lead), for every system."""
        for (_, scored), sums in self.sums.items():
            if scored == variable:
                for values in sums.values():
                    values[at] = 0

    def report_left_out(self) -> None:
        for what, count in self.left_out.items():
            progress.say(f"Left out of the scores: {count} {what}.")

    def save(self, stem: str) -> None:
        arrays = {
            "/".join((*key, name)): values for key, sums in self.sums.items() for name, values in sums.items()
        }
        save_arrays(f"{stem}.safetensors", arrays)
        axes = {"lead_hours": self.lead_hours, "regions": self.regions, "thresholds": self.thresholds}
        described = {
            "starts": self.starts.astype(str).tolist(),
            "scored": list(self.sums),
            "left_out": self.left_out,
        }
        storage.write_json(f"{stem}.json", {"format": SCORES_FORMAT, **axes, **described})

    @classmethod
    def load(cls, stem: str) -> "Tally":
        stored = storage.read_json(f"{stem}.json")
        check_format(stem, stored["format"], SCORES_FORMAT)
        sums: dict[tuple[str, str], Sums] = {(system, variable): {} for system, variable in stored["scored"]}
        for key, values in load_arrays(f"{stem}.safetensors").items():
            system, variable, name = key.split("/")
            sums[system, variable][name] = values
        thresholds = {
            name: [Threshold(*pair) for pair in pairs] for name, pairs in stored["thresholds"].items()
        }
        starts = np.array(stored["starts"], dtype="datetime64[ns]")
        return cls(
            starts, stored["lead_hours"], stored["regions"], thresholds, sums, Counter(stored["left_out"])
        )
