import json

import jsonschema
import pytest

from builders import heatcast, settings
from heatcast_pipelines.experiments import yaml_text
from heatcast_pipelines.experiments.packaged import packaged_names, packaged_text

SHORTHANDS = """
extends: quick
data: {sources: a.nc, splits: {train: [1990, 2018], validation: 2019, test: [[2020, 2021], 2023]}}
scores: {regions: land}
products:
"""


@pytest.fixture(scope="module")
def editor():
    schema = json.loads(heatcast("schema").stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def as_json(text):
    return json.loads(json.dumps(yaml_text.parse(text, "a file"), default=str))


@pytest.mark.parametrize("name", packaged_names())
def test_the_schema_accepts_a_packaged_experiment(editor, name):
    editor.validate(as_json(packaged_text(name)))


def test_the_schema_accepts_shorthands(editor):
    editor.validate(as_json(SHORTHANDS))
    editor.validate(settings("a.nc"))


@pytest.mark.parametrize(
    "text",
    [
        "forecast: {dayz: 3}",
        "forecast: {days: many}",
        "trainig: {}",
        "scores: {regions: [{nam: a}]}",
        "name: my run",
        "execution: {secret: My_Secret}",
        "products: {alerts: {sender: met office}}",
    ],
)
def test_the_schema_marks_a_mistake(editor, text):
    assert not editor.is_valid(as_json(text))


def test_the_shell_completes_commands_names_and_files(tmp_path):
    def offered(line):
        asked = {
            "COMP_WORDS": line,
            "COMP_CWORD": str(line.count(" ")),
            "_HEATCAST_COMPLETE": "complete_bash",
        }
        return heatcast(**asked).stdout.split()

    (tmp_path / "mine.yaml").touch()
    (tmp_path / "mine.nc").touch()
    assert offered("heatcast fin") == ["finetune"]
    assert offered("heatcast run qui") == ["quick"]
    assert offered(f"heatcast run {tmp_path}/mi") == [f"{tmp_path}/mine.yaml"]
