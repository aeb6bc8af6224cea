"""Takes the management room's events from the transactions, and works through them in order."""

import asyncio
import logging
import time
from typing import Any

from cachetools import TTLCache

from limitbot.chat import runner
from limitbot.chat.confirmations import Confirmations
from limitbot.chat.context import Context, Reply, done
from limitbot.chat.events import Event, is_well_formed, read_ask
from limitbot.chat.responder import Responder
from limitbot.chat.room import ManagementRoom
from limitbot.checks.inspection import E2EE_FIX
from limitbot.enforcement.engine import Engine
from limitbot.enforcement.timing import Bell, now, stop
from limitbot.homeserver import Unavailable
from limitbot.store import StoreError
from limitbot.store.audit import Actor
from limitbot.store.inbox import Letter
from limitbot.text.markup import render, say

log = logging.getLogger("limitbot")

_ENCRYPTED = "m.room.encrypted"
_FIELDS = ("event_id", "sender", "type", "origin_server_ts", "content")
_MOST_SLOW_COMMANDS = 4
_KEEP_IDS_FOR = 7 * 24 * 3600 * 1000


class Inbox:
    def __init__(self, engine: Engine, room: ManagementRoom) -> None:
        self._engine = engine
        self._store = engine.store
        self._room = room
        self._bell = Bell()
        self._busy: dict[str, asyncio.Task[None]] = {}
        self._told_of_database: TTLCache[str, bool] = TTLCache(1000, 3600)
        self._told_of_e2ee: TTLCache[str, bool] = TTLCache(1000, 60)

    async def address(self) -> str | None:
        if not self._room.looked.is_set():
            try:
                await asyncio.wait_for(self._room.looked.wait(), 20)
            except asyncio.TimeoutError:
                raise Unavailable("the management room is not known yet") from None
        return self._room.id

    async def deliver(self, events: list[Event]) -> None:
        heard = []
        for event in filter(is_well_formed, events):
            self._room.observe(event)
            # The namespace delivers the room's events even after the bot was kicked from it.
            if self._room.joined:
                heard.append(event)
        await self.accept(heard)

    async def accept(self, events: list[Event]) -> None:
        letters = [
            {key: event[key] for key in _FIELDS} | {"room_id": self._room.id}
            for event in events
            if event["sender"] != self._engine.settings.bot_id
            and (event["type"] == _ENCRYPTED or read_ask(event))
        ]
        if not letters:
            return
        try:
            await self._store.inbox.add(letters, now())
        except StoreError as error:
            await self._report_database(letters[-1], error)
            raise
        self._bell.ring()

    async def _report_database(self, event: Event, error: StoreError) -> None:
        log.error("Can't write to the database: %s", error)
        if event["event_id"] not in self._told_of_database:
            self._told_of_database[event["event_id"]] = True
            await Responder(self._room, event, lambda: None).aside(
                say(
                    "**Error:** I can't write to my database ({}), so that is not done. If the "
                    "database works again within 10 minutes, I will run it and answer here.",
                    error,
                )
            )

    async def run(self) -> None:
        await self._room.looked.wait()
        tidied_at = float("-inf")
        try:
            while True:
                try:
                    if time.monotonic() - tidied_at > 3600:
                        await self._store.inbox.forget(now() - _KEEP_IDS_FOR)
                        tidied_at = time.monotonic()
                    await self._work()
                except StoreError as error:
                    log.error("Can't use the database: %s", error)
                    await asyncio.sleep(1)
        finally:
            await stop(self._busy.values())

    async def _work(self) -> None:
        busy = set(self._busy)  # From before the read, as a command may finish during it.
        letters = await self._store.inbox.open(len(busy) + 1)
        letter = next((each for each in letters if each.id not in busy), None)
        if not letter:
            await self._bell.sleep(None)
            return
        next_may_start = asyncio.Event()

        def slow() -> None:
            if len(self._busy) <= _MOST_SLOW_COMMANDS:
                next_may_start.set()

        def finished(_task: asyncio.Task[None]) -> None:
            del self._busy[letter.id]
            next_may_start.set()

        task = asyncio.create_task(self._handle(letter, Responder(self._room, letter.event, slow)))
        self._busy[letter.id] = task
        task.add_done_callback(finished)
        await next_may_start.wait()

    async def _handle(self, letter: Letter, responder: Responder) -> None:
        while True:
            try:
                try:
                    await self._answer(letter, responder)
                except StoreError:
                    raise
                except Exception:
                    log.exception("Dropped an event that could not be handled")
                await self._store.inbox.close(letter.id)
                return
            except StoreError as error:
                if not responder.answered:
                    await self._report_database(letter.event, error)
                await asyncio.sleep(1)

    async def _answer(self, letter: Letter, responder: Responder) -> None:
        stored: dict[str, Any] | None = letter.reply
        reply = None
        if responder.answered:
            return
        if not stored:
            if not (reply := await self._run(letter.event, responder)):
                return
            stored = {"content": responder.addressed(render(reply.blocks)), "asks": reply.asks}
            if not reply.secret:
                await self._store.inbox.set_reply(letter.id, stored)
        shown = await responder.answer(stored["content"], secret=bool(reply and reply.secret))
        if stored["asks"]:
            await Confirmations(self._store).prompted(letter.event["sender"], letter.id, shown)
        if reply and reply.chart:
            await responder.attach(reply.chart)

    async def _run(self, event: Event, responder: Responder) -> Reply | None:
        if event["type"] == _ENCRYPTED:
            opened = await self._decrypt(event)
            if not isinstance(opened, dict):
                return opened
            event = opened
        if not (asked := read_ask(event)):
            return None
        actor = Actor(event["sender"], "chat", event["event_id"])
        context = Context(
            self._engine,
            actor,
            event["origin_server_ts"],
            responder.progress,
            self._room.secrecy_problem,
        )
        return await runner.run(context, asked)

    async def _decrypt(self, event: Event) -> Event | Reply | None:
        if not self._room.encryption:
            if event["sender"] in self._told_of_e2ee:
                return None
            self._told_of_e2ee[event["sender"]] = True
            return done(say("I can't read encrypted messages, so none is run. {}", E2EE_FIX))
        opened = await self._room.encryption.decrypt(event)
        if isinstance(opened, dict):
            return opened
        return done(
            say(
                "I could not read that message, so if it was a command it was not run: {}. Send "
                "`/discardsession` (in Element), allow messages to unverified devices in this "
                "room, and send it again.",
                opened,
            )
        )
