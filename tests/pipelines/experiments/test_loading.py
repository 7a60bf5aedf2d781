import pytest
import torch

from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.experiments.packaged import packaged_names
from heatcast_pipelines.planning.channels import fitted_channels
from heatcast_training.classifier.saved import ClassifierSpec
from heatcast_training.networks import check_network
from heatcast_training.spec import NetworkLayout

TEXT = """\
extends: quick
description: été
data:
  sources: my data/a.nc
  splits: {train: [2001-01-01, 2001-12-31], validation: 2002, test: [2003-01, 2003-06]}
training: {learning_rate: 0.001, epochs: 10}
"""


def loaded(tmp_path, content):
    (tmp_path / "mine.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(str(tmp_path / "mine.yaml"))[-1]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("0.001", "1e-3").replace("10}", "010}"),
        TEXT.replace("2001-01-01", "'2001-01-01'").replace("2002", '"2002"'),
        "---\n" + TEXT + "forecast:\n",
    ],
)
def test_another_spelling_gives_the_same_experiment(tmp_path, content):
    experiment = loaded(tmp_path, content)
    assert experiment == loaded(tmp_path, TEXT)
    assert (experiment.name, experiment.training.learning_rate, experiment.training.epochs) == (
        "mine",
        0.001,
        10,
    )
    assert experiment.data.sources == (str(tmp_path / "my data/a.nc"),)
    assert str(experiment.data.splits.test[0]) == "2003-01-01 to 2003-06-30"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("training: {epoch: 3}", r"Unknown key 'training.epoch'. Did you mean 'training.epochs'\?"),
        ("learning_rate: 3", "Did you mean"),
        (
            "data: {splits: {train: 2001, validation: 2002, tset: 2003}}",
            r"data.splits.tset.*data.splits.test",
        ),
        (
            "data: {splits: {train: [2001, 2002], validation: 2002, test: 2003}}",
            "train .* overlaps validation",
        ),
        ("training: {epochs: many}", "training.epochs: .*integer.*many"),
        ("finetunes: [{training: {los: {}}}]", "In finetunes.0: Unknown key 'training.los'"),
        ("seed: 1\nseed: 2", "line 2.*stands twice"),
        ("data:\n\tlabel: a", "not tabs"),
        ("seed: 1\nname:\N{NO-BREAK SPACE}a\ndescription: b", "Line 2 holds a no-break space"),
        ("name: été", "name: Use up to 80 ASCII letters.*été"),
        ("execution: {secret: My_Secret}", "execution.secret: Kubernetes takes.*lower-case.*My_Secret"),
        ("products: {alerts: {sender: met office}}", "products.alerts.sender: CAP takes.*no space"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("extends: mine.yaml", "in a circle"),
        ("execution: {environment: {DB_PASSWORD: x}}", "looks like a secret"),
        ("description: été".encode("latin-1"), "not UTF-8"),
        (BOMB, "limits"),
        ("a: " + "[" * 5000, "limits"),
        ("#" * 1_000_001, "larger than the limit"),
    ],
    ids=range(19),
)
def test_mistakes_are_named(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        loaded(tmp_path, content)


def test_set_reaches_lists_and_source_names_the_data_that_is_forecast():
    first, second = load(
        "transfer-small", ["/reanalysis.nc"], ["data.sources=/climate.nc", "finetunes.0.training.epochs=1"]
    )
    assert (first.data.sources, second.data.sources) == (("/climate.nc",), ("/reanalysis.nc",))
    assert (first.training.epochs, second.training.epochs) == (8, 1)
    assert [experiment.event.level for experiment in load("classifier")] == [0.05, 0.025, 0.0125]


@pytest.mark.parametrize("name", packaged_names())
def test_every_packaged_experiment_is_valid(name):
    assert load(name)[-1].name == name


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "parameters"),
    [
        ("dlwp", 12, 8, 672_080),
        *((name, 142, 28, 1_847_896) for name in ("gennet", "heatnet", "extnet")),
        ("hens", 77, 74, None),
    ],
)
def test_the_full_experiments_fit_together_on_shapes_alone(name, inputs, outputs, parameters):
    experiment = load(name)[-1]
    data = experiment.data
    model, grid = (
        fitted_channels(experiment.model, data.variables, data.variables, None),
        data.model_grid(LatLonGrid.regular(721, 1440, poles=True)),
    )
    layout = NetworkLayout(
        model=model, grid=grid, step_hours=24 if data.daily_mean else data.step_hours, static=data.static
    )
    assert (len(layout.input_names), len(layout.output_names)) == (inputs, outputs)
    assert check_network(layout) == (
        parameters or pytest.approx(2 * 1123e6, rel=0.02)
    )  # a complex weight is two numbers


def test_the_full_classifier_fits_together_on_shapes_alone():
    experiment = load("classifier")[-1]
    spec = ClassifierSpec(
        settings=experiment.classifier,
        event=experiment.event,
        options={},
        grid=LatLonGrid.regular(121, 240),
        folds=(),
    )
    with torch.device("meta"):
        assert spec.network()(torch.empty(1000, 4, 64, 64)).shape == (1000,)


def test_other_sources_replace_the_hindcasts_too(tmp_path):
    (path := tmp_path / "live.yaml").write_text("data: {sources: past.nc}\nhindcast: {sources: recent.nc}\n")
    assert load(str(path))[-1].hindcast.sources == (str(tmp_path / "recent.nc"),)
    assert load(str(path), ["/other.nc"])[-1].hindcast.sources == ()
    assert load(str(path), [], ["data.sources=/other.nc"])[-1].hindcast.sources == ()
    assert load("hens")[-1].hindcast.sources != load("hens-small")[-1].hindcast.sources == ()
