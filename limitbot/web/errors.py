"""Standard Matrix errors, and bodies of a bounded size."""

from typing import Any

from aiohttp import web


class MatrixError(Exception):
    def __init__(self, status: int, errcode: str, error: str, **extra: Any) -> None:
        super().__init__(error)
        self.status = status
        self.body = {"errcode": errcode, "error": error, **extra}

    def response(self) -> web.Response:
        return web.json_response(self.body, status=self.status)


def bearer_token(request: web.Request) -> str | None:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token if scheme.lower() == "bearer" and token else request.query.get("access_token")


async def read_body(request: web.Request, most: int) -> bytes:
    too_large = MatrixError(413, "M_TOO_LARGE", f"The body may have at most {most:,} bytes.")
    if (request.content_length or 0) > most:
        raise too_large
    chunks, size = [], 0
    async for chunk in request.content.iter_any():
        size += len(chunk)
        if size > most:
            raise too_large
        chunks.append(chunk)
    return b"".join(chunks)
