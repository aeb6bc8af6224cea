"""`limitbot limits export` and `import`."""

import asyncio
import getpass
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from limitbot.app import homeserver_for
from limitbot.cli.common import config_option, existing_store
from limitbot.config import Config
from limitbot.enforcement.limits import NOTICES_USER, limitable_account
from limitbot.enforcement.timing import in_parallel
from limitbot.enforcement.transfer import Snapshot, apply_snapshot, take_snapshot
from limitbot.homeserver import HomeserverError
from limitbot.installation import dump_yaml
from limitbot.policy.errors import InvalidInput, did_you_mean
from limitbot.policy.kinds import check_value, parse_type
from limitbot.policy.rulebook import Rulebook
from limitbot.policy.users import local_pattern, local_user_id
from limitbot.store import open_store
from limitbot.store.audit import Actor
from limitbot.store.limits import SERVER
from limitbot.text.words import plural
from limitbot.yamlfile import YamlFile, read_yaml

_VERSION = 1
_KEYS = ("version", "server", "users", "exempt")


@contextmanager
def _at(file: YamlFile, *place: str | int) -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        raise file.error(place, f"{error} Nothing was imported.") from None


def _mapping(value: object) -> dict[Any, Any]:
    if value is not None and not isinstance(value, dict):
        raise InvalidInput("Expected lines of the form key: value below it.")
    return value or {}


def _limits(file: YamlFile, given: object, *place: str) -> dict[str, int]:
    with _at(file, *place):
        entries = _mapping(given)
    found: dict[str, int] = {}
    for key, value in entries.items():
        with _at(file, *place, str(key)):
            limit_type = parse_type(str(key), short_names=True)
            if limit_type in found:
                raise InvalidInput("That limit is given twice, under two names.")
            digits = isinstance(value, str) and value.strip().isdecimal() and len(value) < 30
            found[limit_type] = check_value(int(value) if digits else value)
    return found


def _read(file: YamlFile, domain: str) -> tuple[Snapshot, dict[str, str]]:
    """Also returns each user ID as the file spells it."""
    for key, value in file.data.items():
        with _at(file, str(key)):
            if key not in _KEYS:
                raise InvalidInput(f"There is no such key.{did_you_mean(str(key), _KEYS)}")
            if key == "version" and str(value) != str(_VERSION):
                raise InvalidInput(f"This release reads version {_VERSION}.")
    snapshot, spelt = Snapshot({SERVER: _limits(file, file.data.get("server"), "server")}), {}
    with _at(file, "users"):
        users = _mapping(file.data.get("users"))
    for key, given in users.items():
        with _at(file, "users", str(key)):
            if (user_id := local_user_id(str(key), domain)) in spelt:
                raise InvalidInput("That user is given twice.")
        spelt[user_id] = str(key)
        snapshot.limits[user_id] = _limits(file, given, "users", str(key))
    with _at(file, "exempt"):
        if not isinstance(patterns := file.data.get("exempt") or [], list):
            raise InvalidInput("Expected a list.")
    for index, pattern in enumerate(patterns):
        with _at(file, "exempt", index):
            snapshot.exempt.append(local_pattern(str(pattern), domain))
    return snapshot, spelt


async def _check_users(
    config: Config, book: Rulebook, file: YamlFile, spelt: dict[str, str], offline: bool
) -> None:
    async with homeserver_for(config) as homeserver:

        async def check(user_id: str) -> None:
            if not offline or book.never_limited(user_id):
                with _at(file, "users", spelt[user_id]):
                    await limitable_account(homeserver, book, user_id)

        try:
            await in_parallel(spelt, check)
        except HomeserverError as error:
            raise InvalidInput(
                f"Could not check that the users exist: {error}. Nothing was imported. "
                "--offline skips that check."
            ) from None


def _operator() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return f"uid {os.getuid()}"


async def _import(config: Config, path: Path, replace_all: bool, offline: bool) -> int:
    file = read_yaml(path)
    snapshot, spelt = _read(file, config.settings.domain)
    async with open_store(config.database) as store:
        book = replace(config.settings.base, notices_user=await store.state.get(NOTICES_USER))
        await _check_users(config, book, file, spelt, offline)
        return await apply_snapshot(store, Actor(_operator(), "cli"), snapshot, replace=replace_all)


async def _export(config: Config) -> str:
    async with await existing_store(config) as store:
        snapshot = await take_snapshot(store)
    server = snapshot.limits.pop(SERVER, {})
    return dump_yaml(
        dict(zip(_KEYS, (_VERSION, server, snapshot.limits, snapshot.exempt), strict=True))
    )


@click.group()
def limits() -> None:
    """Move limits and exemptions as YAML."""


@limits.command()
@config_option
def export(config_path: Path) -> None:
    """Print every limit and exemption that is stored."""
    click.echo(asyncio.run(_export(Config(config_path))), nl=False)


@limits.command("import")
@config_option
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--replace", "replace_all", is_flag=True, help="Also remove what the file lacks.")
@click.option("--offline", is_flag=True, help="Don't ask Synapse whether the users exist.")
def import_(config_path: Path, file: Path, replace_all: bool, offline: bool) -> None:
    """Add the limits and exemptions in FILE: all of them or, on any error, none."""
    changes = asyncio.run(_import(Config(config_path), file, replace_all, offline))
    click.echo(f"Made {plural(changes, 'change')}. A running bot follows within a few seconds.")
