"""Reads the management room's timeline for commands that no transaction brought.

Synapse loses the events it has queued when it crashes, and strands a transaction that it makes
just as an appservice comes back up.
"""

import asyncio
import logging
import time

from limitbot.chat.events import is_well_formed, replied_to
from limitbot.chat.inbox import Inbox
from limitbot.chat.room import ManagementRoom, position_key
from limitbot.enforcement.engine import Engine
from limitbot.enforcement.timing import now
from limitbot.homeserver import HomeserverError
from limitbot.store import StoreError

log = logging.getLogger("limitbot")

# Older commands are passed over in silence, as after a restore there may be thousands.
_OLDEST = 3600 * 1000


async def catch_up(engine: Engine, room: ManagementRoom, inbox: Inbox) -> None:
    pace, read_at = engine.settings.pace, 0.0
    while True:
        await asyncio.sleep(pace.heartbeat)
        just_recovered = time.monotonic() - engine.watch.recovered_at < 10 * pace.heartbeat
        if (
            room.joined
            and room.id
            and (just_recovered or time.monotonic() - read_at > pace.checkup)
        ):
            try:
                while await _read_page(engine, room.id, inbox):
                    pass
                read_at = time.monotonic()
            except (HomeserverError, StoreError) as error:
                log.warning("Could not read the management room's timeline: %s", error)


async def _read_page(engine: Engine, room_id: str, inbox: Inbox) -> bool:
    """Whether there may be another."""
    state, bot = engine.store.state, engine.homeserver.bot
    if not (position := await state.get(position_key(room_id))):
        return False
    page = await bot.events_after(room_id, position)
    events = [event for event in page.chunk if is_well_formed(event)]
    answered = {replied_to(event) for event in events if event["sender"] == bot.id}
    oldest = now() - _OLDEST
    await inbox.accept(
        [e for e in events if e["event_id"] not in answered and e["origin_server_ts"] > oldest]
    )
    if not page.end or page.end == position:
        return False
    await state.put(position_key(room_id), page.end)
    return bool(page.chunk)
