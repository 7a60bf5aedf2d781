"""Figures of the scores and the diagnostics, for one variable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from heatcast.data.canonical.variables import describe
from heatcast.verify.curves import COST_LOSS_RATIOS
from heatcast.verify.table import select
from heatcast_serving.report.drawing import LEAD_COLOURS, SYSTEM_STYLES, Picture, panels, shared_legend


def in_days(lead_hours: float) -> str:
    return f"day {lead_hours / 24:g}" if lead_hours % 24 == 0 else f"{lead_hours:g} h"


def _logarithmic(axes: Axes, which: str) -> None:
    for letter in which:
        axes.set(**{f"{letter}scale": "log"})
        axis = axes.xaxis if letter == "x" else axes.yaxis
        axis.set(
            major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
        )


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

    def _curve(
        self, axes: Axes, system: str, metric: str, threshold: str | None = None, **style: str
    ) -> None:
        rows = select(self.table, system, self.variable, metric, threshold=threshold)
        if len(rows):
            colour, line = SYSTEM_STYLES[system]
            style = {"color": colour, "linestyle": line, "label": system.replace("_", " "), **style}
            axes.plot(rows["lead_hours"] / 24, rows["value"], marker="o" if len(rows) == 1 else None, **style)  # type: ignore[arg-type]
            axes.fill_between(
                rows["lead_hours"] / 24,
                rows["ci_low"],
                rows["ci_high"],
                color=style["color"],
                alpha=0.13,
                lw=0,
            )
        axes.set(xlabel="lead (days)")

    def _skill(self) -> Picture:
        figure, axes = panels(4, height=3.2)
        titles = {
            "rmse": f"RMSE ({self.units})",
            "crps": f"CRPS ({self.units})",
            "acc": "Anomaly correlation",
            "bias": f"Bias ({self.units})",
        }
        for panel, (metric, title) in zip(axes, titles.items(), strict=True):
            for system in (
                "ensemble",
                "ensemble_raw",
                "persistence",
                "climatology_probabilistic" if metric == "crps" else "climatology",
            ):
                self._curve(panel, system, metric)
            panel.set(title=title, ylim=(0 if metric in ("rmse", "crps") else None, None))
        shared_legend(figure)
        reading = (
            "The ensemble has skill where its error lies below both baselines'; shading is the 95% interval."
        )
        return Picture.of(figure, "Skill by lead", reading)

    def _skill_over_climate(self) -> Picture | None:
        if select(self.table, "ensemble", self.variable, "crps_skill_fair").empty:
            return None
        scores: dict[str, tuple[str, str | None]] = {"crps": ("CRPS skill", None)}
        if self.threshold:
            scores["twcrps"] = f"twCRPS skill above {self.threshold}", self.threshold
            scores["brier"] = f"Brier skill above {self.threshold}", self.threshold
        figure, axes = panels(len(scores), height=3.2)
        for panel, (score, (title, threshold)) in zip(axes, scores.items(), strict=True):
            self._curve(panel, "ensemble", f"{score}_skill", threshold, label="with these members")
            unlimited = {"label": "with unlimited members (fair)", "color": "#0072B2", "linestyle": "--"}
            self._curve(panel, "ensemble", f"{score}_skill_fair", threshold, **unlimited)
            panel.axhline(0, color="#888888", lw=0.8)
            panel.set(title=title)
        shared_legend(figure)
        reading = (
            "Above 0 is better than the climate. The gap between the lines is what more members would gain."
        )
        return Picture.of(figure, "Skill over the climate", reading)

    def _spread(self) -> Picture | None:
        curves = self._group("ensemble")
        if "rank_histogram" not in curves:
            return None
        figure, (sizes, ratios, ranks) = panels(3, height=3.2)
        self._curve(sizes, "ensemble", "rmse", label="RMSE of the mean", color="#000000")
        for system in ("ensemble", "ensemble_raw", "checkpoints_only", "perturbations_only", "lagged"):
            self._curve(sizes, system, "spread")
            self._curve(ratios, system, "spread_error_ratio")
        sizes.set(title=f"Spread and error ({self.units})", ylim=(0, None))
        ratios.axhline(1, color="#888888", lw=0.8)
        ratios.set(title="Spread-error ratio", ylim=(0, None))
        for lead, colour in zip(self.leads, LEAD_COLOURS, strict=False):
            shares = curves["rank_histogram"].sel(lead_hours=lead).isel(region=0).values
            ranks.stairs(
                shares * len(shares),
                np.linspace(0, 1, len(shares) + 1),
                baseline=None,
                color=colour,
                label=in_days(lead),
            )
        ranks.axhline(1, color="#888888", lw=0.8)
        ranks.set(
            title="Rank histogram (1 = expected)", xlabel="share of members below the truth", ylim=(0, None)
        )
        shared_legend(figure)
        reading = (
            "A trustworthy ensemble has spread equal to its error, a ratio of 1 and a flat histogram; "
            "a U means too little spread."
        )
        return Picture.of(figure, "Spread against error", reading)

    def _events(self) -> Picture | None:
        curves = self._group("ensemble")
        if "observed_frequency" not in curves or self.threshold is None:
            return None
        figure, (tails, reliability, roc, value) = panels(4, height=3.2)
        for system in ("ensemble", "ensemble_raw", "climatology_probabilistic"):
            self._curve(tails, system, "twcrps", self.threshold)
        for lead, colour in zip(self.leads, LEAD_COLOURS, strict=False):
            at_lead = curves.sel(lead_hours=lead, threshold=self.threshold).isel(region=0)
            reliability.plot(
                at_lead["mean_probability"],
                at_lead["observed_frequency"],
                ".-",
                color=colour,
                label=in_days(lead),
            )
            roc.plot([*at_lead["false_alarm_rate"].values, 0], [*at_lead["hit_rate"].values, 0], color=colour)
            if "efi_hit_rate" in at_lead:
                roc.plot(
                    at_lead["efi_false_alarm_rate"],
                    at_lead["efi_hit_rate"],
                    "--",
                    color=colour,
                    label=f"{in_days(lead)}, from the EFI",
                )
            value.plot(at_lead["cost_loss"], at_lead["economic_value"], color=colour)
        for axes in (reliability, roc):
            axes.plot([0, 1], [0, 1], color="#888888", lw=0.8)
        tails.set(title=f"twCRPS ({self.units})", ylim=(0, None))
        reliability.set(title="Reliability", xlabel="forecast probability", ylabel="observed frequency")
        roc.set(title="ROC", xlabel="false-alarm rate", ylabel="hit rate")
        value.set(title="Economic value (1 = perfect)", xlabel="cost / loss", ylim=(0, 1))
        value.set_xlim(COST_LOSS_RATIOS[0], COST_LOSS_RATIOS[-1])  # an event that never came draws nothing
        _logarithmic(value, "x")
        shared_legend(figure)
        reading = (
            "Probabilities can be taken at face value where they follow the diagonal, "
            "and tell events apart where the ROC bows to the top left."
        )
        return Picture.of(figure, f"Events above {self.threshold}", reading)

    def _realism(self) -> Picture | None:
        spectra, curves, lead = self._group("spectra"), self._group("ensemble"), self.leads[-1]
        if "forecast_anomalies" not in curves:
            return None
        figure, axes = panels(2 if spectra else 1, height=3.2)
        at_lead = curves.sel(lead_hours=lead).isel(region=0)
        for name, text, colour in (
            ("observed_anomalies", "truth", "#000000"),
            ("forecast_anomalies", "members", "#D55E00"),
        ):
            axes[0].plot(at_lead["anomaly"], at_lead[name].where(at_lead[name] > 0), color=colour, label=text)
        axes[0].set(
            title=f"Anomaly distribution, {in_days(lead)}",
            xlabel="anomaly (standard deviations)",
            ylabel="share of cases",
        )
        _logarithmic(axes[0], "y")
        for name, colour in (
            ("truth", "#000000"),
            ("members", "#D55E00"),
            ("control", "#0072B2"),
            ("mean", "#009E73"),
        ):
            if name in spectra:
                axes[1].plot(
                    spectra["degree"][1:], spectra[name].sel(lead_hours=lead)[1:], color=colour, label=name
                )
                axes[1].set(
                    title=f"Power spectrum, {in_days(lead)}",
                    xlabel="spherical harmonic degree",
                    ylabel=f"power ({self.units}, squared)",
                )
                _logarithmic(axes[1], "xy")
        shared_legend(figure)
        reading = (
            "Realistic members follow the truth into the tails and down to small scales; "
            "the mean is expected to be smoother."
        )
        return Picture.of(figure, "Realism", reading)

    def _design(self) -> Picture | None:
        design = self._group("design")
        if not design:
            return None
        figure, (spread, highest) = panels(2, height=3.2)
        for lead, colour in zip(self.leads, LEAD_COLOURS, strict=False):
            at_lead = design.sel(lead_hours=lead)
            if "spread" in at_lead:
                spread.plot(
                    at_lead["checkpoints"], at_lead["spread"], ".-", color=colour, label=in_days(lead)
                )
                spread.fill_between(
                    at_lead["checkpoints"],
                    at_lead["spread_low"],
                    at_lead["spread_high"],
                    color=colour,
                    alpha=0.13,
                    lw=0,
                )
            if "highest_anomaly" in at_lead:
                highest.plot(
                    at_lead["ensemble_size"],
                    at_lead["highest_anomaly"],
                    ".-",
                    color=colour,
                    label=in_days(lead),
                )
        spread.set(title=f"Spread of the control runs ({self.units})", xlabel="checkpoints")
        highest.set(title="Highest member (standard deviations above normal)", xlabel="members")
        _logarithmic(highest, "x")
        shared_legend(figure)
        return Picture.of(
            figure, "Ensemble design", "More checkpoints or members stop paying where a curve levels off."
        )

    def _free_run(self) -> Picture | None:
        run = self._group("free_run")
        if not run:
            return None
        figure, axes = panels(2)
        low, high = np.nanpercentile(
            run["truth"] if np.isfinite(run["truth"]).any() else run["forecast"], [1, 99]
        )
        for panel, name in zip(axes, ("forecast", "truth"), strict=True):
            mesh = panel.pcolormesh(
                run["lead_hours"] / 24, run["latitude"], run[name].T, cmap="cividis", vmin=low, vmax=high
            )
            panel.set(title=name.capitalize(), xlabel="lead (days)", ylabel="latitude")
        figure.colorbar(mesh, ax=axes, label=self.units)
        return Picture.of(
            figure,
            "Zonal means of a one-year free run",
            "A stable model keeps the truth's seasons without drifting.",
        )
