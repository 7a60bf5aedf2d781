"""What differs between Google Cloud Storage, S3 and the web: how to log in, and what their errors mean."""

import os
from functools import cache
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import fsspec

from heatcast.errors import UserError
from heatcast.runtime.settings import Settings, without_password

Service = Literal["gcs", "s3", "http"]  # as fsspec names them

_SERVICES: dict[str, Service] = {"gs": "gcs", "gcs": "gcs", "s3": "s3", "http": "http", "https": "http"}
_AWS_LOGINS = (
    "AWS_ACCESS_KEY_ID",
    "AWS_PROFILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_TIMEOUT_SECONDS = 60


def service_of(uri: str) -> Service:
    if service := _SERVICES.get(uri.partition("://")[0]):
        return service
    raise UserError(f"Cannot open {without_password(uri)}: use a local path, gs://, s3:// or https://.")


def login_files() -> dict[str, str]:
    """Where the clouds' own tools keep the user's credentials, by the variable that can name each place."""
    usual = {
        "CLOUDSDK_CONFIG": ".config/gcloud",
        "AWS_SHARED_CREDENTIALS_FILE": ".aws/credentials",
        "AWS_CONFIG_FILE": ".aws/config",
    }
    return {name: os.environ.get(name, str(Path.home() / path)) for name, path in usual.items()}


def _login_file(name: str) -> Path:
    return Path(login_files()[name]).expanduser()


@cache
def _pod_has_google_identity() -> bool:
    """On GKE it has one. In another cloud it has none, and can still read a public bucket."""
    import google.auth

    try:
        google.auth.default()
    except google.auth.exceptions.DefaultCredentialsError:
        return False
    return True


def _gcs_token() -> str:
    """Anonymous unless credentials are set up, so that nothing probes for a metadata server."""
    if token := Settings().gcs_token:
        return token
    if "STORAGE_EMULATOR_HOST" in os.environ:
        return "anon"
    has_login = (
        "GOOGLE_APPLICATION_CREDENTIALS" in os.environ
        or (_login_file("CLOUDSDK_CONFIG") / "application_default_credentials.json").exists()
    )
    if not has_login and "KUBERNETES_SERVICE_HOST" in os.environ:
        # A pod that writes to Google's storage must have an identity, even if that is slow to appear.
        has_login = Settings().storage_root.startswith(("gs://", "gcs://")) or _pod_has_google_identity()
    return "google_default" if has_login else "anon"


def _s3_is_anonymous() -> bool:
    """Likewise, unless credentials are set up."""
    if (asked := Settings().s3_anonymous) is not None:
        return asked
    has_file = _login_file("AWS_SHARED_CREDENTIALS_FILE").exists()
    return not (has_file or any(name in os.environ for name in _AWS_LOGINS))


def filesystem_class(uri: str) -> Any:
    """gcsfs would choose its experimental class. That asks for a bucket's layout before every call, until it is
    told. A login that may not know it, or a network without gRPC, then makes each call wait.
    """
    is_asked_for = os.environ.get("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "").lower() in ("true", "1")
    if service_of(uri) == "gcs" and not is_asked_for:
        from gcsfs.core import GCSFileSystem

        return GCSFileSystem
    return fsspec.get_filesystem_class(service_of(uri))


def options(uri: str) -> dict[str, Any]:
    """For fsspec. Other processes write to a bucket too, so listings must not be cached."""
    match service_of(uri):
        case "gcs":
            return {"token": _gcs_token(), "use_listings_cache": False, "requests_timeout": _TIMEOUT_SECONDS}
        case "s3":
            if not find_spec("s3fs"):
                raise UserError(f"{uri} needs the S3 client. Install it with: pip install 'heatcast[s3]'")
            return {
                "anon": _s3_is_anonymous(),
                "endpoint_url": os.environ.get("AWS_ENDPOINT_URL"),
                "use_listings_cache": False,
            }
        case "http":
            return {"client_kwargs": {"trust_env": True}}  # which honours the usual proxy variables


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error of gcsfs or of s3fs."""
    if response := getattr(error.__cause__, "response", None):
        return response["ResponseMetadata"].get("HTTPStatusCode") if isinstance(response, dict) else None
    status = getattr(error, "code", None)
    return status if isinstance(status, int) else None


def is_passing(error: BaseException) -> bool:
    """Whether this is a busy or unreachable bucket. Once its own retries are spent, gcsfs raises no OSError."""
    from gcsfs.retry import is_retriable

    is_busy = status_of(error) in (HTTPStatus.INTERNAL_SERVER_ERROR, HTTPStatus.SERVICE_UNAVAILABLE)
    return is_busy or bool(is_retriable(error))


def version_in(info: dict[str, Any]) -> object:
    """What a service changes whenever an object is replaced. A local file has nothing of the kind."""
    return info.get("generation") or info.get("ETag") or info.get("Last-Modified")
