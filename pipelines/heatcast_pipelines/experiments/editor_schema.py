"""A JSON schema of the experiment file, with which an editor completes keys and marks wrong ones."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from heatcast_pipelines.experiments.packaged import packaged_names
from heatcast_pipelines.experiments.schema import Experiment

_PLAIN_VALUE = {"type": ["string", "number"]}


class _AsWritten(GenerateJsonSchema):
    """A file may say less than the settings hold."""

    def field_is_required(self, field: Any, total: bool) -> bool:
        return False  # what the file extends may give it

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        """Such a validator reads shorthands: one item for a list, and a name or a list for a section."""
        full = super().function_before_schema(schema)
        if full.get("type") == "object":
            return {**full, "type": ["object", "array", "string", "number", "null"], "items": _PLAIN_VALUE}
        return {"anyOf": [full, full.get("items", _PLAIN_VALUE)]}


def editor_schema() -> dict[str, Any]:
    schema = Experiment.model_json_schema(schema_generator=_AsWritten)
    for name, described in schema["properties"].items():
        if "$ref" in described:  # a heading with nothing under it
            schema["properties"][name] = {"anyOf": [described, {"type": "null"}]}
    schema["properties"]["extends"] = {
        "description": "A packaged experiment or another file, whose settings this one changes.",
        "type": "string",
        "examples": packaged_names(),
    }
    return {"$schema": _AsWritten.schema_dialect, **schema}
