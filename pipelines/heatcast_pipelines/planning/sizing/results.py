"""What the stages after the forecast need: scores, the report, products, exports and publishing."""

from collections.abc import Sequence

import numpy as np

from heatcast.runtime.settings import Settings
from heatcast_pipelines.planning.sizing.done import FinishedStages
from heatcast_pipelines.planning.sizing.forecasting import Forecasting
from heatcast_pipelines.planning.sizing.machine import share_a_disk
from heatcast_pipelines.planning.sizing.needs import ResourceNeeds
from heatcast_pipelines.running.publish import has_results
from heatcast_serving.products.stored import sizes
from heatcast_serving.report.sizes import report_memory_bytes
from heatcast_serving.scoring.memory import StoreFootprint, design_tiling, scoring_tiling, spectra_tiling

_SYSTEMS = 5  # the ensemble before and after calibration, and three baselines
# For each variable, lead and region.
_SUMS_BYTES = 2400  # of one system from one start
_LARGE_ENSEMBLE_SUMS_BYTES = 4400  # with 100 members or more, whose histograms have more bins
_TABLES_BYTES = 5000
_PAGE_BYTES, _PAGE_BYTES_A_VARIABLE = 700_000, 250_000
_CLASSIFIER_RESULT_BYTES = 300_000


def _truth_bytes(own: Forecasting) -> float:
    """The analyses at each lead, and as much again for persistence and the climate."""
    return 2 * 4 * own.values(len(own.variables))


def score_needs(own: Forecasting) -> ResourceNeeds:
    config, scores, members = own.config, own.experiment.scores, len(own.roster)
    block = own.roster.block_size(config.batch_size)
    stored = StoreFootprint.planned(
        own.shape, own.leads, members, block, is_summary=config.output == "summary"
    )
    regions = 1 + len(scores.regions)
    tilings = [scoring_tiling(own.shape, [stored], own.leads, own.checkpoints, scores.diagnostics, regions)]
    passes = 1
    if "spectra" in scores.diagnostics and not config.region:
        tilings.append(spectra_tiling(own.source_grid, stored, own.leads, own.checkpoints)[0])
        passes += 1
    if "design" in scores.diagnostics:
        tilings.append(design_tiling(own.shape, stored, own.leads, own.checkpoints))
        passes += 1
    curves = len(own.variables) * own.leads * regions
    each = float(np.interp(members, (8, 100), (_SUMS_BYTES, _LARGE_ENSEMBLE_SUMS_BYTES)))
    sums_bytes = each * _SYSTEMS * len(own.starts) * curves
    return ResourceNeeds(
        "score",
        host_bytes=max(tiling.memory_bytes for tiling in tilings),
        driver_bytes=3 * sums_bytes,
        read_bytes=passes * (4 * own.values(stored.fields * len(own.variables)) + _truth_bytes(own)),
        written_bytes=sums_bytes + 2 * _TABLES_BYTES * curves,  # MLflow keeps a copy of the tables
        result_file_bytes=_TABLES_BYTES * curves,
    )


def report_needs(own: Forecasting) -> ResourceNeeds:
    members = len(own.roster) if own.config.output == "members" else 1
    page_bytes = _PAGE_BYTES + _PAGE_BYTES_A_VARIABLE * len(own.variables)
    return ResourceNeeds(
        "report",
        host_bytes=report_memory_bytes(own.shape, members),
        workers=1,
        read_bytes=(4 * own.values(members * len(own.variables)) + _truth_bytes(own)) / len(own.starts),
        written_bytes=2 * page_bytes,  # MLflow keeps a copy
        result_file_bytes=page_bytes,
    )


def products_needs(own: Forecasting) -> ResourceNeeds:
    product_set, starts = own.product_scope, len(own.starts)
    work = sizes.division(product_set, own.shape, len(own.roster))
    if own.config.output == "summary":  # its forecast has counted them already
        read = 4.0 * starts * product_set.days * len(product_set.layers) * own.cells
    else:
        read = 4 * own.values(len(own.roster) * len(product_set.variables)) * (1 if work.holds_highs else 2)
    return ResourceNeeds(
        "products",
        host_bytes=work.memory_bytes,
        workers=starts * len(work.tiles),
        read_bytes=read + _truth_bytes(own),
        written_bytes=sizes.products_bytes(product_set, own.shape, starts),
        disk_advice="Lower forecast.starts, or set products.enabled to false.",
    )


def export_needs(own: Forecasting) -> ResourceNeeds:
    product_set, starts = own.product_scope, len(own.starts)
    written = sizes.exports_bytes(product_set, own.shape, starts)
    return ResourceNeeds(
        "export",
        host_bytes=sizes.export_memory_bytes(own.shape, product_set.days),
        workers=4,  # one for each file
        read_bytes=4 * starts * product_set.days * len(product_set.layers) * own.cells,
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


def publish_needs(stages: Sequence[ResourceNeeds], found: FinishedStages, out: str) -> ResourceNeeds:
    """Files are copied. A store's chunks are linked, if the folder is on the stages' disk."""
    is_linked = share_a_disk(Settings().storage_root, out)
    copied = sum(
        needs.result_file_bytes + (0 if is_linked else needs.result_store_bytes)
        for needs in stages
        if not (found.done[needs.stage] and has_results(out))
    )
    return ResourceNeeds("publish", workers=0, read_bytes=copied, written_bytes=copied)
