"""What each centre calls a variable: in its indexes, and as ecCodes decodes it."""

from typing import Literal, NamedTuple

from heatcast.data.canonical import variables
from heatcast.data.canonical.units import GRAVITY

Centre = Literal["ecmwf", "noaa"]
HIGHEST, LOWEST = "t2m_max", "t2m_min"  # over the hours before a step
# ECMWF gives the energy since the start, and NOAA the mean flux of the hours before a step.
SUNSHINE = "solar_flux"


class Parameter(NamedTuple):
    name: str  # in the index
    level: str
    decoded_names: tuple[str, ...]
    pressure_hpa: float | None = None
    factor: float = 1.0  # to ERA5's units


_AT_2M = "2 m above ground"
_WHOLE_COLUMN = "entire atmosphere (considered as a single layer)"
# ECMWF's name, NOAA's name and level, and what else ecCodes may call it.
_SURFACE = {
    "t2m": ("2t", "TMP", _AT_2M, ()),
    "d2m": ("2d", "DPT", _AT_2M, ()),
    "sp": ("sp", "PRES", "surface", ()),
    "msl": ("msl", "PRMSL", "mean sea level", ("prmsl",)),
    "u10": ("10u", "UGRD", "10 m above ground", ()),
    "v10": ("10v", "VGRD", "10 m above ground", ()),
    "u100": ("100u", "UGRD", "100 m above ground", ("u",)),
    "v100": ("100v", "VGRD", "100 m above ground", ("v",)),
    "tcwv": ("tcwv", "PWAT", _WHOLE_COLUMN, ("pwat",)),
}
# ECMWF's name and NOAA's. Both give a height in place of the geopotential.
_ON_LEVELS = {
    "z": ("gh", "HGT"),
    "t": ("t", "TMP"),
    "u": ("u", "UGRD"),
    "v": ("v", "VGRD"),
    "q": ("q", "SPFH"),
}
_PRESSURES_HPA = {
    "ecmwf": (10, 50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000),
    "noaa": (10, 20, 30, 40, 50, 70, *range(100, 901, 50), 925, 950, 975, 1000),
}


def offered(centre: Centre) -> list[str]:
    """The variables that a centre's deterministic run has."""
    return [
        *_SURFACE,
        *(variables.at_level(base, hpa) for base in _ON_LEVELS for hpa in _PRESSURES_HPA[centre]),
    ]


def parameter_of(centre: Centre, variable: str, window_hours: int = 0) -> Parameter:
    """`window_hours` is the span of a maximum or a minimum."""
    is_ecmwf = centre == "ecmwf"
    if variable in (HIGHEST, LOWEST):
        short, long = ("mx2t", "tmax") if variable == HIGHEST else ("mn2t", "tmin")
        decoded = short, f"{short}3", f"{short}6", long, "t2m"
        if is_ecmwf:
            return Parameter(f"{short}{window_hours}", "sfc", decoded)
        return Parameter(long.upper(), _AT_2M, decoded)
    if variable == SUNSHINE:
        decoded = "ssrd", "dswrf", "sdswrf", "avg_sdswrf", "msdwswrf"
        return Parameter("ssrd", "sfc", decoded) if is_ecmwf else Parameter("DSWRF", "surface", decoded)
    if variable in _SURFACE:
        ecmwf_name, noaa_name, noaa_level, others = _SURFACE[variable]
        name, level = (ecmwf_name, "sfc") if is_ecmwf else (noaa_name, noaa_level)
        return Parameter(name, level, (variable, *others))
    base, hpa = variables.lookup(variable)
    assert base is not None
    ecmwf_name, noaa_name = _ON_LEVELS[base.name]
    name, level = (ecmwf_name, f"pl{hpa:g}") if is_ecmwf else (noaa_name, f"{hpa:g} mb")
    return Parameter(name, level, (ecmwf_name,), hpa, GRAVITY if base.name == "z" else 1.0)
