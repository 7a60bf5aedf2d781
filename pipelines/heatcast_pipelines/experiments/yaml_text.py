"""YAML as people write it, read without running anything and within limits."""

import re
from typing import Any

import yaml

from heatcast.errors import UserError

MAX_BYTES = 1_000_000
MAX_DEPTH = 32
MAX_VALUES = 100_000

_TAG = "tag:yaml.org,2002:"
# YAML 1.1 reads 010 as 8, 1:30 as 90 and `no` as false, but 1e-3 as text. These follow YAML 1.2 instead.
_SCALARS = {
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9][0-9_]*",
    "float": r"[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "null": r"~|null|Null|NULL|",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key '{key.value}' stands twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _kind, _pattern in _SCALARS.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value.replace("_", "")))


def _check_size(text: str, origin: str) -> None:
    """Refuses YAML that is too deep or too large, before it is built. An alias counts as all that it stands for."""
    sizes: dict[str | None, int] = {}  # the values under each anchor
    open_collections: list[tuple[str | None, int]] = []  # each one's anchor, and the total when it opened
    total = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            sizes[event.anchor] = MAX_VALUES  # until it closes, so that it cannot hold itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_collections) > MAX_DEPTH or total > MAX_VALUES:
            raise UserError(
                f"{origin} is beyond the limits for YAML: {MAX_DEPTH} levels deep and {MAX_VALUES:,} values."
            )


def _blank_hint(text: str, problem: str) -> str:
    """Names a blank that looks like a space and is none to YAML. Text copied from a web page often has one."""
    if "\\t" in problem:
        return " Indent with spaces, not tabs."
    before, blank, _ = text.partition("\N{NO-BREAK SPACE}")
    line = before.count("\n") + 1
    return f" Line {line} holds a no-break space: make it a plain one." if blank else ""


def parse(text: str, origin: str) -> Any:
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except UserError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = _blank_hint(text, str(error.problem))
        raise UserError(f"{origin}{line} is not valid YAML: {error.problem}.{hint}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{origin} is not valid YAML: {str(error)[:300]}") from error
    except (LookupError, AttributeError, TypeError) as error:  # PyYAML trusts a tag to fit its value
        raise UserError(
            f"{origin} is not valid YAML: a value does not fit its tag, as in `!!bool x`."
        ) from error
