"""Which devices count, and which go first."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Device:
    id: str
    name: str | None = None
    last_seen: int | None = None
    dehydrated: bool = False
    # The device behind the bot's own admin token. It counts, but is never logged out.
    protected: bool = False
    # Set while a device that was never seen in use has only just appeared.
    appeared_at: int | None = None

    @property
    def active_at(self) -> int:
        return self.last_seen or self.appeared_at or 0


def counted(devices: Iterable[Device]) -> list[Device]:
    return [device for device in devices if not device.dehydrated]


def removal_order(devices: Iterable[Device]) -> list[Device]:
    removable = (device for device in counted(devices) if not device.protected)
    return sorted(removable, key=lambda device: (device.active_at, device.id))


def excess_devices(devices: Sequence[Device], limit: int) -> list[Device]:
    return removal_order(devices)[: max(0, len(counted(devices)) - limit)]


def stale_devices(devices: Sequence[Device], idle_since: int, keep: int) -> list[Device]:
    """Devices unused since `idle_since`, as far as the user is left with `keep`."""
    return [device for device in excess_devices(devices, keep) if device.active_at < idle_since]


def login_fits(device_count: int, limit: int) -> bool:
    """Whether a login that adds a device stays within the limit."""
    return device_count < limit
