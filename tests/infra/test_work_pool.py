from types import SimpleNamespace

from heatcast_pipelines.flows.deployments import Target, _pool


def test_deploy_updates_the_job_template_when_its_own_has_changed_and_only_then(monkeypatch):
    pool = SimpleNamespace(
        type="kubernetes", description=None, base_job_template={"of": "an earlier release"}
    )
    client = SimpleNamespace(
        read_work_pool=lambda _: pool,
        update_work_pool=lambda _, update: vars(pool).update(update.model_dump(exclude_unset=True)),
    )
    target = Target(experiment="demo", schedule=None, kind="kubernetes")
    assert [_pool(client, target), _pool(client, target)] == ["updated", "unchanged"]
    monkeypatch.setenv("HEATCAST_FILES_CONFIG_MAP", "heatcast-files-edited")
    assert _pool(client, target) == "updated"
    assert "heatcast-files-edited" in str(pool.base_job_template)
