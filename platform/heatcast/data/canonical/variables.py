"""The canonical variables, and the names that other people's files give them."""

# ruff: noqa: E501 (one row a variable)

import re
from dataclasses import dataclass, replace

from heatcast.heat.variables import DERIVED_HEAT

_UNBOUNDED = (-float("inf"), float("inf"))
_SURFACE_KELVIN = (150.0, 350.0)


@dataclass(frozen=True)
class Variable:
    name: str
    long_name: str
    units: str
    aliases: str = ""  # lower case, separated by spaces
    physical_range: tuple[float, float] = _UNBOUNDED
    on_levels: bool = False
    static: bool = False
    non_negative: bool = False
    land_only: bool = False


# fmt: off
_TABLE = [
    Variable("t2m", "2 m temperature", "K", "2t 2m_temperature tas t2 tmp2m t_2m temperature_2m air_temperature_2m", _SURFACE_KELVIN),
    Variable("d2m", "2 m dewpoint", "K", "2d 2m_dewpoint_temperature tdps dpt dew_point_temperature dewpoint_2m", (140.0, 330.0)),
    Variable("tasmax", "daily maximum 2 m temperature", "K", "tmax mx2t tmax_2m", _SURFACE_KELVIN),
    Variable("tasmin", "daily minimum 2 m temperature", "K", "tmin mn2t tmin_2m", _SURFACE_KELVIN),
    Variable("sst", "sea surface temperature", "K", "sea_surface_temperature tos"),
    Variable("u10", "10 m eastward wind", "m s-1", "10u u10m 10m_u_component_of_wind uas", (-150.0, 150.0)),
    Variable("v10", "10 m northward wind", "m s-1", "10v v10m 10m_v_component_of_wind vas", (-150.0, 150.0)),
    Variable("u100", "100 m eastward wind", "m s-1", "100u u100m 100m_u_component_of_wind", (-150.0, 150.0)),
    Variable("v100", "100 m northward wind", "m s-1", "100v v100m 100m_v_component_of_wind", (-150.0, 150.0)),
    Variable("sp", "surface pressure", "Pa", "surface_pressure ps pres surface_air_pressure", (3e4, 1.2e5)),
    Variable("msl", "mean sea level pressure", "Pa", "mean_sea_level_pressure psl slp mslp prmsl air_pressure_at_mean_sea_level air_pressure_at_sea_level", (8e4, 1.2e5)),
    Variable("tcwv", "total column water vapour", "kg m-2", "total_column_water_vapour prw pr_wtr atmosphere_mass_content_of_water_vapor", (-5.0, 200.0), non_negative=True),
    Variable("olr", "outgoing longwave radiation", "W m-2", "mean_top_net_long_wave_radiation_flux mtnlwrf avg_tnlwrf rlut toa_outgoing_longwave_flux top_net_thermal_radiation ttr", (0.0, 700.0)),
    # It has no other spellings, since a file's `ssrd` or `rsds` has always kept its own name and units.
    Variable("solar_flux", "downward solar radiation at the ground", "W m-2", "", (0.0, 1500.0)),
    *(
        Variable(f"swvl{layer}", f"soil water in layer {layer}", "m3 m-3", f"volumetric_soil_water_layer_{layer}", (-0.1, 1.1), land_only=True)
        for layer in range(1, 5)
    ),
    Variable("lsm", "land fraction", "1", "land_sea_mask sftlf land landmask land_binary_mask land_area_fraction", static=True),
    Variable("z_surface", "surface geopotential", "m2 s-2", "geopotential_at_surface orography orog surface_geopotential surface_altitude", static=True),
    Variable("z", "geopotential", "m2 s-2", "geopotential zg hgt gh geopotential_height", (-2e4, 6e5), on_levels=True),
    Variable("t", "temperature", "K", "temperature ta air air_temperature", (130.0, 370.0), on_levels=True),
    Variable("u", "eastward wind", "m s-1", "u_component_of_wind ua uwnd eastward_wind", (-300.0, 300.0), on_levels=True),
    Variable("v", "northward wind", "m s-1", "v_component_of_wind va vwnd northward_wind", (-300.0, 300.0), on_levels=True),
    Variable("q", "specific humidity", "kg kg-1", "specific_humidity hus shum", (-0.01, 0.1), on_levels=True, non_negative=True),
    Variable("pv", "potential vorticity", "K m2 kg-1 s-1", "potential_vorticity ertel_potential_vorticity", on_levels=True),
    Variable("tau300_700", "300 to 700 hPa thickness", "m2 s-2"),
    *(Variable(heat.name, heat.long_name, "K") for heat in DERIVED_HEAT.values()),
    Variable("si10", "10 m wind speed", "m s-1", "10si 10m_wind_speed sfcwind", non_negative=True),
    Variable("ivt", "integrated vapour transport", "kg m-1 s-1", "integrated_vapor_transport", non_negative=True),
]
# fmt: on

# These aliases say what is measured, but not where. They mean the table's variable only near the ground.
_AT_ANY_LEVEL = ("pres", "dpt", "dew_point_temperature", "tmax", "tmin")
_BY_NAME = {variable.name: variable for variable in _TABLE}
_BY_ALIAS = {alias: variable for variable in _TABLE for alias in (variable.name, *variable.aliases.split())}
_LEVEL_IN_NAME = re.compile(r"(?P<base>[a-z_]+?)_?(?P<level>[0-9]{1,6}(?:\.[0-9]+)?)_?(?P<unit>hpa|mb|pa)?")


def at_level(base: str, level_hpa: float) -> str:
    """`z500`. Where ECMWF already uses the name for a height, as with `u10`, the level gets its unit."""
    name = f"{base}{level_hpa:g}"
    return f"{name}hPa" if name in _BY_ALIAS else name


def lookup(name: str) -> tuple[Variable | None, float | None]:
    """The variable that a name stands for, and the pressure level in hPa if the name holds one."""
    key = name.strip().lower().replace(" ", "_")
    if key in _BY_ALIAS:
        return _BY_ALIAS[key], None
    match = _LEVEL_IN_NAME.fullmatch(key)
    variable = _BY_ALIAS.get(match["base"]) if match else None
    if match is None or variable is None or not variable.on_levels:
        return None, None
    level = float(match["level"])
    return variable, level / 100 if match["unit"] == "pa" or level > 1100 else level


def describe(name: str) -> Variable:
    """What is known of a canonical name. An unknown variable has no units and no bounds."""
    variable, level = lookup(name)
    if variable is None:
        base, _, statistic = name.rpartition("_daily_")
        if statistic in ("mean", "min", "max", "peak") and lookup(base)[0]:
            return replace(
                describe(base), name=name, long_name=f"24-hour {statistic} of {describe(base).long_name}"
            )
        return Variable(name, name, "")
    long_name = variable.long_name if level is None else f"{variable.long_name} at {level:g} hPa"
    return replace(variable, name=name, long_name=long_name)


def cf_attributes(name: str) -> dict[str, str]:
    variable = describe(name)
    return {"long_name": variable.long_name, **({"units": variable.units} if variable.units else {})}


def named(name: str) -> Variable:
    return _BY_NAME[name]


def names_its_level(name: str) -> bool:
    """Whether a name such as `t2m` or `z500` says where the variable lies, as `pres` and `z` do not."""
    variable, level = lookup(name)
    if variable is None or name.lower() in _AT_ANY_LEVEL:
        return False
    return level is not None or not variable.on_levels
