"""`config.yaml`: its keys, their defaults, and one clear line for each mistake."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_core import ErrorDetails

from limitbot.enforcement.settings import Settings
from limitbot.policy.errors import InvalidInput, did_you_mean, quoted
from limitbot.policy.kinds import MAX_DEVICE_CAP
from limitbot.policy.rulebook import Rulebook
from limitbot.policy.users import is_user_id, local_pattern
from limitbot.text.words import parse_duration
from limitbot.yamlfile import YamlFile, read_text, read_yaml

_SECRETS = (
    ("homeserver", "admin_token"),
    ("appservice", "as_token"),
    ("appservice", "hs_token"),
    ("database",),
)


def check_url(value: str) -> str:
    try:
        parts = urlsplit(value)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[\s?#@]", value) or not value.isascii():
        raise InvalidInput("expected a URL such as http://localhost:8008.")
    return value.rstrip("/")


def check_domain(value: str) -> str:
    if not re.fullmatch(r"(?:[A-Za-z0-9.-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?", value):
        raise InvalidInput("expected Synapse's server_name, such as example.org.")
    return value


def check_user_id(value: str) -> str:
    if not is_user_id(value):
        raise InvalidInput(f'{quoted(value)} is not a full user ID such as "@me:example.org".')
    return value


def _room(value: str) -> str:
    if not re.fullmatch(r"!\S+|#[^\s:]+:\S+", value):
        raise InvalidInput('expected "!roomid" or "#alias:example.org", in quotes.')
    return value


def _username(value: str) -> str:
    if not re.fullmatch(r"[a-z0-9._-]+", value):
        raise InvalidInput("expected a lower-case name such as limitbot, without @ or a server.")
    return value


def _token(value: SecretStr) -> SecretStr:
    if not re.fullmatch("[!-~]+", value.get_secret_value()) or value.get_secret_value() == "...":
        raise InvalidInput("this is not a token. limitbot init writes a config with fresh ones.")
    return value


def _database(value: SecretStr) -> SecretStr:
    if not re.fullmatch(r"sqlite:/*[^/].*|postgres(?:ql)?://.*", value.get_secret_value()):
        raise InvalidInput("expected sqlite:limitbot.db or postgres://user:password@host/name.")
    return value


def _number(value: object) -> object:
    if isinstance(value, bool):
        raise InvalidInput("expected a whole number, not true or false.")
    return value


def _cap(value: int) -> int:
    if not 0 <= value <= MAX_DEVICE_CAP:
        raise InvalidInput(f"MSC4342 allows 0 to {MAX_DEVICE_CAP}. Write null for no cap.")
    return value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


Url = Annotated[str, AfterValidator(check_url)]
Token = Annotated[SecretStr, AfterValidator(_token)]
RoomReference = Annotated[str, AfterValidator(_room)]
Duration = Annotated[int, BeforeValidator(lambda value: parse_duration(str(value)))]
Number = Annotated[int, BeforeValidator(_number)]


class _Section(BaseModel, extra="forbid", frozen=True, str_strip_whitespace=True):
    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        # Except for the cap, where null is a setting of its own, and for keys that are unknown.
        droppable = cls.model_fields.keys() - {"cap"}
        return {k: v for k, v in data.items() if v not in (None, "") or k not in droppable}


class HomeserverSection(_Section, frozen=True):
    address: Url
    domain: Annotated[str, AfterValidator(check_domain)]
    admin_token: Token | None = None


class AppserviceSection(_Section, frozen=True):
    address: Url | None = None
    hostname: str = "127.0.0.1"
    port: Annotated[Number, Field(ge=1, le=65535)] = 29330
    id: str = "limitbot"
    bot_username: Annotated[str, AfterValidator(_username)] = "limitbot"
    as_token: Token
    hs_token: Token
    device_events: bool = True


class RoomsSection(_Section, frozen=True):
    grace: Duration = parse_duration("24h")
    protected: Annotated[tuple[RoomReference, ...], BeforeValidator(_listed)] = ()


class DevicesSection(_Section, frozen=True):
    cap: Annotated[Number, AfterValidator(_cap)] | None = MAX_DEVICE_CAP
    grace: Duration = parse_duration("72h")
    at_limit: Annotated[
        Literal["refuse", "replace"], BeforeValidator(lambda value: str(value).strip().lower())
    ] = "refuse"
    unstable_errcode: bool = False


class ExemptSection(_Section, frozen=True):
    server_admins: bool = True
    users: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()


class _File(_Section, frozen=True):
    homeserver: HomeserverSection
    appservice: AppserviceSection
    database: Annotated[SecretStr, AfterValidator(_database)] = SecretStr("sqlite:limitbot.db")
    management_room: RoomReference | None = None
    admins: Annotated[
        list[Annotated[str, AfterValidator(check_user_id)]],
        BeforeValidator(_listed),
        Field(min_length=1),
    ]
    rooms: RoomsSection = RoomsSection()
    devices: DevicesSection = DevicesSection()
    exempt: ExemptSection = ExemptSection()
    sweep_interval: Duration = parse_duration("1h")
    dry_run: bool = False
    credential_commands: bool = False


def sender_username(bot_username: str) -> str:
    """The registration's own user. It has no account and can't sync, so the bot is another."""
    return f"{bot_username}_appservice"


class Config:
    """Raises InvalidInput, with the file, the line, the key and the fix."""

    def __init__(self, path: Path) -> None:
        file = read_yaml(path)
        for place in _SECRETS:
            _fetch_secret(file, place)
        try:
            values = _File.model_validate(file.data)
        except ValidationError as failure:
            # An unknown key first: it is often the misspelling of one that is reported missing.
            error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
            raise file.error(error["loc"], _explain(error)) from None
        self.path = path
        self.address = values.homeserver.address
        self.appservice = values.appservice
        self.as_token = values.appservice.as_token.get_secret_value()
        self.hs_token = values.appservice.hs_token.get_secret_value()
        token = values.homeserver.admin_token
        self.admin_token = token.get_secret_value() if token else None
        self.database = _location(values.database.get_secret_value(), path)
        self.settings = _settings(values, file)


def _fetch_secret(file: YamlFile, place: tuple[str, ...]) -> None:
    *parents, key = place
    section = file.data.get(parents[0]) if parents else file.data
    if not isinstance(section, dict):
        return
    named = section.pop(f"{key}_file", None)
    if from_environment := os.environ.get(f"LIMITBOT_{key.upper()}"):
        section[key] = from_environment.strip()
    elif named and section.get(key):
        raise file.error(place, f"give either this or {key}_file, not both.")
    elif named:
        try:
            section[key] = read_text(file.path.parent / str(named)).strip()
        except InvalidInput as error:
            raise file.error((*parents, f"{key}_file"), str(error)) from None
        if not section[key]:
            raise file.error((*parents, f"{key}_file"), "that file is empty.")


def _explain(error: ErrorDetails) -> str:
    kind = error["type"]
    if kind == "extra_forbidden":
        model: Any = _File
        for step in error["loc"][:-1]:
            model = model.model_fields[step].annotation
        hint = did_you_mean(str(error["loc"][-1]).lower(), model.model_fields)
        return f"there is no such key.{hint or f' The keys here are {_keys(model)}.'}"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    known = {
        "missing": "this is required. config.sample.yaml shows it.",
        "too_short": "list at least one.",
        "model_type": "expected a section, with its keys indented below it.",
        "string_type": "expected text. Put it in quotes.",
        "bool": "expected true or false.",
        "int": "expected a whole number.",
        "list": "expected a list in [brackets].",
        "tuple": "expected a list in [brackets].",
    }
    return known.get(kind) or known.get(kind.split("_")[0]) or f"{error['msg']}."


def _keys(model: type[BaseModel]) -> str:
    return ", ".join(model.model_fields)


def _location(database: str, config_path: Path) -> Path | str:
    if not database.startswith("sqlite:"):
        return database
    return (config_path.parent / database.removeprefix("sqlite:").removeprefix("//")).resolve()


def _settings(values: _File, file: YamlFile) -> Settings:
    domain, appservice = values.homeserver.domain, values.appservice
    bot_id = f"@{appservice.bot_username}:{domain}"
    sender_id = f"@{sender_username(appservice.bot_username)}:{domain}"
    exempt = set()
    for index, pattern in enumerate(values.exempt.users):
        try:
            exempt.add(local_pattern(pattern, domain))
        except InvalidInput as error:
            raise file.error(("exempt", "users", index), str(error)) from None
    return Settings(
        domain=domain,
        bot_id=bot_id,
        sender_id=sender_id,
        appservice_id=appservice.id,
        admins=frozenset(values.admins),
        management_room=values.management_room,
        protected_rooms=values.rooms.protected,
        base=Rulebook(
            cap=values.devices.cap,
            exempt=frozenset(exempt),
            exempt_admins=values.exempt.server_admins,
            own_accounts=frozenset({bot_id, sender_id}),
            replace_devices=values.devices.at_limit == "replace",
            unstable_errcode=values.devices.unstable_errcode,
            enforcing=not values.dry_run,
        ),
        rooms_grace=values.rooms.grace,
        devices_grace=values.devices.grace,
        sweep_interval=values.sweep_interval,
        device_events=appservice.device_events,
        credential_commands=values.credential_commands,
    )
