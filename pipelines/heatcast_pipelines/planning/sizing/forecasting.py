"""What the stages that run the ensemble need: calibration, the forecast and the model's climate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.config import chosen
from heatcast.data.canonical.derived import ingredients
from heatcast.heat.variables import warned_of
from heatcast.sphere.cropping import cropped
from heatcast.sphere.latlon import LatLonGrid
from heatcast.summary import DISTRIBUTION_LEVELS
from heatcast.times import hours
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.planning.sizing.results import MEMBER_VALUE_BYTES, ForecastSize
from heatcast_serving.calibration.extremes import extremes_tiling
from heatcast_serving.calibration.model_climate import (
    PERCENTILES,
    climate_time,
    reforecast_roster,
    reforecast_starts,
)
from heatcast_serving.calibration.moments import moments_tiling
from heatcast_serving.calibration.stage import amplitudes_to_try, validation_settings
from heatcast_serving.config import ForecastConfig
from heatcast_serving.engine.memory import block_memory, correction_tiling, summary_chunk, summary_tiling
from heatcast_serving.engine.request import lead_hours_of
from heatcast_serving.engine.scratch import waves
from heatcast_serving.engine.starts import Calendar, forecast_starts, history_hours, starts_in
from heatcast_serving.ensemble.members import Roster
from heatcast_serving.products.definitions.layers import ProductSet, extremes_among
from heatcast_serving.products.stored.sizes import division, saved_layers_bytes
from heatcast_serving.scoring.stage import LAGGED_MEMBERS, history_for
from heatcast_training.network_size import network_size
from heatcast_training.spec import NetworkLayout

_SUMMARY_VALUE_BYTES = 1.7
_CORRECTION_VALUE_BYTES = 1.7
_SCRATCH_VALUE_BYTES = 2
_SUMMARY_FIELDS = 8  # beside the quantiles and the distribution
_BLOCKS_AT_ONCE = 2  # in an actor
_ADVICE = "Lower forecast.batch_size."


@dataclass(frozen=True)
class Forecasting:
    """The dimensions of a planned forecast."""

    experiment: Experiment
    layout: NetworkLayout
    checkpoints: int
    calendar: Calendar
    source_grid: LatLonGrid
    is_calibrated: bool

    @property
    def config(self) -> ForecastConfig:
        return self.experiment.forecast

    @cached_property
    def starts(self) -> Array:
        history = history_for(self.experiment.scores, self.layout)
        return forecast_starts(self.calendar, self.layout, self.config, history)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return cropped(self.source_grid, self.config.region).grid.shape

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def leads(self) -> int:
        return len(lead_hours_of(self.config, self.layout.step_hours))

    @property
    def variables(self) -> tuple[str, ...]:
        return chosen(self.config.variables)

    @property
    def outputs(self) -> list[str]:
        return [channel.variable for channel in self.layout.outputs]

    @property
    def predicted(self) -> set[str]:
        """The network's outputs behind the variables."""
        return {raw for name in self.variables for raw in ingredients(name, self.outputs)}

    @property
    def roster(self) -> Roster:
        return Roster(self.checkpoints, self.config.vectors, self.config.perturbation.method)

    @property
    def controls(self) -> Roster:
        return Roster(self.checkpoints, 1, "none")

    @property
    def has_truth(self) -> bool:
        valid = self.starts[:, None] + hours(lead_hours_of(self.config, self.layout.step_hours))
        return bool(self.experiment.data.targets and np.isin(valid, self.calendar.times).any())

    @property
    def product_set(self) -> ProductSet:
        variables = warned_of(self.variables)
        days, has_chances = self.config.days, self.is_calibrated and self.experiment.calibration.chances
        return ProductSet(
            self.experiment.products,
            variables,
            days,
            self.leads // days,
            has_chances,
            extremes=extremes_among(self.variables, self.leads == days),
        )

    @property
    def size(self) -> ForecastSize:
        return ForecastSize(
            self.product_set,
            self.shape,
            starts=len(self.starts),
            leads=self.leads,
            members=len(self.roster),
            variables=len(self.variables),
            is_summary=self.config.output == "summary",
            block=self.roster.block_size(self.config.batch_size),
            checkpoints=self.checkpoints,
            whole_grid=None if self.config.region else self.source_grid,
        )

    def values(self, fields: float) -> float:
        """Of so many fields at each start and lead."""
        return fields * len(self.starts) * self.leads * self.cells

    def summary_fields(self, quantiles: int) -> int:
        return len(self.variables) * (len(DISTRIBUTION_LEVELS) + quantiles + _SUMMARY_FIELDS)

    @property
    def stored_bytes(self) -> float:
        """Of forecast.zarr."""
        if self.config.output == "members":
            return MEMBER_VALUE_BYTES * self.values(len(self.roster) * len(self.variables))
        return _SUMMARY_VALUE_BYTES * self.values(self.summary_fields(len(self.config.quantiles)))


