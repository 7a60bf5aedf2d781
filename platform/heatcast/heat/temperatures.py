"""Temperatures as people write them in settings."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from heatcast.errors import UserError

FREEZING_K = 273.15
_LEAST_PLAUSIBLE_K = 150.0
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
        if value < _LEAST_PLAUSIBLE_K:
            raise UserError(
                f"{setting} is {value:g}, which is too cold to be kelvin. Write '{value:g} degC' or '{value:g} degF'."
            )


def celsius_text(kelvin: float, decimals: int = 0) -> str:
    return f"{kelvin - FREEZING_K:.{decimals}f} °C"
