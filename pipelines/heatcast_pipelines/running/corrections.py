"""Registered corrections, by the names that users give them."""

from contextlib import suppress

from heatcast.errors import UserError
from heatcast.runtime import tracking
from heatcast_serving.calibration.from_archive import ArchiveCorrection

KIND_TAG, KIND = "heatcast.kind", "correction"


def correction_of(version: tracking.Version) -> ArchiveCorrection:
    if version.tags.get(KIND_TAG) != KIND:
        raise UserError(f"{version} is no correction. `heatcast calibrate` fits one.")
    return ArchiveCorrection(version.fetch(), str(version))


def registered_correction(reference: str) -> ArchiveCorrection:
    """A bare name is its champion, or its latest version while it has none."""
    version = tracking.resolve(reference)
    if reference == version.name:
        with suppress(UserError):
            version = tracking.resolve(f"{reference}@{tracking.CHAMPION}")
    return correction_of(version)


def is_correction(reference: str) -> bool:
    try:
        return tracking.resolve(reference).tags.get(KIND_TAG) == KIND
    except UserError:
        return False
