from functools import partial

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import ranks
from builders import job_for, prepared, settings, trained, weather
from heatcast.data.prepared.store import PreparedStore
from heatcast.data.preparing.stage import prepare
from heatcast.errors import UserError
from heatcast.times import hours
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.planning import fields
from heatcast_pipelines.planning.data import open_data
from heatcast_training.predictor import Predictor
from heatcast_training.saved import SavedModel
from heatcast_training.snapshot import StoredSnapshot
from heatcast_training.tasks.fields import channel_weights
from ranks import Breaking, changed, trainer_for


@pytest.fixture
def job(tiny):
    return changed(
        job_for(*tiny[:2]), samples_per_epoch=32, max_gradient_norm=0.1, loss={"l1": 1e-5, "l2": 1e-4}
    )


def test_two_workers_give_the_same_update_as_one_replicated_or_sharded(job, source, tmp_path):
    sfno = {
        "name": "sfno",
        "options": {"scale_factor": 1, "width": 4, "blocks": 2},
        "input_times": 1,
        "output_times": 1,
    }
    spectral = changed(
        job_for(*prepared(settings(source, data={"grid": "source"}, model=sfno))), samples_per_epoch=32
    )
    alone = {"replicated": job, "sharded": job, "sfno": spectral}
    extras = {"sharded": True, "activation_checkpointing": True, "accumulation_steps": 2}
    jobs = {
        name: changed(variant, workers=2, **({} if name == "replicated" else extras))
        for name, variant in alone.items()
    }
    ranks.run(
        2,
        tmp_path,
        [partial(ranks.fit, variant, tmp_path / f"{name}.safetensors") for name, variant in jobs.items()],
    )
    for name, variant in alone.items():
        trainer = trainer_for(variant)
        before = {key: value.clone() for key, value in trainer.network.state_dict().items()}
        expected = trainer.fit()
        assert max((expected[key] - before[key]).abs().max() for key in before) > 0.01
        torch.testing.assert_close(load_file(tmp_path / f"{name}.safetensors"), expected, atol=2e-4, rtol=0)


def test_a_break_in_the_middle_of_an_epoch_resumes_to_the_same_weights(job, tmp_path):
    job = changed(job, save_every_steps=3, schedule="cosine")
    with pytest.raises(InterruptedError):
        trainer_for(job, Breaking(tmp_path, 7)).fit()
    resumed = trainer_for(job, Breaking(tmp_path))
    assert resumed.session.resume().progress.step == 6
    torch.testing.assert_close(resumed.fit(), trainer_for(job).fit(), atol=0, rtol=0)


def test_a_snapshot_of_whole_tensors_as_release_one_wrote_them_resumes(job, tmp_path):
    class AsReleased(Breaking):
        def save(self, snapshot):
            for part in ("weights", "optimiser", "best"):
                tensors = {
                    name.partition("/")[2]: tensor.contiguous()
                    for name, tensor in snapshot.tensors.items()
                    if name.startswith(part)
                }
                save_file(tensors, self.folder / f"{part}.safetensors")
            (self.folder / "progress.json").write_text(snapshot.progress.model_dump_json())

    with pytest.raises(InterruptedError):
        trainer_for(job, AsReleased(tmp_path, 6)).fit()
    resumed = trainer_for(job, Breaking(tmp_path))
    assert resumed.session.resume().progress.step == 4
    torch.testing.assert_close(resumed.fit(), trainer_for(job).fit(), atol=0, rtol=0)


def test_early_stopping_restores_the_best_weights(job, monkeypatch):
    trainer, losses = trainer_for(changed(job, epochs=9, patience=2)), iter([3.0, 1.0, 2.0, 1.5, 0.1])
    monkeypatch.setattr(trainer, "validation_loss", lambda: next(losses))
    best = trainer.fit()
    assert len(trainer.progress.epochs) == 4
    torch.testing.assert_close(best, trainer_for(changed(job, keep="last")).fit(), atol=0, rtol=0)


