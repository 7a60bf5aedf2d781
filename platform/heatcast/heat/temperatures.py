"""Temperatures as people write them in settings."""

import re
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator

from heatcast.arrays import ArrayOrTensor
from heatcast.errors import UserError

FREEZING_K = 273.15
LEAST_PLAUSIBLE_K = 150.0
Unit: TypeAlias = Literal["degC", "degF", "K"]
SYMBOLS: dict[Unit, str] = {"degC": "°C", "degF": "°F", "K": "K"}
_WITH_UNIT = re.compile(
    r"\s*(?P<number>[-+]?[0-9]{1,6}(\.[0-9]{0,12})?)\s*"
    r"(°|º|deg(rees?)?)?[ _]?(?P<unit>c|f|k|celsius|fahrenheit|kelvin)\s*",
    re.IGNORECASE,
)


def in_kelvin(value: Any) -> Any:
    """Converts text such as `18 degC` or `95 °F`. Anything else is left as it is."""
    if not (isinstance(value, str) and (written := _WITH_UNIT.fullmatch(value))):
        return value
    number, unit = float(written["number"]), written["unit"][0].lower()
    celsius = (number - 32) / 1.8 if unit == "f" else number
    return number if unit == "k" else round(celsius + FREEZING_K, 2)


Kelvin = Annotated[float, BeforeValidator(in_kelvin, json_schema_input_type=float | str)]


def require_kelvin(setting: str, *temperatures: float) -> None:
    for value in temperatures:
        if value < LEAST_PLAUSIBLE_K:
            raise UserError(
                f"{setting} is {value:g}, which is too cold to be kelvin. Write '{value:g} degC' or '{value:g} degF'."
            )


def celsius_text(kelvin: float, decimals: int = 0) -> str:
    return f"{kelvin - FREEZING_K:.{decimals}f} °C"


def unit_named(text: Any) -> Any:
    """The `Unit` that text such as `°C` or `fahrenheit` names. Anything else is left as it is."""
    written = isinstance(text, str) and _WITH_UNIT.fullmatch(
        f"0 {text.replace('℃', '°C').replace('℉', '°F')}"
    )
    return {"c": "degC", "f": "degF", "k": "K"}[written["unit"][0].lower()] if written else text


def to_kelvin(values: ArrayOrTensor, unit: Unit) -> ArrayOrTensor:
    return values if unit == "K" else ((values - 32) / 1.8 if unit == "degF" else values) + FREEZING_K


def from_kelvin(kelvin: ArrayOrTensor, unit: Unit) -> ArrayOrTensor:
    celsius = kelvin - FREEZING_K
    return kelvin if unit == "K" else celsius * 1.8 + 32 if unit == "degF" else celsius


def temperature_text(kelvin: float, unit: Unit) -> str:
    return f"{round(from_kelvin(kelvin, unit), 1):g} {SYMBOLS[unit]}"


def with_unit(title: str, unit: Unit) -> str:
    """A product's title, whose temperatures are in Celsius, with them in this unit."""
    if unit == "degC":
        return title
    return re.sub(r"(-?[\d.]+) °C", lambda text: temperature_text(float(text[1]) + FREEZING_K, unit), title)
