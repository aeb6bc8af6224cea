"""The User Admin API: uploads."""

from limitbot.homeserver.transport import ADMIN, Answer, Transport, path

_MEDIA = ADMIN + "/v1/users/{}/media"
_DELETE_AT_ONCE = 100


class Upload(Answer, frozen=True):
    media_id: str
    created_ts: int
    media_length: int | None = None
    media_type: str | None = None
    upload_name: str | None = None
    quarantined_by: str | None = None


class UploadPage(Answer, frozen=True):
    media: list[Upload]
    total: int


class _Deleted(Answer, frozen=True):
    total: int


class Media:
    def __init__(self, http: Transport) -> None:
        self._http = http

    async def page(
        self, user_id: str, start: int, size: int, order_by: str = "created_ts"
    ) -> UploadPage:
        query: dict[str, str | int] = {"from": start, "limit": size}
        query |= {"order_by": order_by, "dir": "b"}
        return await self._http.get(UploadPage, path(_MEDIA, user_id), query)

    async def delete_some(self, user_id: str) -> int:
        """Delete one page, and say how many files that was."""
        query = {"limit": _DELETE_AT_ONCE}
        target = path(_MEDIA, user_id)
        return (await self._http.call(_Deleted, "DELETE", target, query=query, patience=4)).total
