"""The User Admin API: devices."""

from collections.abc import Sequence

from limitbot.homeserver.transport import ADMIN, Answer, Transport, path
from limitbot.policy.devices import Device

_DEVICES = ADMIN + "/v2/users/{}/devices"


class DeviceDetails(Answer, frozen=True):
    device_id: str
    last_seen_ts: int | None
    display_name: str | None = None
    last_seen_ip: str | None = None
    dehydrated: bool = False


class _Devices(Answer, frozen=True):
    devices: list[DeviceDetails]


class Devices:
    def __init__(self, http: Transport) -> None:
        self._http = http
        # The user and device behind the admin token, once known.
        self.own: tuple[str, str | None] | None = None

    async def of(self, user_id: str) -> list[Device]:
        found = await self._http.find(_Devices, path(_DEVICES, user_id))
        return [
            Device(
                each.device_id,
                each.display_name,
                each.last_seen_ts,
                each.dehydrated,
                protected=(user_id, each.device_id) == self.own,
            )
            for each in (found.devices if found else ())
        ]

    async def details(self, user_id: str, device_id: str) -> DeviceDetails | None:
        return await self._http.find(DeviceDetails, path(_DEVICES + "/{}", user_id, device_id))

    async def create(self, user_id: str, device_id: str) -> None:
        body = {"device_id": device_id}
        await self._http.call(Answer, "POST", path(_DEVICES, user_id), body, repeatable=True)

    async def rename(self, user_id: str, device_id: str, name: str) -> None:
        target = path(_DEVICES + "/{}", user_id, device_id)
        await self._http.call(Answer, "PUT", target, {"display_name": name}, repeatable=True)

    async def delete(self, user_id: str, device_ids: Sequence[str]) -> None:
        target = path(ADMIN + "/v2/users/{}/delete_devices", user_id)
        await self._http.call(Answer, "POST", target, {"devices": list(device_ids)})