def test_a_nan_loss_stops_with_its_step_and_keeps_the_last_good_snapshot(job, tmp_path):
    trainer = trainer_for(job, Breaking(tmp_path))
    trainer.network.register_forward_hook(
        lambda _m, _i, out: out * np.nan if trainer.progress.step == 5 else out
    )
    with pytest.raises(UserError, match="NaN or infinite at step 6"):
        trainer.fit()
    kept = StoredSnapshot(tmp_path)
    kept.restore(trainer.network, trainer.optimiser)
    assert kept.progress.step == 4
    assert all(value.isfinite().all() for value in trainer.network.parameters())


def test_a_nan_loss_between_two_checks_is_never_saved(job, tmp_path):
    trainer = trainer_for(changed(job, save_every_steps=3), Breaking(tmp_path))
    trainer.network.register_forward_hook(
        lambda _m, _i, out: out * np.nan if trainer.progress.step == 1 else out
    )
    with pytest.raises(UserError, match="NaN or infinite at step 2"):
        trainer.fit()
    assert not any(tmp_path.iterdir())


def test_freezing_and_the_pull_towards_the_parent(job, tiny):
    child = job.model_copy(update={"parent": tiny[2].checkpoints[0]})
    parent = SavedModel(child.parent.uri).weights()

    def moved(**values):
        return {
            name: float((value - parent[name]).norm())
            for name, value in trainer_for(changed(child, keep="last", **values)).fit().items()
        }

    assert all(
        (distance == 0) == name.startswith("encoder") for name, distance in moved(freeze="encoder").items()
    )
    assert sum(moved(loss={"parent_penalty": 10.0}).values()) < 0.5 * sum(moved().values())


def test_a_fine_tune_on_the_fair_crps_lowers_it(job, tiny):
    trainer = trainer_for(
        changed(job, loss={"name": "crps"}, samples_per_epoch=128, learning_rate=2e-3).model_copy(
            update={"parent": tiny[2].checkpoints[0]}
        )
    )
    before = trainer.validation_loss()
    trainer.fit()
    assert trainer.validation_loss() < before


def planned_child(path, parent, **data):
    experiment = rounds_of(settings(path, data=data))[0]
    recipe, analysis = open_data(experiment.data)
    return fields.plan_round(
        experiment.model_copy(update={"data": recipe}), analysis, parent.spec, []
    ), analysis


def test_channels_are_matched_by_name_and_normalisation_stays_the_parents(tiny, tmp_path):
    data = weather(seed=1)
    data.assign(t850=(data["t2m"] - 9).assign_attrs(units="K")).to_netcdf(tmp_path / "more.nc")
    parent = SavedModel(tiny[2].checkpoints[0].uri)
    experiment, analysis = planned_child(
        tmp_path / "more.nc", parent, variables=["z500", "t850", "d2m", "t2m"]
    )
    store = PreparedStore(prepare(experiment.data, analysis))
    child = job_for(experiment, store.uri, parent=tiny[2].checkpoints[0])
    encoding, network = child.start(store, "key")
    assert encoding.spec.moments["t2m"] == parent.spec.moments["t2m"] != store.spec.moments["t2m"]
    state = torch.from_numpy(encoding.encode(encoding.spec.inputs, store, slice(0, 2)))[None]
    forcings = torch.from_numpy(encoding.forcings(store.times[1] + hours([[-12, 0]])))
    expected = Predictor(parent.network(), parent.encoding)(state[:, :, :3], forcings)
    torch.testing.assert_close(Predictor(network, encoding)(state, forcings)[:, :, :3], expected)
    assert len(SavedModel(trained(changed(child, epochs=1, samples_per_epoch=8)).uri).spec.lineage) == 2


def test_a_parent_that_cannot_be_matched_is_refused_with_both_listed(tiny, source):
    parent = SavedModel(tiny[2].checkpoints[0].uri)
    with pytest.raises(UserError, match=r"(?s)parent has: .*z500.*data gives: t2m"):
        planned_child(source, parent, variables=["t2m"])
    with pytest.raises(UserError, match=r"C8 .* C12"):
        planned_child(source, parent, face_size=12)


def test_the_sfno_papers_channel_weights(tiny):
    encoding = SavedModel(tiny[2].checkpoints[0].uri).encoding
    weights = channel_weights(encoding, "pressure") * encoding.typical_change(encoding.spec.outputs) ** 2
    np.testing.assert_allclose(weights / weights[0], [1, 0.1, 0.5], rtol=1e-6)
