"""What the stages after the forecast need: scores, the report, products, exports and publishing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.planning.sizing.machine import share_a_disk
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_serving.config import ScoresConfig
from heatcast_serving.outlook.members import ExternalEnsemble
from heatcast_serving.products.definitions.config import ProductsConfig
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.making.sources import product_set_of
from heatcast_serving.products.stored import sizes
from heatcast_serving.report.sizes import report_memory_bytes
from heatcast_serving.scoring.memory import StoreFootprint, design_tiling, scoring_tiling, spectra_tiling
from heatcast_serving.stored_forecast import StoredForecast

MEMBER_VALUE_BYTES = 1.7  # members are rounded to 16 bits
_SYSTEMS = 5  # the ensemble before and after calibration, and three baselines
# For each variable, lead and region.
_SUMS_BYTES = 2400  # of one system from one start
_LARGE_ENSEMBLE_SUMS_BYTES = 4400  # with 100 members or more, whose histograms have more bins
_TABLES_BYTES = 5000
_PAGE_BYTES, _PAGE_BYTES_A_VARIABLE = 700_000, 250_000
_CLASSIFIER_RESULT_BYTES = 300_000


@dataclass(frozen=True)
class ForecastSize:
    """The dimensions of a forecast, be it planned or stored."""

    product_set: ProductSet
    shape: tuple[int, ...]
    starts: int
    leads: int
    members: int
    variables: int
    is_summary: bool = False
    block: int = 1  # the members in one chunk
    checkpoints: int = 1
    whole_grid: LatLonGrid | None = None  # unless it is cut to a region

    @classmethod
    def of(cls, forecast: StoredForecast, products: ProductsConfig) -> Self:
        counts = forecast.start_times, forecast.lead_hours, forecast.members, forecast.variables
        starts, leads, members, variables = map(len, counts)
        product_set = product_set_of(forecast, products)
        return cls(product_set, forecast.grid.shape, starts, leads, members, variables, forecast.is_summary)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def values(self, fields: float) -> float:
        """Of so many fields at each start and lead."""
        return fields * self.starts * self.leads * self.cells


def _truth_bytes(size: ForecastSize) -> float:
    """The analyses at each lead, and as much again for persistence and the climate."""
    return 2 * 4 * size.values(size.variables)


def members_needs(ensemble: ExternalEnsemble) -> ResourceNeeds:
    member_values = len(ensemble.lead_hours) * math.prod(ensemble.grid().shape)
    values = member_values * len(ensemble.members) * len(ensemble.variables)
    return ResourceNeeds(
        "members",
        host_bytes=10 * member_values,
        read_bytes=4 * values,
        written_bytes=MEMBER_VALUE_BYTES * values,
        result_store_bytes=MEMBER_VALUE_BYTES * values,
        disk_advice="Lower --days, or set forecast.region.",
    )


def score_needs(size: ForecastSize, scores: ScoresConfig) -> ResourceNeeds:
    stored = StoreFootprint.planned(
        size.shape, size.leads, size.members, size.block, is_summary=size.is_summary
    )
    regions = 1 + len(scores.regions)
    tilings = [
        scoring_tiling(size.shape, [stored], size.leads, size.checkpoints, scores.diagnostics, regions)
    ]
    passes = 1
    if "spectra" in scores.diagnostics and size.whole_grid:
        tilings.append(spectra_tiling(size.whole_grid, stored, size.leads, size.checkpoints)[0])
        passes += 1
    if "design" in scores.diagnostics:
        tilings.append(design_tiling(size.shape, stored, size.leads, size.checkpoints))
        passes += 1
    curves = size.variables * size.leads * regions
    each = float(np.interp(size.members, (8, 100), (_SUMS_BYTES, _LARGE_ENSEMBLE_SUMS_BYTES)))
    sums_bytes = each * _SYSTEMS * size.starts * curves
    return ResourceNeeds(
        "score",
        host_bytes=max(tiling.memory_bytes for tiling in tilings),
        driver_bytes=3 * sums_bytes,
        read_bytes=passes * (4 * size.values(stored.fields * size.variables) + _truth_bytes(size)),
        written_bytes=sums_bytes + 2 * _TABLES_BYTES * curves,  # MLflow keeps a copy of the tables
        result_file_bytes=_TABLES_BYTES * curves,
    )


def report_needs(size: ForecastSize) -> ResourceNeeds:
    members = 1 if size.is_summary else size.members
    page_bytes = _PAGE_BYTES + _PAGE_BYTES_A_VARIABLE * size.variables
    return ResourceNeeds(
        "report",
        host_bytes=report_memory_bytes(size.shape, members),
        workers=1,
        read_bytes=(4 * size.values(members * size.variables) + _truth_bytes(size)) / size.starts,
        written_bytes=2 * page_bytes,  # MLflow keeps a copy
        result_file_bytes=page_bytes,
    )


def products_needs(size: ForecastSize) -> ResourceNeeds:
    product_set, starts = size.product_set, size.starts
    divided = sizes.division(product_set, size.shape, size.members)
    if size.is_summary:  # its forecast has counted them already
        read = 4.0 * starts * product_set.days * len(product_set.layers) * size.cells
    else:
        read = 4 * size.values(size.members * len(product_set.variables)) * (1 if divided.holds_highs else 2)
    return ResourceNeeds(
        "products",
        host_bytes=divided.memory_bytes,
        workers=starts * len(divided.tiles),
        read_bytes=read + _truth_bytes(size),
        written_bytes=sizes.products_bytes(product_set, size.shape, starts),
        disk_advice="Lower forecast.starts, or set products.enabled to false.",
    )


def export_needs(size: ForecastSize) -> ResourceNeeds:
    product_set, starts = size.product_set, size.starts
    written = sizes.exports_bytes(product_set, size.shape, starts)
    return ResourceNeeds(
        "export",
        host_bytes=sizes.export_memory_bytes(size.shape, product_set.days),
        workers=4,  # one for each file
        read_bytes=4 * starts * product_set.days * len(product_set.layers) * size.cells,
        written_bytes=written,
        result_file_bytes=written,
        disk_advice="Lower forecast.starts, or set products.enabled to false.",
    )


def classifier_score_needs(trained: Sequence[ResourceNeeds]) -> ResourceNeeds:
    """A task holds one fold's spectra, as training did, and the networks are read once."""
    return ResourceNeeds(
        "score",
        host_bytes=max(needs.host_bytes for needs in trained),
        read_bytes=sum(needs.written_bytes for needs in trained) / 2,
        written_bytes=2 * _CLASSIFIER_RESULT_BYTES,
        result_file_bytes=_CLASSIFIER_RESULT_BYTES,
    )


def publish_needs(stages: Sequence[ResourceNeeds], out: str) -> ResourceNeeds:
    """Files are copied. A store's chunks are linked, if the folder is on the stages' disk."""
    is_linked = share_a_disk(Settings().storage_root, out)
    copied = sum(needs.result_file_bytes + (0 if is_linked else needs.result_store_bytes) for needs in stages)
    return ResourceNeeds("publish", workers=0, read_bytes=copied, written_bytes=copied)
