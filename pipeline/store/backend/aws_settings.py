"""Which S3 server and credentials to use, from the environment and the user's AWS profile.

botocore reads the profile. Its search for credentials is not used: that pairs any keys with any
server, and ends by asking a cloud machine's metadata address. Here a setting is either followed or
refused by name, because ignoring one could send keys to the wrong server.
"""

import os
import re
from pathlib import Path
from typing import Any

from botocore.exceptions import ConfigParseError
from botocore.session import Session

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
_HOST = r"([A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?"
_TRUE = ("1", "true", "yes", "on")


def settings() -> dict[str, Any]:
    """The arguments of obstore's S3Store. Raises OSError if the settings are unusable."""
    title, profile = _profile()
    endpoint = _variable(*ENDPOINTS) or profile["endpoint_url"]
    source = next(filter(_variable, ENDPOINTS), f"endpoint_url in {title}")
    ignore = "ignore_configured_endpoint_urls"
    if (
        endpoint
        and (_variable(f"AWS_{ignore.upper()}") or profile.get(ignore, "")).lower() in _TRUE
    ):
        raise OSError(f"{source} is set, and so is {ignore}; unset one of them")
    found = re.fullmatch(rf"https?://{_HOST}(/[A-Za-z0-9_./%~-]*)?", endpoint)
    if endpoint and (not found or int(found[2] or 0) > 65535):
        raise OSError(f"{source} must be https://HOST or http://HOST, with a :PORT if need be")
    region = _variable("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region")
    place = {"endpoint": endpoint.rstrip("/"), "region": region}
    options = {"allow_http": endpoint.startswith("http://"), **_certificates(title, profile)}
    given = {name: value for name, value in place.items() if value}
    return {**given, **_credentials(title, profile), "client_options": options}


def _profile() -> tuple[str, dict[str, Any]]:
    """The profile's title for messages, and its settings, in which `endpoint_url` is S3's."""
    variable = next(filter(_variable, ("AWS_PROFILE", "AWS_DEFAULT_PROFILE")), "AWS_PROFILE")
    name, session = _variable(variable) or "default", Session()
    # botocore would take an empty variable for a file's name, and so miss the profile's server.
    session.set_config_variable("config_file", _variable("AWS_CONFIG_FILE") or "~/.aws/config")
    try:
        config = session.full_config
    except ConfigParseError as error:  # its cause may quote a key
        raise OSError(f"{error.kwargs['path']} is not a valid AWS settings file") from None
    if name not in (*config["profiles"], "default"):
        raise OSError(
            f"{variable} names the profile {name!r}, which the AWS settings files lack"
            + suggestion(name, config["profiles"])
        )
    title, profile = f"the AWS profile {name!r}", config["profiles"].get(name, {})
    section, services = profile.get("services"), config.get("services", {})
    if section and section not in services:
        raise OSError(f"{title} names the section [services {section}], which is not there")
    tables = (services.get(section, {}).get("s3"), profile.get("s3"), profile)
    if not all(isinstance(table, dict) for table in tables if table):
        raise OSError(f"the settings under s3 in {title} must each have an indented line")
    endpoints = (table.get("endpoint_url") for table in tables if table)
    return title, {**profile, "endpoint_url": next(filter(None, endpoints), "")}


def _credentials(title: str, profile: dict[str, Any]) -> dict[str, Any]:
    """Finding none is an error, because obstore would then ask the metadata address."""
    if _variable("AWS_SKIP_SIGNATURE").lower() in _TRUE:
        return {"skip_signature": True}
    given = {key: value for key in KEYS if (value := _variable(f"AWS_{key.upper()}"))}
    saved = {key: profile[f"aws_{key}"] for key in KEYS if profile.get(f"aws_{key}")}
    has_saved = all(key in saved for key in KEYS[:2])
    own_server, given_server = profile["endpoint_url"], _variable(*ENDPOINTS)
    if given:
        if absent := [key for key in KEYS[:2] if key not in given]:
            raise OSError(
                f"there are no S3 credentials: AWS_{next(iter(given)).upper()} is set, but "
                f"AWS_{absent[0].upper()} is not"
            )
        has_others = has_saved and saved["access_key_id"] != given["access_key_id"]
        if has_others and own_server and not given_server:
            raise OSError(
                f"the keys are from the environment, but the server is that of {title}, which "
                "has other keys; set AWS_ENDPOINT_URL too, or unset AWS_ACCESS_KEY_ID"
            )
        return given
    if indirect := next(filter(profile.get, INDIRECT), None):
        raise OSError(
            f"{title} gets its keys through {indirect}, which thetasweep cannot follow; put them "
            'in the environment with: eval "$(aws configure export-credentials --format env)"'
        )
    if has_saved:
        if own_server and given_server and own_server.rstrip("/") != given_server.rstrip("/"):
            raise OSError(
                f"the keys of {title} are for its own endpoint_url, and "
                f"{next(filter(_variable, ENDPOINTS))} names another server; unset that, or set "
                "its keys in the environment too"
            )
        return saved
    if any(all(map(_variable, names)) for names in PROVIDERS):
        return {}
    raise OSError(
        "there are no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or keep "
        "them in ~/.aws/credentials; for a public bucket, set AWS_SKIP_SIGNATURE=true"
    )


def _certificates(title: str, profile: dict[str, Any]) -> dict[str, bytes]:
    """The certificates of a private authority, if some are named."""
    source = "AWS_CA_BUNDLE" if _variable("AWS_CA_BUNDLE") else f"ca_bundle in {title}"
    if not (path := _variable("AWS_CA_BUNDLE") or profile.get("ca_bundle")):
        return {}
    try:
        certificates = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise OSError(f"{source} names {path}, which cannot be read: {error.strerror}") from None
    if b"-----BEGIN CERTIFICATE-----" not in certificates:
        raise OSError(f"{source} names {path}, which holds no certificate in PEM form")
    return {"root_certificate": certificates}


def _variable(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")
