"""Commands that show what a home holds, and free its disk."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from heatcast_pipelines.cli.options import Json
from heatcast_pipelines.cli.running import before_services

if TYPE_CHECKING:
    from heatcast_pipelines.operations.inventory import Held

commands = typer.Typer()


def _print_table(title: str, items: Sequence["Held"]) -> None:
    from heatcast_pipelines.planning.sizing.needs import size_text

    print(f"{title}: {len(items)}, {size_text(sum(item.size_bytes or 0 for item in items))}")
    width = max((len(item.name) for item in items), default=0)
    for item in items:
        hours = (datetime.now(UTC) - item.written).total_seconds() / 3600
        age = f"{hours:.0f} h" if hours < 48 else f"{hours / 24:.0f} d"
        print(
            f"  {item.name:<{width}}{age:>8}{'-' if item.size_bytes is None else size_text(item.size_bytes):>10}"
        )


@commands.command("list")
def list_(as_json: Json = False) -> None:
    """Show the models, forecasts, stages and copies of sources, with their age and size."""
    with before_services():
        from heatcast_pipelines.operations import inventory

        holdings = {
            "models": list(inventory.models()),
            "forecasts": list(inventory.forecasts()),
            "stages": list(inventory.stages()),
            "copies": list(inventory.source_copies()),
        }
    if as_json:
        print(
            json.dumps(
                {kind: [item.as_json() for item in items] for kind, items in holdings.items()}, indent=1
            )
        )
        return
    for kind, items in holdings.items():
        _print_table(kind.capitalize(), items)


@commands.command()
def clean(
    older_than: Annotated[str, typer.Option(metavar="AGE", help="Such as 12h, 30d or 8w.")] = "30d",
    confirmed: Annotated[bool, typer.Option("--yes", help="Remove them, and do not just show them.")] = False,
) -> None:
    """Remove old stages and copies of sources. Registered models, hindcasts and what is in use stay."""
    with before_services():
        from heatcast_pipelines.operations import cleaning

        age = cleaning.age_named(older_than)
        stages, copies = cleaning.removable(age), cleaning.removable_copies(age)
        if confirmed:
            _print_table("Removed", cleaning.remove(stages) + cleaning.remove_copies(copies))
            return
    _print_table("Would remove", stages + copies)
    if stages or copies:
        print("Add --yes to remove them.")
