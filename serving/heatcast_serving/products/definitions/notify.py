"""The `notify` section of an experiment."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SecretStr

from heatcast.config import Config


def _as_texts(urls: Any) -> Any:
    """Nothing here may fail, since the message of a bad setting quotes its value."""
    return [
        url if isinstance(url, SecretStr) else str(url)
        for url in (urls if isinstance(urls, list | tuple) else [urls])
        if url
    ]


class NotifyConfig(Config):
    # Apprise's addresses, in which ${NAME} stands for an environment variable. They are in no dump of the settings.
    urls: Annotated[
        tuple[SecretStr, ...], BeforeValidator(_as_texts, json_schema_input_type=str | list[str])
    ] = Field((), exclude=True)
    level: int = Field(1, ge=1, le=9)  # a change counts if it begins or ends at this level or above
