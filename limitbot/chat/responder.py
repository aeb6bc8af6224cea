"""Answers one event: as a reply, in its thread, and by an edit if progress was shown first."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from limitbot.chat.context import Chart
from limitbot.chat.events import Event, relation
from limitbot.chat.room import ManagementRoom
from limitbot.homeserver import HomeserverError, Refused, Unavailable
from limitbot.text.markup import Line, render, say, shorten

log = logging.getLogger("limitbot")

PROGRESS_SECONDS = 2.0
_ENCRYPTION_ATTEMPTS = 5


class Responder:
    def __init__(self, room: ManagementRoom, event: Event, on_slow: Callable[[], None]) -> None:
        self._room = room
        self._event = event
        self._on_slow = on_slow
        self._shown_at = time.monotonic()
        self._progress_id: str | None = None
        self.answered = False

    def _as_reply(self, content: dict[str, Any]) -> dict[str, Any]:
        # Clients can't show a reaction as the message that is replied to.
        to = relation(self._event, "m.annotation") or self._event["event_id"]
        relates_to: dict[str, Any] = {"m.in_reply_to": {"event_id": to}}
        if root := relation(self._event, "m.thread"):
            relates_to |= {"rel_type": "m.thread", "event_id": root, "is_falling_back": False}
        return content | {"m.relates_to": relates_to}

    def addressed(self, content: dict[str, Any]) -> dict[str, Any]:
        if not self._progress_id:
            return self._as_reply(content)
        return {
            "msgtype": "m.notice",
            # Short, or the event would hold the whole answer twice.
            "body": f"* {shorten(content['body'], 300)}",
            "m.mentions": {},
            "m.new_content": content,
            "m.relates_to": {"rel_type": "m.replace", "event_id": self._progress_id},
        }

    async def progress(self, line: Line) -> None:
        if time.monotonic() - self._shown_at < PROGRESS_SECONDS:
            return
        self._on_slow()
        with suppress(HomeserverError):
            key = f"progress {self._event['event_id']} {time.time_ns()}"
            event_id = await self._room.send(self.addressed(render([line])), key)
            self._progress_id = self._progress_id or event_id
        self._shown_at = time.monotonic()

    async def aside(self, line: Line) -> None:
        """Not encrypted, because encrypting needs the database that this may be about."""
        with suppress(HomeserverError):
            key = f"aside {self._event['event_id']}"
            await self._room.send(self._as_reply(render([line])), key, clear=True)

    async def answer(self, content: dict[str, Any], *, secret: bool = False) -> str | None:
        """Tries until Synapse takes it. Returns the ID of the message that people see."""
        attempts = 0
        while True:
            attempts += 1
            try:
                sent = await self._room.send(content, self._event["event_id"], secret=secret)
            except Refused as error:
                log.error("Could not answer in the management room: %s", error)
                return None
            except Unavailable as error:
                log.warning("Could not answer in the management room yet: %s", error)
                if attempts == _ENCRYPTION_ATTEMPTS and self._room.encrypted:
                    await self.aside(say("My answer is delayed: {}.", error))
                await asyncio.sleep(min(attempts, 10) / 2)
            else:
                self.answered = True
                return relation({"content": content}, "m.replace") or sent

    async def attach(self, chart: Chart) -> None:
        try:
            content = self._as_reply(await self._room.upload(chart))
            await self._room.send(content, f"chart {self._event['event_id']}")
        except HomeserverError as error:
            await self.aside(say("The chart could not be posted: {}.", error))
