"""The version of each rule of reading that can give other values than a file's plain ones.

A piece notes the rules that it has been through, and a source's fingerprint holds their versions. So when a rule
changes, raise its number here: only the sources that need it are prepared again. A new rule starts at 3.
"""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from heatcast.data.reading import earlier_releases

Rule: TypeAlias = Literal[
    "other levels",
    "units of further variables",
    "scanning order",
    "repeated messages",
    "ensemble statistics",
    "extremes",
    "inferred sums",
    "combined windows",
    "one stamp a day",
    "valid times",
]

RULE_VERSIONS: dict[Rule, int] = {
    "other levels": 2,  # a known parameter away from its usual level is named for that level
    "units of further variables": 2,
    "scanning order": 2,  # of GRIB points that do not run in rows
    "repeated messages": 2,
    "ensemble statistics": 2,
    "extremes": 2,  # named by their windows
    "inferred sums": 2,
    "combined windows": 2,
    "one stamp a day": 2,
    "valid times": 2,  # of a forecast that serves as an analysis
}


def in_fingerprint(rules: Iterable[Rule]) -> list[str]:
    """What these rules add to a source's fingerprint."""
    return sorted({earlier_releases.rule_in_fingerprint(rule, RULE_VERSIONS[rule]) for rule in rules})
