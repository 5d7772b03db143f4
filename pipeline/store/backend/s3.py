"""A store in an S3 bucket. Each process finds its own credentials; none is ever sent or saved."""

import re
import time
from collections.abc import Callable
from datetime import timedelta
from functools import cached_property
from typing import Any, TypeVar

from obstore.exceptions import BaseError, NotFoundError
from obstore.store import S3Store

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.store.backend.aws_settings import KEYS, settings

RETRY_SECONDS = 60.0  # seconds for which a server may be busy or away
# For obstore's own retries, which take some seconds. We repeat them only if the server is busy, or
# has answered before.
RETRIES: Any = {
    "max_retries": 8,
    "retry_timeout": timedelta(seconds=RETRY_SECONDS),
    "backoff": {
        "init_backoff": timedelta(seconds=0.1),
        "max_backoff": timedelta(seconds=5),
        "base": 3,
    },
}
BUSY = re.compile(r"status code: (408|429|50[0234])\b")
UNREACHABLE = re.compile(r"HTTP error")

Result = TypeVar("Result")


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
        self._has_answered = False
        self.location = f"s3://{self._bucket}/{self._prefix}"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Bucket, (self.location,)

    def get(self, key: str) -> bytes | None:
        return self._ask(_if_there(lambda: bytes(self._client.get(key).bytes())))

    def put(self, key: str, data: bytes) -> None:
        self._ask(lambda: self._client.put(key, data, use_multipart=False))

    def delete(self, key: str) -> None:
        try:
            self._ask(_if_there(lambda: self._client.delete(key)))
        except OSError:
            if self.modified(key) is not None:  # some servers mind if it was not there
                raise

    def children(self, folder: str = "") -> list[str]:
        listed = self._ask(lambda: self._client.list_with_delimiter(folder or None))
        paths = [*listed["common_prefixes"], *(item["path"] for item in listed["objects"])]
        # A web console marks an empty folder with an object of the folder's own name.
        return [path.rpartition("/")[2] for path in paths if path != folder]

    def modified(self, key: str) -> float | None:
        return self._ask(_if_there(lambda: self._client.head(key)["last_modified"].timestamp()))

    def prune(self, folder: str) -> None:
        """A bucket has no empty folders."""

    def for_zarr(self) -> Any:
        from zarr.storage import ObjectStore

        return ObjectStore(self._client, read_only=True)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return settings()

    @cached_property
    def _client(self) -> S3Store:
        return S3Store(
            self._bucket,
            prefix=self._prefix or None,
            retry_config=RETRIES,
            disable_bulk_delete=True,  # some servers lack it
            **self._settings,
        )

    def _ask(self, request: Callable[[], Result]) -> Result:
        """Make a request. An error becomes an OSError of one line, with any keys hidden."""
        secrets = [self._settings[key] for key in KEYS if key in self._settings]
        deadline = time.monotonic() + RETRY_SECONDS
        while True:
            try:
                result = request()
            except (BaseError, OSError, ValueError) as error:
                text, _, details = str(error).partition("\n\nDebug source")
            else:
                self._has_answered = True
                return result
            is_transient = BUSY.search(text) or (self._has_answered and UNREACHABLE.search(text))
            if not is_transient or time.monotonic() > deadline:
                break
            time.sleep(0.1)
        if answer := re.search(r"<Code>(.*?)</Code>\s*<Message>(.*?)</Message>", text, re.S):
            text = f"the S3 server answered {answer[1]}: {answer[2]}"
        elif "InvalidCertificate" in details:
            text = (
                "the S3 server's certificate is not trusted; AWS_CA_BUNDLE can name its authority"
            )
        for secret in secrets:
            text = text.replace(secret, "***")
        raise OSError(" ".join(text.split()))


def _if_there(request: Callable[[], Result]) -> Callable[[], Result | None]:
    def ask() -> Result | None:
        try:
            return request()
        except (FileNotFoundError, NotFoundError):
            return None

    return ask
