"""Opens what an outlook is made from: a feed or files, with any further ensembles that are pooled with it."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from heatcast.data.feeds.cycles import LATEST, named_cycle
from heatcast.data.feeds.host import Host
from heatcast.data.feeds.providers import ENSEMBLES, feed_named
from heatcast.data.feeds.reader import Reader
from heatcast.errors import UserError
from heatcast.runtime import storage
from heatcast.times import parse_time
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.running.corrections import registered_correction
from heatcast_serving.outlook.from_feed import feed_ensemble
from heatcast_serving.outlook.from_files import files_ensemble
from heatcast_serving.outlook.members import ExternalEnsemble
from heatcast_serving.outlook.pooled import pooled_ensemble

_FEED_NAMES = [feed.name for feed in ENSEMBLES]


@contextmanager
def opened_ensemble(
    settings: Experiment, feed: str | None, files: Sequence[str], start: str, days: int | None
) -> Iterator[tuple[ExternalEnsemble, Reader | None]]:
    """With the first feed's reader, if there is a feed. The latest start of a pool is the latest that all have."""
    if bool(feed) == bool(files):
        raise UserError(
            "An outlook needs either --feed or forecast files, and not both. --with pools the two."
        )
    indices, readers = settings.products.wanted_indices, dict[str, Reader]()
    origins = [
        feed or files,
        *(name if name in _FEED_NAMES else [name] for name in settings.outlook.pooled_with),
    ]

    def opened(origin: str | Sequence[str], start: str) -> ExternalEnsemble:
        if isinstance(origin, str):
            return feed_ensemble(readers[origin], named_cycle(start), days, indices)
        time = None if start.strip().lower() == LATEST else parse_time(start)
        uris = list(map(storage.absolute, origin))
        return files_ensemble(uris, time, days, settings.data.names, settings.data.units, indices)

    with ExitStack() as hosts:
        for name in (origin for origin in origins if isinstance(origin, str)):
            chosen = feed_named(name, ENSEMBLES)
            readers[name] = Reader(chosen, hosts.enter_context(Host(chosen.root)))
        ensembles = [opened(origin, start) for origin in origins]
        shared = min(ensemble.start for ensemble in ensembles)
        ensembles = [
            ensemble if ensemble.start == shared else opened(origin, shared.isoformat())
            for origin, ensemble in zip(origins, ensembles, strict=True)
        ]
        correction = settings.products.correction
        weights = registered_correction(correction).weights_of(len(ensembles)) if correction else ()
        yield pooled_ensemble(ensembles, weights), next(iter(readers.values()), None)
