"""Values at stations as a file gives them, and what they are values of."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.canonical.units import Conversion, conversion, is_stated, stated_conversion
from heatcast.data.reading.naming import Overrides
from heatcast.data.reading.pieces import Statistic
from heatcast.data.reading.screening import looks_like_fill, possible_range
from heatcast.data.reading.stations.sites import Site, words
from heatcast.errors import UserError
from heatcast.tables import plain_name

_MEANS = "tavg tmean tg tm tmk mean_temp temp_mean mean_temperature temperature_mean avg_temp t2m_mean"
_SPELLINGS = {
    "tasmax": "tasmax tmax tx txk max_temp temp_max max_temperature temperature_max maximum_temperature "
    "t2m_max t2mmax temperature_2m_max maxt high",
    "tasmin": "tasmin tmin tn tnk min_temp temp_min min_temperature temperature_min minimum_temperature "
    "t2m_min t2mmin temperature_2m_min mint low",
    "t2m": f"t2m t ta tt temp tmp temperature temperatur temperatura air_temp air_temperature {_MEANS}",
    "d2m": "d2m td dew dewp dewpoint dewpoint_temperature dew_point_2m",
    "si10": "si10 wind wind_speed",
}
_BY_SPELLING = {plain_name(spelling): name for name, text in _SPELLINGS.items() for spelling in text.split()}
# These say that a column holds the values, but not of what.
_UNNAMED = frozenset(
    words("value values datavalue obs observed observation forc fc fcst forecast member mem m ens ensemble")
)
_UNITS_SUFFIX = re.compile(r"(?P<name>.+?)[_ ]+(?P<units>(deg_?|°)?[cfk]|celsius|fahrenheit)", re.IGNORECASE)
_TENTHS = re.compile(r"\s*(0[.,]1|1/10|tenths?( of)?)[\s_*]*(?P<units>.+)", re.IGNORECASE)
_AIR_KELVIN = (180.0, 343.0)  # which keeps out the codes -99.9 and 99.9 degrees Celsius
_CODES = np.array([-99, -99.9, 999, 999.9, 9999, 9999.9], np.float32)


class NoMatchError(UserError):
    """Stations or a forecast lack what is asked for: a variable, or a place or a time in common."""


@dataclass(frozen=True)
class Quantity:
    """A variable as some files hold it."""

    name: str
    name_in_file: str
    units: str = ""
    statistic: Statistic | None = None
    origin: str = field(default="", compare=False)

    @property
    def limits(self) -> tuple[float, float]:
        return _AIR_KELVIN if self.name in ("t2m", "tasmax", "tasmin") else possible_range(self.name)

    def conversion(self, sample: Array) -> Conversion:
        """To canonical units. `sample` holds some of the values, for where the files do not say."""
        variable = variables.describe(self.name)
        if not variable.units:
            return Conversion()
        tenths = _TENTHS.fullmatch(self.units)
        if tenths and (whole := stated_conversion(variable.units, tenths["units"])):
            return replace(whole, scale=whole.scale / 10)
        sample = sample[~(looks_like_fill(sample) | np.isin(sample, _CODES))]
        if variable.units == "K" and not is_stated(self.units) and sample.size:
            return self._guessed_temperature(sample)
        try:
            return conversion(variable, self.units, lambda: sample, level_hpa=None, is_global=False)
        except UserError as error:
            raise UserError(f"{self.origin}, '{self.name_in_file}': {error}") from error

    def _guessed_temperature(self, sample: Array) -> Conversion:
        low, high = np.quantile(sample, [0.01, 0.99], method="nearest")
        middle, is_whole = (
            np.median(sample),
            not (sample % 1).any(),
        )  # whole numbers may be tenths of a degree
        if middle <= 50 and high <= 60:
            units = "degC"
        elif low >= 180 and high <= 335 and not is_whole:
            units = "K"
        elif 65 < high < 135 and middle > 45:
            units = "degF"
        else:
            raise UserError(
                f"{self.origin}: '{self.name_in_file}' has no units, and its values ({low:g} to {high:g}) leave "
                f"them in doubt. Give them, as in --units {self.name}=K or --units '{self.name}=0.1 degC'."
            )
        if units != "K":
            progress.say(
                f"'{self.name_in_file}' has no units, and is taken as {units}. --units can say otherwise."
            )
        return stated_conversion("K", units) or Conversion()


@dataclass(frozen=True)
class Wanted:
    """What the user asks of the files."""

    overrides: Overrides = field(default_factory=Overrides)
    only: Sequence[str] = ()
    # Of a table that holds forecasts beside their observations: whether to read the observations.
    as_truth: bool = False
    unstated_units: Mapping[str, str] = field(default_factory=dict)  # which yield to a file's own

    def renamed(self, name_in_file: str) -> str | None:
        names = self.overrides.names
        alike = (new for old, new in names.items() if plain_name(old) == plain_name(name_in_file))
        return names.get(name_in_file) or next(alike, None)

    def name_of(self, name_in_file: str) -> str | None:
        """The canonical name, or None if it is not known as a variable."""
        if renamed := self.renamed(name_in_file):
            return canonical_name(renamed) or renamed
        if plain_name(name_in_file) in _UNNAMED:
            return self.only[0] if self.only else plain_name(name_in_file)
        return canonical_name(name_in_file) or (name_in_file if name_in_file in self.only else None)

    def quantity(
        self, name_in_file: str, origin: str, units: str = "", statistic: Statistic | None = None
    ) -> Quantity | None:
        """None if it is not known, or not asked for."""
        name = self.name_of(name_in_file)
        if name is None or (self.only and name not in self.only):
            return None

        def given(by_name: Mapping[str, str]) -> str:
            plain = {plain_name(key): value for key, value in by_name.items()}
            return plain.get(plain_name(name_in_file)) or plain.get(plain_name(name), "")

        suffix = _UNITS_SUFFIX.fullmatch(name_in_file)
        units = units or (suffix["units"] if suffix else "")
        units = given(self.overrides.units) or (
            units if is_stated(units) else given(self.unstated_units) or units
        )
        if plain_name(name_in_file) in map(plain_name, _MEANS.split()):
            statistic = "mean"
        return Quantity(name, name_in_file, units, statistic, origin)

    def quantities(self, names_in_file: Sequence[str], origin: str, units: str) -> list[Quantity]:
        """Of an agency's elements. One that the user has renamed displaces the one whose name it took."""
        taken = {self.name_of(name) for name in names_in_file if self.renamed(name)}
        kept = (name for name in names_in_file if self.renamed(name) or self.name_of(name) not in taken)
        return [quantity for name in kept if (quantity := self.quantity(name, origin, units))]


def canonical_name(spelling: str) -> str | None:
    suffix = _UNITS_SUFFIX.fullmatch(spelling)
    for text in (spelling, suffix["name"] if suffix else spelling):
        variable, _ = variables.lookup(re.sub(r"\s*[(\[].*", "", text))
        if name := _BY_SPELLING.get(plain_name(text)):
            return name
        if variable and not (variable.on_levels or variable.static):
            return variable.name
    return None


@dataclass(frozen=True)
class Records:
    """Rows of values. Every array has one entry for each row."""

    sites: Mapping[str, Site]
    station: Array  # positions among the sites
    times: Array  # the starts, for a forecast
    values: Mapping[Quantity, Array]
    lead_hours: Array | None = None
    members: Array | None = None  # their labels
    are_reports: bool = False  # of which a station may have several for one moment
