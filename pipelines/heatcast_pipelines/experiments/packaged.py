"""The packaged experiments."""

from importlib.resources import files

_FOLDER = files("heatcast_pipelines") / "experiments"


def packaged_names() -> list[str]:
    return sorted(
        entry.name.removesuffix(".yaml") for entry in _FOLDER.iterdir() if entry.name.endswith(".yaml")
    )


def packaged_text(name: str) -> str:
    return (_FOLDER / f"{name}.yaml").read_text(encoding="utf-8")
