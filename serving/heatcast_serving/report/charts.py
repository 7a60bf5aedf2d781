"""Figures of the scores and the diagnostics, for one variable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from heatcast.data.canonical.variables import describe
from heatcast.verify.curves import COST_LOSS_RATIOS
from heatcast.verify.table import select
from heatcast_serving.report.drawing import ENSEMBLE, LEAD_COLOURS, SYSTEM_STYLES, TRUTH, hatch_behind
from heatcast_serving.report.panels import Panel, Picture

_LEAD = "lead (days)"
_SYSTEM_NAMES = {"ensemble_raw": "before calibration", "climatology_probabilistic": "the climate's range"}


def in_days(lead_hours: float) -> str:
    return f"day {lead_hours / 24:g}" if lead_hours % 24 == 0 else f"{lead_hours:g} h"


def nearest_leads(lead_hours: Sequence[int], days: Sequence[float]) -> list[int]:
    return sorted({min(lead_hours, key=lambda lead: abs(lead - 24 * day)) for day in days})


@dataclass(frozen=True)
class Charts:
    variable: str
    table: pd.DataFrame
    diagnostics: xr.DataTree
    leads: Sequence[int]  # the few that curves are drawn for
    threshold: str | None

    @property
    def units(self) -> str:
        return describe(self.variable).units or "units of the data"

    def pictures(self) -> Iterator[Picture]:
        scores = self._skill, self._skill_over_climate, self._spread, self._events
        for draw in (*scores, self._realism, self._design, self._free_run):
            if picture := draw():
                yield picture

    def _group(self, prefix: str) -> xr.Dataset:
        path = f"/{prefix}/{self.variable}"
        return self.diagnostics[path].to_dataset() if path in self.diagnostics.groups else xr.Dataset()

    def _by_lead(self, curves: xr.Dataset) -> Iterator[tuple[str, xr.Dataset, str]]:
        """The label, the curves and the colour of each lead that is drawn."""
        for lead, colour in zip(self.leads, LEAD_COLOURS, strict=False):
            yield in_days(lead), curves.sel(lead_hours=lead), colour

    def _curve(
        self,
        panel: Panel,
        system: str,
        metric: str,
        threshold: str | None = None,
        label: str = "",
        line: str = "",
    ) -> None:
        rows = select(self.table, system, self.variable, metric, threshold=threshold)
        if len(rows):
            colour, usual_line = SYSTEM_STYLES[system]
            panel.curve(
                label or _SYSTEM_NAMES.get(system, system.replace("_", " ")),
                rows["lead_hours"] / 24,
                rows["value"],
                colour,
                line or usual_line,
                (rows["ci_low"], rows["ci_high"]),
                marker="o" if len(rows) == 1 else None,
            )

    def _skill(self) -> Picture:
        panels = {
            "rmse": Panel(f"RMSE ({self.units})", _LEAD),
            "crps": Panel(f"CRPS ({self.units})", _LEAD),
            "acc": Panel("Anomaly correlation", _LEAD),
            "bias": Panel(f"Bias ({self.units})", _LEAD),
        }
        for metric, panel in panels.items():
            climate = "climatology_probabilistic" if metric == "crps" else "climatology"
            for system in ("ensemble", "ensemble_raw", "persistence", climate):
                self._curve(panel, system, metric)
            panel.axes.set(ylim=(0 if metric in ("rmse", "crps") else None, None))
        reading = (
            "The ensemble has skill where its error lies below both baselines'; shading is the 95% interval."
        )
        return Picture.of(list(panels.values()), "Skill by lead", reading)

    def _skill_over_climate(self) -> Picture | None:
        if select(self.table, "ensemble", self.variable, "crps_skill_fair").empty:
            return None
        scores: dict[str, tuple[str, str | None]] = {"crps": ("CRPS skill", None)}
        if self.threshold:
            scores["twcrps"] = f"twCRPS skill above {self.threshold}", self.threshold
            scores["brier"] = f"Brier skill above {self.threshold}", self.threshold
        panels = []
        for score, (title, threshold) in scores.items():
            panels.append(panel := Panel(title, _LEAD))
            self._curve(panel, "ensemble", f"{score}_skill", threshold, "with these members")
            self._curve(
                panel, "ensemble", f"{score}_skill_fair", threshold, "with unlimited members (fair)", "--"
            )
            panel.guide(0)
        reading = (
            "Above 0 is better than the climate. The gap between the lines is what more members would gain."
        )
        return Picture.of(panels, "Skill over the climate", reading)

    def _spread(self) -> Picture | None:
        curves = self._group("ensemble")
        if "rank_histogram" not in curves:
            return None
        sizes, ratios = Panel(f"Spread and error ({self.units})", _LEAD), Panel("Spread-error ratio", _LEAD)
        self._curve(sizes, "ensemble", "rmse", label="RMSE of its mean", line=":")
        for system in ("ensemble", "ensemble_raw", "checkpoints_only", "perturbations_only", "lagged"):
            self._curve(sizes, system, "spread")
            self._curve(ratios, system, "spread_error_ratio")
        ratios.guide(1)

        ranks = Panel("Rank histogram (1 = expected)", "share of members below the truth")
        for label, at_lead, colour in self._by_lead(curves):
            shares = at_lead["rank_histogram"].isel(region=0).values
            middles = (np.arange(len(shares)) + 0.5) / len(shares)
            ranks.curve(label, middles, shares * len(shares), colour, drawstyle="steps-mid")
        ranks.guide(1)
        for panel in (sizes, ratios, ranks):
            panel.axes.set(ylim=(0, 1.1 * panel.axes.get_ylim()[1]))
        reading = (
            "A trustworthy ensemble has spread equal to its error, a ratio of 1 and a flat histogram; "
            "a U means too little spread."
        )
        return Picture.of([sizes, ratios, ranks], "Spread against error", reading)

    def _events(self) -> Picture | None:
        curves = self._group("ensemble")
        if "observed_frequency" not in curves or self.threshold is None:
            return None
        tails = Panel(f"twCRPS ({self.units})", _LEAD)
        for system in ("ensemble", "ensemble_raw", "climatology_probabilistic"):
            self._curve(tails, system, "twcrps", self.threshold)
        tails.axes.set(ylim=(0, None))

        reliability = Panel("Reliability", "forecast probability", "observed frequency")
        roc = Panel("ROC", "false-alarm rate", "hit rate")
        value = Panel("Economic value (1 = perfect)", "cost / loss")
        for label, at_lead, colour in self._by_lead(curves.sel(threshold=self.threshold).isel(region=0)):
            reliability.curve(label, at_lead["mean_probability"], at_lead["observed_frequency"], colour, ".-")
            roc.curve(
                label, [*at_lead["false_alarm_rate"].values, 0], [*at_lead["hit_rate"].values, 0], colour
            )
            if "efi_hit_rate" in at_lead:
                rates = at_lead["efi_false_alarm_rate"], at_lead["efi_hit_rate"]
                roc.curve(f"{label}, by EFI", *rates, colour, "--")
            value.curve(label, at_lead["cost_loss"], at_lead["economic_value"], colour)
        reliability.diagonal()
        roc.diagonal()
        # An event that never came draws nothing, so the limits are set.
        value.axes.set(xlim=(COST_LOSS_RATIOS[0], COST_LOSS_RATIOS[-1]), ylim=(0, 1))
        value.logarithmic("x")
        reading = (
            "Probabilities can be taken at face value where they follow the diagonal, "
            "and tell events apart where the ROC bows to the top left."
        )
        return Picture.of([tails, reliability, roc, value], f"Events above {self.threshold}", reading)

    def _realism(self) -> Picture | None:
        spectra, curves, lead = self._group("spectra"), self._group("ensemble"), self.leads[-1]
        if "forecast_anomalies" not in curves:
            return None
        at_lead = curves.sel(lead_hours=lead).isel(region=0)
        tails = Panel(
            f"Anomaly distribution, {in_days(lead)}", "anomaly (standard deviations)", "share of cases"
        )
        for name, label, colour in (("observed", "truth", TRUTH), ("forecast", "members", ENSEMBLE)):
            shares = at_lead[f"{name}_anomalies"]
            tails.curve(label, at_lead["anomaly"], shares.where(shares > 0), colour)
        tails.logarithmic("y")

        power = Panel(
            f"Power spectrum, {in_days(lead)}", "spherical harmonic degree", f"power ({self.units}, squared)"
        )
        styles = {
            "truth": (TRUTH, "-"),
            "members": (ENSEMBLE, "-"),
            "control": (ENSEMBLE, "--"),
            "mean": (ENSEMBLE, ":"),
        }
        for name in (name for name in styles if name in spectra):
            power.curve(name, spectra["degree"][1:], spectra[name].sel(lead_hours=lead)[1:], *styles[name])
            power.logarithmic("xy")
        reading = (
            "Realistic members follow the truth into the tails and down to small scales; "
            "the mean is expected to be smoother."
        )
        return Picture.of([tails, power], "Realism", reading)

    def _design(self) -> Picture | None:
        design = self._group("design")
        if not design:
            return None
        spread = Panel(f"Spread of the control runs ({self.units})", "checkpoints")
        highest = Panel("Highest member (standard deviations above normal)", "members")
        for label, at_lead, colour in self._by_lead(design):
            if "spread" in at_lead:
                interval = at_lead["spread_low"], at_lead["spread_high"]
                spread.curve(label, at_lead["checkpoints"], at_lead["spread"], colour, ".-", interval)
            if "highest_anomaly" in at_lead:
                highest.curve(label, at_lead["ensemble_size"], at_lead["highest_anomaly"], colour, ".-")
        highest.logarithmic("x")
        reading = "More checkpoints or members stop paying where a curve levels off."
        return Picture.of([spread, highest], "Ensemble design", reading)

    def _free_run(self) -> Picture | None:
        run = self._group("free_run")
        if not run:
            return None
        low, high = np.nanpercentile(
            run["truth"] if np.isfinite(run["truth"]).any() else run["forecast"], [1, 99]
        )
        panels = []
        for name in ("forecast", "truth"):
            panels.append(panel := Panel(name.capitalize(), _LEAD, "latitude", height=3.4))
            hatch_behind(panel.axes)
            mesh = panel.axes.pcolormesh(
                run["lead_hours"] / 24, run["latitude"], run[name].T, cmap="cividis", vmin=low, vmax=high
            )
            panel.colour_bar(mesh, run[name].drop_encoding().assign_attrs(units=self.units))
        reading = "A stable model keeps the truth's seasons without drifting."
        return Picture.of(panels, "Zonal means of a one-year free run", reading)