def _rollouts(stage: str, forecasting: Forecasting, roster: Roster, starts: int, days: int) -> ResourceNeeds:
    """The actors' part of making these members from so many starts."""
    config, layout = forecasting.config, forecasting.layout
    block, network = roster.block_size(config.batch_size), network_size(layout)
    variables = len({*forecasting.variables, *forecasting.predicted})
    memory = block_memory(
        layout, config.perturbation, block, variables, math.prod(forecasting.source_grid.shape)
    )
    calls: float = math.ceil(24 * days / layout.output_hours[-1])
    if (
        roster.method == "bred"
    ):  # each pair shares a vector, and each block breeds against a control of its own
        calls += config.perturbation.cycles * (1 / 2 + 1 / block)
    blocks = starts * len(roster) // block
    history = max(len(layout.input_hours), len(layout.memory_hours)) + (
        config.perturbation.cycles if roster.method == "bred" else 0
    )
    state_bytes = 4 * history * len(layout.inputs) * math.prod(layout.grid.shape)
    return ResourceNeeds(
        stage,
        "inference",
        host_bytes=_BLOCKS_AT_ONCE * memory.host_bytes,
        device_bytes=memory.device_bytes,
        workers=blocks if config.actors.max == "auto" else min(blocks, config.actors.max),
        read_bytes=blocks * state_bytes + roster.checkpoints * network.weight_bytes,
        flops=starts * len(roster) * calls * network.flops,
        memory_advice=_ADVICE,
    )


def _together(main: ResourceNeeds, *more: ResourceNeeds) -> ResourceNeeds:
    """One stage's runs of the network, which the same actors make one after another."""
    runs = (main, *more)
    return replace(main, read_bytes=sum(run.read_bytes for run in runs), flops=sum(run.flops for run in runs))


def _wave_bytes(starts: int, start_bytes: float) -> float:
    return len(next(waves(range(starts), start_bytes))) * start_bytes


def calibration_needs(forecasting: Forecasting, climate_bytes: int) -> ResourceNeeds:
    config, calibration = forecasting.config, forecasting.experiment.calibration
    starts = len(
        starts_in("validation", calibration.starts, forecasting.calendar, forecasting.layout, config)
    )
    errors = _rollouts("calibrate", forecasting, forecasting.controls, starts, min(2, config.days))
    written = 2 * climate_bytes  # the ensemble carries the climate, and the registry keeps a copy of it
    if not calibration.enabled:
        return replace(errors, written_bytes=written)

    roster = replace(forecasting.roster, vectors=validation_settings(config, calibration).vectors)
    amplitudes = len(amplitudes_to_try(config, calibration))
    targets = [name for name in chosen(forecasting.experiment.data.targets) if name in forecasting.outputs]
    member_bytes = (
        _SCRATCH_VALUE_BYTES
        * len(targets)
        * 24
        * config.days
        // forecasting.layout.step_hours
        * forecasting.cells
    )
    start_bytes = (len(roster) + forecasting.checkpoints) * member_bytes
    task_bytes, passes = (
        moments_tiling(forecasting.shape, len(roster), forecasting.checkpoints).memory_bytes,
        amplitudes,
    )
    if calibration.chances and forecasting.experiment.products.enabled:
        task_bytes = max(
            task_bytes, division(forecasting.product_set, forecasting.shape, len(roster)).memory_bytes
        )
        are_kept = amplitudes == 1 and _wave_bytes(starts, start_bytes) == starts * start_bytes
        passes += not are_kept
    trials = _rollouts("calibrate", forecasting, roster, passes * starts, config.days)
    runs = _together(
        trials, errors, _rollouts("calibrate", forecasting, forecasting.controls, starts, config.days)
    )
    return replace(
        runs,
        task_bytes=task_bytes,
        read_bytes=runs.read_bytes + passes * starts * start_bytes,
        written_bytes=written,
        scratch_bytes=_wave_bytes(starts, start_bytes),
        disk_advice="Lower calibration.vectors or forecast.days.",
    )


