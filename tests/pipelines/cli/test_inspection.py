import numpy as np

from file_forms import analysis, forecast, written
from heatcast_pipelines.planning.inspection import as_lines, inspect_source


def inspected(folder, data):
    inspection = inspect_source([written(folder, "a.nc", data)], {}, {})
    return inspection, "\n".join(as_lines(inspection))


def test_part_of_a_day(tmp_path):
    inspection, text = inspected(tmp_path, analysis([0, 6, 12]))
    assert (inspection["times"], inspection["step_hours"], inspection["experiments"]) == (3, 6, [])
    assert "Can feed:  no packaged experiment" in text


def test_it_shows_how_each_variable_was_understood_and_what_was_left_out(tmp_path):
    data = forecast(
        leads=[6, 12, 18, 24], name="tx", standard_name="air_temperature", cell_methods="time: maximum"
    )
    data["tx"].values -= 273.15
    data["tx"].attrs["units"] = "degC"
    data["q"] = data["tx"].drop_attrs(deep=False).expand_dims(level=[136, 137])
    inspection, text = inspected(tmp_path, data.rename(time="init").assign_coords(height=np.float32(2)))
    assert inspection["variables"]["mx2t6"] == {
        "units": "K",
        "long_name": "maximum 2 m temperature over 6 hours",
        "name_in_file": "tx",
        "level": "2 m above the ground",
        "window": "maximum over 6 h, taken to reach back to the record before",
        "units_in_file": "degC",
        "conversion": "plus 273.15",
        "start_from": "init",
        "lead_from": "step",
    }
    assert (
        "maximum over 24 h, combined from mx2t6; degC, plus 273.15; start from init, lead from step" in text
    )
    assert [item["name"] for item in inspection["left_out"]] == ["q"]
    assert "holds model levels" in text
