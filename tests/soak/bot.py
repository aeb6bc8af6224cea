"""The real bot with shorter time-outs and, to test the checker, with one safeguard taken out."""

import logging
import sys
from dataclasses import replace
from pathlib import Path
from uuid import uuid4

from limitbot.app import run_bot
from limitbot.chat.inbox import Inbox
from limitbot.cli.common import run_until_signal
from limitbot.config import Config
from limitbot.enforcement.ledger import Ledger
from limitbot.enforcement.settings import Pace


def without_grace(settings):
    return replace(settings, rooms_grace=0, devices_grace=0)


def without_protection(settings):
    return replace(settings, protected_rooms=())


def without_write_ahead(settings):
    async def forget(self, entries, _happened):
        await self._store.removals.delete(each for each in entries if not each.done)

    Ledger.settle = forget
    return settings


def without_deduplication(settings):
    accept, seen = Inbox.accept, set()

    async def as_new(self, events):
        repeats = [e | {"event_id": f"${uuid4()}"} for e in events if e["event_id"] in seen]
        seen.update(event["event_id"] for event in events)
        await accept(self, events + repeats)

    Inbox.accept = as_new
    return settings


SAFEGUARDS = {
    "grace": without_grace,
    "protection": without_protection,
    "write-ahead": without_write_ahead,
    "deduplication": without_deduplication,
}

if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    config = Config(Path(sys.argv[1]))
    pace = Pace(
        heartbeat=0.5, checkup_when_ill=1, first_retry=0.2, longest_retry=2, synapse_timeout=2
    )
    config.settings = replace(config.settings, pace=pace)
    for name in sys.argv[2:]:
        config.settings = SAFEGUARDS[name](config.settings)
    run_until_signal(run_bot(config))
