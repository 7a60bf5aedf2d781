"""The table of heat variables. A new one needs a row here, and nothing else."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from heatcast.arrays import ArrayOrTensor
from heatcast.heat import comfort, indices


@dataclass(frozen=True)
class HeatVariable:
    """A temperature in kelvin that says how hot it is, or feels."""

    name: str
    long_name: str
    inputs: tuple[str, ...] = ()  # none for the one that is measured
    formula: Callable[..., ArrayOrTensor] | None = None  # of the inputs, as NumPy arrays or as tensors
    optional_inputs: tuple[str, ...] = ()  # the formula takes them last, where they are at hand
    possible_kelvin: tuple[float, float] = (100.0, 400.0)  # a file's other values are taken as missing
    danger_kelvin: float | None = None  # of the day's high. A variable that has one always gets products

    def inputs_among(self, held: Collection[str]) -> tuple[str, ...]:
        return *self.inputs, *(name for name in self.optional_inputs if name in held)


_WITH_WIND_AND_SUN = ("t2m", "d2m", "si10", "solar_flux")
HEAT_VARIABLES = (
    HeatVariable("t2m", "2 m temperature", danger_kelvin=308.15),
    HeatVariable(
        "heat_index",
        "heat index",
        ("t2m", "d2m"),
        indices.heat_index,
        possible_kelvin=(100.0, 900.0),
        danger_kelvin=312.55,  # 103 F, where the US National Weather Service's "danger" begins
    ),
    HeatVariable(
        "wet_bulb",
        "2 m wet-bulb temperature",
        ("t2m", "d2m"),
        indices.wet_bulb,
        optional_inputs=("sp",),
        possible_kelvin=(140.0, 350.0),
    ),
    HeatVariable("wbgt", "WBGT in the open", _WITH_WIND_AND_SUN, comfort.wbgt),
    HeatVariable(
        "wbgt_simple", "simple WBGT (for an assumed sun and light wind)", ("t2m", "d2m"), comfort.simple_wbgt
    ),
    HeatVariable("utci", "UTCI in the open", _WITH_WIND_AND_SUN, comfort.utci),
    HeatVariable("utci_shade", "UTCI in shade and still air", ("t2m", "d2m"), comfort.utci_in_shade),
)
# The indices that get products only if they are asked for. Each takes the first of its forms that the data allows.
INDEX_FORMS = {"wbgt": ("wbgt", "wbgt_simple"), "utci": ("utci", "utci_shade")}

DERIVED_HEAT = {variable.name: variable for variable in HEAT_VARIABLES if variable.formula}
DANGER_KELVIN = {
    variable.name: variable.danger_kelvin for variable in HEAT_VARIABLES if variable.danger_kelvin
}


def warned_of(held: Collection[str]) -> tuple[str, ...]:
    """Those of these variables that get products."""
    return tuple(name for name in DANGER_KELVIN if name in held)


def derivable_from(held: Collection[str]) -> tuple[str, ...]:
    """The derived variables that get products, and whose inputs are among these."""
    return tuple(name for name in warned_of(DERIVED_HEAT) if set(DERIVED_HEAT[name].inputs) <= set(held))
