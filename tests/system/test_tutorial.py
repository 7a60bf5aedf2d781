"""The tutorial, in a real Jupyter kernel and on a small file."""

import uuid
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from builders import NOISY, eventually, experiment_file, survivors
from heatcast.runtime import tracking

TUTORIAL = Path(__file__).parents[2] / "docs/tutorial.ipynb"


def test_the_tutorial_runs_and_shows_its_results(source, tmp_path, monkeypatch):
    monkeypatch.setenv("HEATCAST_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("MARK", mark := uuid.uuid4().hex)
    notebook = nbformat.read(TUTORIAL, 4)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source += f"\nexperiment = {experiment_file(tmp_path, source, **NOISY)!r}"
    parameters.source += f"\nsources = [{str(source)!r}]"

    NotebookClient(notebook, timeout=1200, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output["data"] for output in outputs if "data" in output]
    assert sum("image/png" in output for output in shown) == 4
    summary, comparison = (output["text/html"] for output in shown if "text/html" in output)
    assert ("tiny/1" in summary, "change" in comparison, "NaN" in comparison) == (True, True, False)
    assert "forecast: running" in "".join(output.get("text", "") for output in outputs)
    eventually(lambda: not survivors(mark), 20)
    assert "tiny-checkpoint/1" in tracking.resolve("tuned-checkpoint/1").tags.values()
