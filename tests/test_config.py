"""config.yaml as people save it, and `limitbot init`."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from limitbot.cli import main
from limitbot.config import Config
from limitbot.policy.errors import InvalidInput
from limitbot.yamlfile import read_yaml

INIT = [
    "init",
    "--server-name",
    "example.org",
    "--homeserver",
    "http://localhost:8008/",
    "--admin",
    "@me:example.org",
]


@pytest.fixture
def path(tmp_path):
    assert CliRunner().invoke(main, [*INIT, "--dir", str(tmp_path)]).exit_code == 0
    return tmp_path / "config.yaml"


def changed(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
    return text[: text.index(old)].count("\n") + 1


def test_init_writes_private_files_that_agree_and_never_overwrites(path):
    files = sorted(path.parent.iterdir())
    assert [(f.name, f.stat().st_mode & 0o777) for f in files] == [
        (name, 0o600) for name in ("config.yaml", "registration.yaml", "synapse.yaml")
    ]
    config, registration = Config(path), read_yaml(files[1]).data
    assert (config.as_token, config.hs_token) == (
        registration["as_token"],
        registration["hs_token"],
    )
    assert (
        len({config.as_token, config.hs_token}) == 2
        and config.database == path.parent / "limitbot.db"
    )
    settings = config.settings
    assert (settings.base.cap, settings.rooms_grace, settings.devices_grace) == (
        30,
        86_400_000,
        259_200_000,
    )
    path.unlink()
    again = CliRunner().invoke(main, [*INIT, "--dir", str(path.parent)])
    assert again.exit_code == 1 and "registration.yaml: File exists" in again.output
    assert not path.exists() and read_yaml(files[1]).data == registration


@pytest.mark.parametrize(
    ("option", "value"),
    [("--admin", "me"), ("--homeserver", "localhost"), ("--server-name", "https://x")],
)
def test_init_names_a_wrong_option(tmp_path, option, value):
    result = CliRunner().invoke(main, [*INIT, option, value, "--dir", str(tmp_path)])
    assert result.exit_code == 1 and option in result.output and not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_unicode_encoding_and_line_ending_reads_the_same(path, encoding, newline):
    clean = vars(Config(path))
    path.write_bytes(path.read_text().replace("\n", newline).encode(encoding))
    assert vars(Config(path)) == clean


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("grace: 24h", "grace: 24H"),
        ("grace: 24h", "grace: 1 d"),
        ("cap: 30", 'cap: "30"'),
        ("port: 29330", "port: '29330'"),
        ("address: http://localhost:8008", "address: http://localhost:8008/"),
        (
            '  server_admins: true\n  # User IDs, or globs such as "@bot_*:example.org".\n'
            "  users: []",
            "",
        ),
        ("protected: []", "protected:"),
        ("dry_run: false", "dry_run: no"),
        ("at_limit: refuse", "at_limit: Refuse"),
        ("management_room:", "management_room: # none yet: the bot makes one"),
        ('["@me:example.org"]', '"@me:example.org"'),
    ],
)
def test_another_spelling_reads_the_same(path, old, new):
    clean = vars(Config(path))
    changed(path, old, new)
    assert vars(Config(path)) == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('["@me:example.org"]', "[@me:example.org]", "starts with @ needs straight quotes"),
        ('["@me:example.org"]', "[“@me:example.org”]", "curly quotes"),
        ('["@me:example.org"]', '["me"]', "admins: “me” is not a full user ID"),
        ("management_room:", "management_room: !abc:example.org", "starts with ! needs"),
        ("management_room:", "management_room: !Yh3xQw", "starts with ! needs"),
        ("management_room:", "management_room: #ops:example.org", "as a comment"),
        ("protected: []", "protected: [#ops:example.org]", "as a comment"),
        ("protected: []", "protected: [!abc:example.org]", "starts with ! needs"),
        ("users: []", "users: [*bot]", "starts with * needs"),
        (
            "users: []",
            'users: ["@x:elsewhere.org"]',
            "exempt.users: @x:elsewhere.org is on another",
        ),
        ("grace: 24h", "grace: 24", "rooms.grace: 24 is ambiguous"),
        ("grace: 24h", "grace: -1h", "not a duration"),
        ("grace: 24h", "graec: 24h", "rooms.graec: there is no such key. Did you mean grace?"),
        ("cap: 30", "cap: 31", "devices.cap: MSC4342 allows 0 to 30"),
        ("cap: 30", "cap: false", "whole number"),
        ("at_limit: refuse", "at_limit: deny", "'refuse' or 'replace'"),
        ("dry_run: false", "dry_run: maybe", "true or false"),
        ("dry_run: false", "admins: []", "given twice"),
        ("  port: 29330", "\tport: 29330", "tab"),
        ("sqlite:limitbot.db", "mysql://me:hunter2@host", "database: expected sqlite:"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_cause(path, old, new, cause):
    line = changed(path, old, new)
    result = CliRunner().invoke(main, ["run", "-c", str(path)])
    assert (result.exit_code, result.output.count("\n")) == (1, 1)
    assert f"line {line}: " in result.output and cause in result.output
    assert "hunter2" not in result.output


def test_zero_needs_no_unit_and_null_lifts_the_cap(path):
    changed(path, "grace: 24h", "grace: 0")
    changed(path, "cap: 30", "cap: null")
    assert (Config(path).settings.rooms_grace, Config(path).settings.base.cap) == (0, None)


def test_secrets_can_come_from_a_file_or_the_environment(path, monkeypatch):
    path.write_text(re.sub(r"\n  as_token: .*", "\n  as_token_file: token.txt", path.read_text()))
    with pytest.raises(InvalidInput, match=r"appservice\.as_token_file: .*token\.txt: can't read"):
        Config(path)
    (path.parent / "token.txt").write_text("from-file\n")
    monkeypatch.setenv("LIMITBOT_ADMIN_TOKEN", "from-environment")
    assert (Config(path).as_token, Config(path).admin_token) == ("from-file", "from-environment")


def test_the_sample_itself_does_not_run():
    with pytest.raises(InvalidInput, match="this is not a token"):
        Config(Path(__file__).parent.parent / "config.sample.yaml")
