"""Prefect flows, the command line, the packaged experiments, and the Python interface that docs/python.md describes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from heatcast_pipelines.interface.commands import calibrate, finetune, outlook, run, score
    from heatcast_pipelines.interface.loaded import LoadedEnsemble, load
    from heatcast_pipelines.interface.plots import plot_map, plot_plume, plot_skill
    from heatcast_pipelines.interface.result import Result

__all__ = [
    "LoadedEnsemble",
    "Result",
    "calibrate",
    "finetune",
    "load",
    "outlook",
    "plot_map",
    "plot_plume",
    "plot_skill",
    "run",
    "score",
]
_MODULES = {
    "commands": ("calibrate", "finetune", "outlook", "run", "score"),
    "loaded": ("LoadedEnsemble", "load"),
    "plots": ("plot_map", "plot_plume", "plot_skill"),
    "result": ("Result",),
}


def __getattr__(name: str) -> Any:
    """Each name is imported when it is first used, so that importing the package is instant."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.interface.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
