import httpx
from fastapi.testclient import TestClient

from heatcast_pipelines.operations.metrics import ApiMetrics
from heatcast_serving.api.app import create_app


def scraped():
    families = ApiMetrics("http://api").collect()
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_the_apis_metrics_are_passed_on_and_a_refusal_counts_as_down(new_storage, monkeypatch):
    new_storage()
    monkeypatch.setenv("HEATCAST_API_TOKEN", "a-token-for-this-test")
    api = TestClient(create_app(None, list))
    monkeypatch.setattr(httpx, "get", lambda url, headers, timeout: api.get(url, headers=headers))
    api.get("/health")
    samples = scraped()
    assert (samples[("heatcast_api_up",)], samples["heatcast_requests_total", "/health", "200"]) == (1, 1)
    monkeypatch.setenv("HEATCAST_API_TOKEN", "the-token-of-last-month")
    assert scraped() == {("heatcast_api_up",): 0}