def forecast_needs(forecasting: Forecasting) -> ResourceNeeds:
    """With the control runs, the corrections, and the further forecasts that the diagnostics need."""
    config, diagnostics, starts = (
        forecasting.config,
        forecasting.experiment.scores.diagnostics,
        len(forecasting.starts),
    )
    runs = [_rollouts("forecast", forecasting, forecasting.roster, starts, config.days)]
    written, task_bytes, scratch, reread = forecasting.stored_bytes, 0, 0.0, 0.0
    if forecasting.is_calibrated or {"spectra", "design"} & set(diagnostics):
        runs.append(_rollouts("forecast", forecasting, forecasting.controls, starts, config.days))
        written += MEMBER_VALUE_BYTES * forecasting.values(
            forecasting.checkpoints * len(forecasting.predicted)
        )
    if forecasting.is_calibrated:
        written += _CORRECTION_VALUE_BYTES * forecasting.values(2 * len(forecasting.predicted))
        task_bytes = correction_tiling(
            forecasting.shape, forecasting.leads, forecasting.checkpoints
        ).memory_bytes
        reread += 4 * forecasting.values(
            (forecasting.checkpoints + 2 * len(forecasting.roster.blocks(config.batch_size)))
            * len(forecasting.predicted)
        )
    if "lagged" in diagnostics:
        runs.append(
            _rollouts("forecast", forecasting, Roster(1, LAGGED_MEMBERS, "lagged"), starts, config.days)
        )
        written += MEMBER_VALUE_BYTES * forecasting.values(LAGGED_MEMBERS * len(forecasting.variables))
    if "free_run" in diagnostics:
        runs.append(_rollouts("forecast", forecasting, Roster(1, 1, "none"), 1, 365))
        written += (
            MEMBER_VALUE_BYTES * 365 * len(forecasting.predicted) * math.prod(forecasting.source_grid.shape)
        )
    if config.output == "summary":
        member_bytes = _SCRATCH_VALUE_BYTES * forecasting.values(
            len(forecasting.roster) * len(forecasting.variables)
        )
        scratch, reread = _wave_bytes(starts, member_bytes / starts), reread + member_bytes
        task_bytes = max(
            task_bytes,
            summary_tiling(forecasting.shape, forecasting.leads, len(forecasting.roster)).memory_bytes,
        )
        if forecasting.experiment.products.enabled:  # they are counted while the members exist
            written += saved_layers_bytes(forecasting.product_set, forecasting.shape, starts)
            task_bytes = max(
                task_bytes,
                division(forecasting.product_set, forecasting.shape, len(forecasting.roster)).memory_bytes,
            )
    needs = _together(*runs)
    return replace(
        needs,
        task_bytes=task_bytes,
        read_bytes=needs.read_bytes + reread,
        written_bytes=written,
        result_store_bytes=forecasting.stored_bytes,
        scratch_bytes=scratch,
        disk_advice="Lower forecast.starts, forecast.vectors or forecast.days, or set forecast.region.",
    )


def model_climate_needs(forecasting: Forecasting) -> ResourceNeeds:
    """A summary of reforecasts for each week that holds a start, and the forecast's extremes against those."""
    config, calendar = forecasting.experiment.model_climate, forecasting.calendar
    possible = calendar.anchors(
        ~calendar.inside("test"), -history_hours(forecasting.layout, forecasting.config), 0
    )
    weeks = {climate_time(start): start for start in forecasting.starts}
    pooled = [len(reforecast_starts(start, possible, config)) for start in weeks.values()]
    roster = reforecast_roster(forecasting.roster, config)
    runs = [_rollouts("model climate", forecasting, roster, sum(pooled), forecasting.config.days)]

    lead_cells, members = forecasting.leads * forecasting.cells, max(pooled) * len(roster)
    written = _SUMMARY_VALUE_BYTES * len(weeks) * forecasting.summary_fields(len(PERCENTILES)) * lead_cells
    written += _CORRECTION_VALUE_BYTES * forecasting.values(2 * len(forecasting.variables))
    if forecasting.is_calibrated:
        runs.append(
            _rollouts(
                "model climate", forecasting, forecasting.controls, sum(pooled), forecasting.config.days
            )
        )
        field_bytes = MEMBER_VALUE_BYTES * forecasting.checkpoints + 2 * _CORRECTION_VALUE_BYTES
        written += field_bytes * sum(pooled) * len(forecasting.predicted) * lead_cells
    tilings = (
        summary_tiling(forecasting.shape, forecasting.leads, members),
        extremes_tiling(
            forecasting.shape,
            min(len(forecasting.roster), 1000),
            summary_chunk(forecasting.shape, forecasting.leads, members),
        ),
    )
    return replace(
        _together(*runs),
        task_bytes=max(tiling.memory_bytes for tiling in tilings),
        written_bytes=written,
        scratch_bytes=_SCRATCH_VALUE_BYTES * members * len(forecasting.variables) * lead_cells,
        disk_advice="Lower model_climate.years or model_climate.dates.",
    )


def replay_needs(forecasting: Forecasting) -> ResourceNeeds:
    """One member with all its variables. It is made within its block, after the control runs that correct it."""
    block = forecasting.roster.block_size(forecasting.config.batch_size)
    variables = tuple(dict.fromkeys([*forecasting.variables, *forecasting.outputs]))
    whole = replace(forecasting, experiment=forecasting.experiment.with_("forecast", variables=variables))
    needs = _rollouts("replay", whole, forecasting.roster, len(forecasting.starts), forecasting.config.days)
    share, stored = block / len(forecasting.roster), MEMBER_VALUE_BYTES * forecasting.values(len(variables))
    written = stored
    if forecasting.is_calibrated:
        written += MEMBER_VALUE_BYTES * forecasting.values(forecasting.checkpoints * len(whole.predicted))
        written += _CORRECTION_VALUE_BYTES * forecasting.values(2 * len(forecasting.predicted))
    return replace(
        needs,
        workers=1,
        read_bytes=share * needs.read_bytes,
        flops=share * needs.flops,
        written_bytes=written,
        result_store_bytes=stored,
    )
