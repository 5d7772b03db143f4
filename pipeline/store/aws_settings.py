"""The S3 server and credentials that the environment and the AWS profile name.

A setting is honoured or refused by name: to drop one could send keys to the wrong server.
"""

from __future__ import annotations

import configparser
import os
import re
from pathlib import Path
from typing import Any

from thetasweep.models.errors import suggestion

KEYS = ("access_key_id", "secret_access_key", "session_token")
ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
# Variables with which the environment names a service that hands out credentials.
PROVIDERS = (
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_METADATA_ENDPOINT",),
)
# Settings with which a profile gets its keys from somewhere else.
INDIRECT = ("sso_session", "sso_start_url", "role_arn", "credential_process", "login_session")


def settings() -> dict[str, Any]:
    """The arguments of obstore's S3Store. Every fault is an OSError.

    With no credentials, obstore would ask the address at which a cloud machine serves its own. We
    contact nothing that the user has not named, so that is an error here.
    """
    profile = _Profile()
    endpoint = _endpoint(profile)
    place = {
        "endpoint": endpoint,
        "region": _variable("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region"),
    }
    return {
        **{name: value for name, value in place.items() if value},
        **_credentials(profile, endpoint),
        "client_options": {"allow_http": endpoint.startswith("http://"), **_authority(profile)},
    }


def _endpoint(profile: _Profile) -> str:
    source = next(filter(_variable, ENDPOINTS), f"endpoint_url in {profile}")
    endpoint = _variable(*ENDPOINTS) or profile.endpoint
    if not endpoint:
        return ""
    ignore = "ignore_configured_endpoint_urls"
    if _is_true(_variable(f"AWS_{ignore.upper()}") or profile.get(ignore)):
        raise OSError(f"{source} is set, and so is {ignore}; unset one of them")
    host = r"([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?"
    found = re.fullmatch(rf"https?://{host}(/[A-Za-z0-9_./%~-]*)?", endpoint)
    if not found or int(found[2] or 0) > 65535:
        raise OSError(f"{source} must be https://HOST or http://HOST, with a :PORT if need be")
    return endpoint.rstrip("/")


def _credentials(profile: _Profile, endpoint: str) -> dict[str, Any]:
    if _is_true(_variable("AWS_SKIP_SIGNATURE")):
        return {"skip_signature": True}
    given = {key: value for key in KEYS if (value := _variable(f"AWS_{key.upper()}"))}
    kept = {key: value for key in KEYS if (value := profile.get(f"aws_{key}"))}
    if _is_pair(given):
        has_others = _is_pair(kept) and kept["access_key_id"] != given["access_key_id"]
        if has_others and profile.endpoint and not _variable(*ENDPOINTS):
            raise OSError(
                f"the keys are from the environment, but the server is that of {profile}, which "
                "has other keys; set AWS_ENDPOINT_URL too, or unset AWS_ACCESS_KEY_ID"
            )
        return given
    if given:  # obstore would mix them with those of the profile
        absent = next(key for key in KEYS if key not in given)
        raise OSError(
            f"there are no S3 credentials: AWS_{next(iter(given)).upper()} is set, but "
            f"AWS_{absent.upper()} is not"
        )
    if indirect := next(filter(profile.get, INDIRECT), None):
        raise OSError(
            f"{profile} gets its keys through {indirect}, which thetasweep cannot follow; put them "
            'in the environment with: eval "$(aws configure export-credentials --format env)"'
        )
    if _is_pair(kept):
        if profile.endpoint and profile.endpoint.rstrip("/") != endpoint:
            raise OSError(
                f"the keys of {profile} are for its own endpoint_url, and "
                f"{next(filter(_variable, ENDPOINTS))} names another server; unset that, or set "
                "its keys in the environment too"
            )
        return kept
    if any(all(map(_variable, names)) for names in PROVIDERS):
        return {}
    raise OSError(
        "there are no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or keep "
        "them in ~/.aws/credentials; for a public bucket, set AWS_SKIP_SIGNATURE=true"
    )


def _authority(profile: _Profile) -> dict[str, bytes]:
    """The certificates of a private authority, if some are named."""
    source = "AWS_CA_BUNDLE" if _variable("AWS_CA_BUNDLE") else f"ca_bundle in {profile}"
    if not (path := _variable("AWS_CA_BUNDLE") or profile.get("ca_bundle")):
        return {}
    try:
        certificates = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise OSError(f"{source} names {path}, which cannot be read: {error.strerror}") from None
    if b"-----BEGIN CERTIFICATE-----" not in certificates:
        raise OSError(f"{source} names {path}, which holds no certificate in PEM form")
    return {"root_certificate": certificates}


class _Profile:
    def __init__(self) -> None:
        chooser = next(filter(_variable, ("AWS_PROFILE", "AWS_DEFAULT_PROFILE")), "")
        self._name = _variable(chooser) if chooser else "default"
        config = _sections("AWS_CONFIG_FILE", "config")
        profiles = {
            name.removeprefix("profile "): values
            for name, values in config.items()
            if name == "default" or name.startswith("profile ")
        }
        for name, values in _sections("AWS_SHARED_CREDENTIALS_FILE", "credentials").items():
            profiles[name] = {**profiles.get(name, {}), **values}
        if self._name not in (*profiles, "default"):
            raise OSError(
                f"{chooser} names the profile {self._name!r}, which the AWS settings files lack"
                + suggestion(self._name, profiles)
            )
        self._values = profiles.get(self._name, {})
        services = self.get("services")
        if services and f"services {services}" not in config:
            raise OSError(f"{self} names the section [services {services}], which is not there")
        nested = (config.get(f"services {services}", {}).get("s3", ""), self.get("s3"))
        own = re.search(r"^\s*endpoint_url\s*=\s*(\S+)", "\n".join(nested), re.MULTILINE)
        self.endpoint = own[1] if own else self.get("endpoint_url")

    def get(self, key: str) -> str:
        return self._values.get(key, "")

    def __str__(self) -> str:
        return f"the AWS profile {self._name!r}"


def _sections(variable: str, file: str) -> dict[str, dict[str, str]]:
    path = Path(_variable(variable) or f"~/.aws/{file}").expanduser()
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read(path, encoding="utf-8-sig")
    except (configparser.Error, UnicodeError):
        raise OSError(f"{path} is not a valid AWS settings file") from None  # it quotes a line
    return {
        " ".join(word.strip("\"'") for word in name.split()): dict(parser[name])
        for name in parser.sections()
    }


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _is_true(text: str) -> bool:
    return text.lower() in ("1", "true", "yes", "on")


def _is_pair(keys: dict[str, str]) -> bool:
    return "access_key_id" in keys and "secret_access_key" in keys
