import socket
import traceback

import pytest

from thetasweep.pipeline.store.backend.aws_settings import settings

OWN, OTHER = "http://127.0.0.1:1", "http://127.0.0.1:2"
KEYS = "aws_access_key_id = a\naws_secret_access_key = b%\n"
GIVEN = {"ACCESS_KEY_ID": "c", "SECRET_ACCESS_KEY": "d"}


@pytest.fixture
def read(no_settings, tmp_path, monkeypatch):
    def with_these(config, credentials="", **variables):
        monkeypatch.delenv("AWS_ENDPOINT_URL")
        (tmp_path / "config").write_text(config)
        (tmp_path / "credentials").write_text(credentials)
        for name, value in variables.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        return settings()

    return with_these


def test_a_profile_gives_the_region_and_the_credentials(read):
    found = read("[profile lab]\nregion = north\n", f"[lab]\n{KEYS}", PROFILE="lab")
    expected = {"region": "north", "access_key_id": "a", "secret_access_key": "b%"}
    assert expected.items() <= found.items()


@pytest.mark.parametrize(
    "config",
    [
        f"endpoint_url = {OWN}/",
        f"s3 =\n  endpoint_url = {OWN}",
        f"services = lab\nendpoint_url = {OTHER}\n[services lab]\n"
        f"sts =\n  endpoint_url = {OTHER}\ns3 =\n  endpoint_url = {OWN}",
    ],
)
def test_a_profiles_keys_go_to_its_server(read, config):
    found = read(f"[default]\n{KEYS}{config}")
    assert (found["endpoint"], found["access_key_id"]) == (OWN, "a")


def test_the_environment_may_name_both_another_server_and_its_keys(read):
    found = read(f"[default]\n{KEYS}endpoint_url = {OWN}", ENDPOINT_URL=OTHER, **GIVEN)
    assert (found["endpoint"], found["access_key_id"]) == (OTHER, "c")


def test_keys_that_were_exported_from_a_role_are_used(read):
    assert read("[default]\nrole_arn = r", **GIVEN)["access_key_id"] == "c"


@pytest.mark.parametrize(
    ("config", "variables", "message"),
    [
        (f"{KEYS}endpoint_url = {OWN}", {"ENDPOINT_URL": OTHER}, "names another server"),
        (f"{KEYS}endpoint_url = {OWN}", GIVEN, "has other keys"),
        (KEYS, {"SESSION_TOKEN": "t"}, "AWS_SESSION_TOKEN is set, but AWS_ACCESS_KEY_ID"),
        (KEYS, {"ENDPOINT_URL_S3": "127.0.0.1:1"}, "AWS_ENDPOINT_URL_S3 must be https://"),
        (KEYS, {"ENDPOINT_URL": "http://127.0.0.1:99999"}, "AWS_ENDPOINT_URL must be https://"),
        (f"{KEYS}endpoint_url = http://a b", {}, "endpoint_url in the AWS profile 'default' must"),
        (f"{KEYS}services = lab", {}, r"\[services lab\], which is not there"),
        (KEYS, {"ENDPOINT_URL": OWN, "IGNORE_CONFIGURED_ENDPOINT_URLS": "true"}, "unset one"),
        (f"{KEYS}s3 = endpoint_url = {OWN}", {}, "must each have an indented line"),
        ("sso_session = work", {}, "through sso_session.*export-credentials"),
        (f"{KEYS}role_arn = r", {}, "through role_arn"),
        ("credential_process = helper", {}, "through credential_process"),
        (f"[profile physics]\n{KEYS}", {"PROFILE": "phisics"}, "did you mean 'physics'"),
        (KEYS, {"CA_BUNDLE": "absent.pem"}, "AWS_CA_BUNDLE names absent.pem, which cannot be read"),
        (f"{KEYS}ca_bundle = {__file__}", {}, "ca_bundle in .* holds no certificate"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(read, config, variables, message):
    with pytest.raises(OSError, match=message):
        read(f"[default]\n{config}", **variables)


def test_a_file_that_cannot_be_parsed_is_named_and_not_quoted(read):
    with pytest.raises(OSError, match="credentials is not a valid AWS settings file") as caught:
        read("", "aws_secret_access_key = hunter2")
    assert "hunter2" not in "".join(traceback.format_exception(caught.value, limit=0))


def test_an_empty_variable_does_not_hide_the_profiles_server(read, tmp_path, monkeypatch):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws" / "config").write_text(f"[default]\nendpoint_url = {OWN}")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert read("", f"[default]\n{KEYS}", CONFIG_FILE="")["endpoint"] == OWN


def test_a_search_that_finds_no_credentials_opens_no_socket(read, monkeypatch):
    monkeypatch.setattr(socket.socket, "__init__", lambda *a, **k: pytest.fail("a socket"))
    with pytest.raises(OSError, match="no S3 credentials"):
        read("")
