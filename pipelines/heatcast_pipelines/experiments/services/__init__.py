"""Example files of a national heat service, one for each criterion that ships."""

from importlib.resources import files

from heatcast.errors import UserError, suggestion

NAMES = ("france", "india", "uk")


def example_text(name: str = NAMES[0]) -> str:
    if name.lower() not in NAMES:
        raise UserError(f"There is no example '{name}'. {suggestion(name, NAMES)}")
    return files(__name__).joinpath(f"{name.lower()}.yaml").read_text(encoding="utf-8")
