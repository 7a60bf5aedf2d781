"""The headers that log in to each service, from the variables that its own client reads."""

import base64
import os


def _headers(token: str | None, login: str | None = None) -> dict[str, str]:
    if login:
        return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
    return {"Authorization": f"Bearer {token}"} if token else {}


def prefect_headers() -> dict[str, str]:
    return _headers(os.environ.get("PREFECT_API_KEY"), os.environ.get("PREFECT_API_AUTH_STRING"))


def mlflow_headers() -> dict[str, str]:
    user, password = os.environ.get("MLFLOW_TRACKING_USERNAME"), os.environ.get("MLFLOW_TRACKING_PASSWORD")
    return _headers(os.environ.get("MLFLOW_TRACKING_TOKEN"), user and password and f"{user}:{password}")


def ray_headers() -> dict[str, str]:
    return _headers(os.environ.get("RAY_AUTH_TOKEN"))
