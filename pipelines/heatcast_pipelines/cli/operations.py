"""Commands for running heatcast as a service."""

import typer

commands = typer.Typer()
