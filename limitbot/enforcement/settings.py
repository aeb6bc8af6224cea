"""What the layers below the wiring know of the configuration."""

from dataclasses import dataclass, field

from limitbot.policy.rulebook import Rulebook


@dataclass(frozen=True)
class Pace:
    """How often the bot does things, in seconds."""

    heartbeat: float = 3
    checkup: float = 60
    checkup_when_ill: float = 10
    store_poll: float = 2
    between_notices: float = 0.2
    between_logouts: float = 0.5
    first_retry: float = 1
    longest_retry: float = 300
    synapse_timeout: float = 30


@dataclass(frozen=True)
class Settings:
    domain: str
    bot_id: str
    sender_id: str
    appservice_id: str
    admins: frozenset[str]
    management_room: str | None
    protected_rooms: tuple[str, ...]
    base: Rulebook
    """The part of the rules that the config file fixes."""
    rooms_grace: int
    devices_grace: int
    sweep_interval: int
    device_events: bool
    credential_commands: bool
    pace: Pace = field(default_factory=Pace)

    @property
    def dry_run(self) -> bool:
        return not self.base.enforcing
