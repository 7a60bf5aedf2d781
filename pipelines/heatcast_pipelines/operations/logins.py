"""The headers that log in to each service, from the variables that its own client reads."""

import base64
import os
from typing import Any

import httpx


def _headers(token: str | None, login: str | None = None) -> dict[str, str]:
    if login:
        return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
    return {"Authorization": f"Bearer {token}"} if token else {}


def prefect_headers() -> dict[str, str]:
    return _headers(os.environ.get("PREFECT_API_KEY"), os.environ.get("PREFECT_API_AUTH_STRING"))


def ask_prefect(path: str, query: dict[str, Any]) -> Any:
    """A call to Prefect's API, for small programs. Importing its own client would double their memory."""
    url = f"{os.environ['PREFECT_API_URL'].rstrip('/')}/{path}"
    return httpx.post(url, json=query, headers=prefect_headers(), timeout=20).raise_for_status().json()


def mlflow_headers() -> dict[str, str]:
    user, password = os.environ.get("MLFLOW_TRACKING_USERNAME"), os.environ.get("MLFLOW_TRACKING_PASSWORD")
    return _headers(os.environ.get("MLFLOW_TRACKING_TOKEN"), user and password and f"{user}:{password}")


def ray_headers() -> dict[str, str]:
    return _headers(os.environ.get("RAY_AUTH_TOKEN"))
