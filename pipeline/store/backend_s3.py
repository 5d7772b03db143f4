"""A store in an S3 bucket. Each process finds its own credentials; none is ever sent or saved."""

from __future__ import annotations

import configparser
import contextlib
import os
import re
from collections.abc import Iterator
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

from obstore.exceptions import BaseError, NotFoundError
from obstore.store import S3Store

from thetasweep.models.errors import StudyError

RETRIES: Any = {
    "max_retries": 8,
    "retry_timeout": timedelta(seconds=60),
    "backoff": {
        "init_backoff": timedelta(seconds=0.1),
        "max_backoff": timedelta(seconds=5),
        "base": 3,
    },
}
KEYS = ("access_key_id", "secret_access_key", "session_token")
# Variables with which the environment names a service that hands out credentials.
PROVIDERS = (
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_METADATA_ENDPOINT",),
)


class Bucket:
    concurrency = 16

    def __init__(self, address: str) -> None:
        found = re.fullmatch(r"s3://([\w.-]+)((?:/[^?#]*)?)", address, re.IGNORECASE)
        if not found:
            raise StudyError(
                "an S3 address is s3://BUCKET/PATH and nothing more; the endpoint and the "
                "credentials go in the environment"
            )
        self._bucket, self._prefix = found[1], found[2].strip("/")
        self.location = f"s3://{self._bucket}/{self._prefix}"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Bucket, (self.location,)

    def get(self, key: str) -> bytes | None:
        with self._faults(), contextlib.suppress(FileNotFoundError, NotFoundError):
            return bytes(self._client.get(key).bytes())
        return None

    def put(self, key: str, data: bytes) -> None:
        with self._faults():
            self._client.put(key, data, use_multipart=False)

    def delete(self, key: str) -> None:
        try:
            with self._faults():
                self._client.delete(key)
        except OSError:
            if self.modified(key) is not None:  # some servers mind if it was not there
                raise

    def children(self, folder: str = "") -> list[str]:
        with self._faults():
            listed = self._client.list_with_delimiter(folder or None)
        paths = [*listed["common_prefixes"], *(item["path"] for item in listed["objects"])]
        # A web console marks an empty folder with an object of the folder's own name.
        return [path.rpartition("/")[2] for path in paths if path != folder]

    def modified(self, key: str) -> float | None:
        with self._faults(), contextlib.suppress(FileNotFoundError, NotFoundError):
            return self._client.head(key)["last_modified"].timestamp()
        return None

    def prune(self, folder: str) -> None:
        """A bucket has no empty folders."""

    def for_zarr(self) -> Any:
        from zarr.backend import ObjectStore

        return ObjectStore(self._client, read_only=True)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return settings()

    @cached_property
    def _client(self) -> S3Store:
        plain = self._settings.get("endpoint", "").startswith("http://")
        return S3Store(
            self._bucket,
            prefix=self._prefix or None,
            client_options={"allow_http": plain},
            retry_config=RETRIES,
            **self._settings,
        )

    @contextlib.contextmanager
    def _faults(self) -> Iterator[None]:
        """Raise OSError in one line, without the keys that a server's answer may quote."""
        secrets = [self._settings[key] for key in KEYS if key in self._settings]
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            text = str(error).partition("\n\nDebug source")[0]
            if answer := re.search(r"<Code>(.*?)</Code>\s*<Message>(.*?)</Message>", text, re.S):
                text = f"the S3 server answered {answer[1]}: {answer[2]}"
            for secret in secrets:
                text = text.replace(secret, "***")
            raise OSError(" ".join(text.split())) from None


def settings() -> dict[str, Any]:
    """The endpoint, region and credentials, from the environment or else the AWS profile.

    With no credentials, obstore would ask the address at which a cloud machine serves its own. We
    contact nothing that the user has not named, so that is an error here.
    """
    profile = _profile()
    endpoint = _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    place = {
        "endpoint": endpoint or profile.get("endpoint_url"),
        "region": _variable("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region"),
    }
    found: dict[str, Any] = {name: value for name, value in place.items() if value}
    if _variable("AWS_SKIP_SIGNATURE").lower() in ("1", "true", "yes", "on"):
        return {**found, "skip_signature": True}
    for keys in (
        {key: _variable(f"AWS_{key.upper()}") for key in KEYS},
        {key: profile.get(f"aws_{key}", "") for key in KEYS},
    ):
        if keys["access_key_id"] and keys["secret_access_key"]:
            return {**found, **{key: value for key, value in keys.items() if value}}
    if any(all(map(_variable, names)) for names in PROVIDERS):
        return found
    raise OSError(
        "there are no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or keep "
        "them in ~/.aws/credentials; for a public bucket, set AWS_SKIP_SIGNATURE=true"
    )


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _profile() -> dict[str, str]:
    name = _variable("AWS_PROFILE") or "default"
    values: dict[str, str] = {}
    for variable, file, section in (
        ("AWS_CONFIG_FILE", "config", name if name == "default" else f"profile {name}"),
        ("AWS_SHARED_CREDENTIALS_FILE", "credentials", name),
    ):
        path = Path(_variable(variable) or f"~/.aws/{file}").expanduser()
        parser = configparser.RawConfigParser(strict=False)
        try:
            parser.read(path, encoding="utf-8-sig")
        except (configparser.Error, UnicodeError):
            raise OSError(f"{path} is not a valid AWS settings file") from None  # it quotes a line
        values.update(parser[section] if parser.has_section(section) else {})
    return values
