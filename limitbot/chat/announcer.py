"""Posts removals, problems and changes made elsewhere in the management room."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence

from limitbot.chat.room import ManagementRoom
from limitbot.enforcement.engine import Engine
from limitbot.homeserver import HomeserverError
from limitbot.store import StoreError
from limitbot.store.audit import Entry
from limitbot.store.limits import SERVER
from limitbot.text.markup import Block, Bullets, Line, joined, render, say, text, with_names

log = logging.getLogger("limitbot")

_LISTED = 10
_PER_DIGEST = 2000
_ROUTES = {"http": "through the HTTP API", "cli": "from the command line"}
_KINDS = {
    "join.undone": "joins undone",
    "invite.declined": "invites declined",
    "knock.withdrawn": "knocks withdrawn",
    "room.removed": "rooms left",
    "device.removed": "devices logged out",
    "not_enforced": "not enforced",
}


def _line(entry: Entry) -> Line:
    whom = text("Server-wide") if entry.target == SERVER else say("`{}`", entry.target)
    line = say("{}: {}", whom, with_names(entry.detail))
    if entry.action == "not_enforced":
        return say("Not enforced. {}", line)
    if entry.route in _ROUTES:
        return line + say(" By `{}`, {}.", entry.actor, _ROUTES[entry.route])
    return line


def digest(entries: Sequence[Entry]) -> list[Block]:
    blocks: list[Block] = [
        say("**Problem:** {}", entry.detail) if entry.action == "problem" else text(entry.detail)
        for entry in [each for each in entries if not each.target][-_LISTED:]
    ]
    acts = [entry for entry in entries if entry.target]
    if len(acts) <= 1:
        return [*blocks, *map(_line, acts)]
    if len(acts) > _LISTED:
        kinds = Counter(_KINDS.get(entry.action, "changes") for entry in acts)
        counts = joined(say("{} {}", f"{count:,}", kind) for kind, count in kinds.most_common())
        blocks.append(say("**Digest:** {}. `!limit log` has them all.", counts))
    return [*blocks, Bullets([_line(each) for each in acts[:_LISTED]], len(acts[_LISTED:]))]


async def announce(engine: Engine, room: ManagementRoom) -> None:
    pace, audit = engine.settings.pace, engine.store.audit
    pause = pace.heartbeat / 3
    while True:
        await engine.news.sleep(pace.checkup)
        await asyncio.sleep(pause)  # What happens in the meantime goes in the same message.
        try:
            entries = await audit.unposted(_PER_DIGEST) if room.joined else []
            if entries:
                key = f"digest {entries[0].id} {entries[-1].id} {entries[-1].at}"
                await room.send(render(digest(entries)), key)
                await audit.mark_posted(entries)
                engine.news.ring()
            # The busier the bot is, the rarer its digests.
            pause = min(pause * 2, pace.checkup) if len(entries) > _LISTED else pace.heartbeat / 3
        except (HomeserverError, StoreError) as error:
            log.warning("Could not post in the management room: %s", error)
            pause = pace.heartbeat
            engine.news.ring()
