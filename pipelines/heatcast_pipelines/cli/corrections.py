"""What `compare` and `promote` do when their first argument is a correction, and no experiment."""

import sys
from pathlib import Path

from heatcast.errors import UserError
from heatcast_pipelines.cli.data import period_of
from heatcast_pipelines.cli.running import checked_out


def names_a_correction(experiment: str) -> bool:
    from heatcast_pipelines.experiments.packaged import packaged_names

    if (
        experiment in packaged_names()
        or Path(experiment).suffix in (".yaml", ".yml")
        or Path(experiment).is_file()
    ):
        return False
    from heatcast_pipelines.running.corrections import is_correction

    return is_correction(experiment)


def compare(
    first: str, others: list[str], period: str | None, archive: list[str] | None, out: str | None
) -> None:
    from heatcast_pipelines.operations.corrections import compare_corrections
    from heatcast_pipelines.operations.scoring import SCORE_FILES

    if out and len(others) > 1:
        raise UserError("--out takes the tables of two corrections. Compare one pair at a time.")
    folder = out and checked_out(out, "", SCORE_FILES)
    for other in others:
        result, lines = compare_corrections(first, other, period_of(period), tuple(archive or ()))
        print("\n".join(lines))
        if folder:
            result.publish(folder)


def promote(
    name: str, challenger: str | None, period: str | None, archive: list[str] | None, *, rollback: bool
) -> None:
    from heatcast_pipelines.operations import corrections, promotion

    if rollback:
        print(f"Rolled back: {promotion.roll_back(name)} is the champion.")
        return
    outcome = corrections.promote_correction(
        name, challenger or name, period_of(period), tuple(archive or ())
    )
    print("\n".join(outcome.lines))
    if outcome.refused:
        sys.exit(1)
