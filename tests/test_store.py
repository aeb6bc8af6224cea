"""The store, on SQLite and on PostgreSQL."""

import asyncio
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from limitbot.enforcement.edits import edit
from limitbot.enforcement.transfer import Snapshot, apply_snapshot
from limitbot.policy import published
from limitbot.policy.episodes import Episode
from limitbot.policy.errors import InvalidInput
from limitbot.policy.kinds import DEVICES, MAX_VALUE, ROOMS, SPACES
from limitbot.policy.rulebook import Subject
from limitbot.store import StoreError, open_store
from limitbot.store.audit import BOT, Actor
from limitbot.store.database import schema_version
from limitbot.store.lock import sole_owner
from limitbot.store.removals import Removal

ADMIN = Actor("@admin:x", "http")
ODD = "@o'); DROP TABLE audit;--$1:x"
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(params=["sqlite", "postgres"])
def location(request, tmp_path):
    return (
        tmp_path / "a b?.db"
        if request.param == "sqlite"
        else request.getfixturevalue("postgres").new_url()
    )


async def test_limits_are_stored_with_their_audit_entries_or_not_at_all(location):
    async with open_store(location) as store:
        async with edit(store, ADMIN) as editor:
            assert await editor.set(ODD, ROOMS, 1) is None
            assert await editor.set(ODD, ROOMS, MAX_VALUE) == 1
            await editor.exempt("@bot_*:x")
        for failure in (RuntimeError, asyncio.CancelledError):
            with pytest.raises(failure):
                async with edit(store, ADMIN) as editor:
                    await editor.unset(ODD, None)
                    raise failure
    async with open_store(location, read_only=True) as store:
        assert await store.limits.of(ODD) == {ROOMS: MAX_VALUE}
        assert (await store.limits.exemptions(), await store.limits.untold()) == (
            {"@bot_*:x"},
            {(ODD, ROOMS)},
        )
        assert [e.action for e in await store.audit.unposted(9)] == [
            "limit.set",
            "limit.set",
            "exempt.add",
        ]


async def test_the_audit_trail_takes_any_text_and_no_change(location):
    async with open_store(location) as store:
        await asyncio.gather(
            *(store.audit.add(BOT, "x", ODD, "\0\ud800😀", post=True) for _ in range(20))
        )
        for statement in ("DELETE FROM audit", "UPDATE audit SET actor='x'"):
            with pytest.raises(StoreError, match="append-only"):
                await store.db.execute(statement)
        entries = [entry async for entry in store.audit.everything()]
        assert {entry.detail for entry in entries} == {"\ufffd\ufffd😀"}
        assert await store.audit.unposted(99) == entries
        assert await store.audit.newest(ODD, entries[5].id, 2) == [entries[4], entries[3]]
        await store.audit.mark_posted(entries[1:])
        assert await store.audit.unposted(99) == entries[:1]


async def test_warnings_removals_and_the_inbox_round_trip(location):
    episode = Episode(ODD, "devices", "txn", ("A\0",), frozenset({"t"}), None, {"A\0": 5})
    removal, event = (
        Removal(ODD, "device.removed", "A\0", "😀", "why", 2**40),
        {"event_id": "$e", "origin_server_ts": 2**41},
    )
    async with open_store(location) as store:
        await store.warnings.put(episode)
        await store.warnings.update(replace(episode, deadline=2**41))
        assert await store.warnings.of(ODD) == [replace(episode, deadline=2**41)]
        assert await store.warnings.summary() == (1, 0, 2**41)
        await store.warnings.delete(episode)
        await store.warnings.update(episode)
        assert await store.warnings.open() == []
        await store.removals.add(removal)
        await store.removals.mark_done(removal)
        assert await store.removals.of(ODD) == [replace(removal, done=True)]
        await store.inbox.add([event, event], 5)
        await store.inbox.set_reply("$e", {"a": 1})
        assert [(each.event, each.reply) for each in await store.inbox.open(9)] == [
            (event, {"a": 1})
        ]
        await store.audit.add(Actor("@a:x", "chat", "$e"), "limit.set", ODD)
        assert (await store.inbox.overtaken(1, ODD), await store.inbox.overtaken(2**41, ODD)) == (
            True,
            False,
        )
        await store.inbox.close("$e")
        await store.inbox.add([event], 6)
        assert await store.inbox.open(9) == []


async def test_a_database_from_a_newer_release_is_refused_untouched(location):
    async with open_store(location) as store:
        await store.db.execute("UPDATE version SET version=99")
    before = location.read_bytes() if isinstance(location, Path) else None
    with pytest.raises(StoreError, match=r"newer limitbot \(schema 99"):
        async with open_store(location):
            pass
    assert before == (location.read_bytes() if before else None)


async def test_only_one_bot_holds_a_database(location):
    async with sole_owner(location):
        with pytest.raises(StoreError, match="already running"):
            async with sole_owner(location):
                pass
    async with sole_owner(location):
        assert await schema_version(location) == 0


async def test_the_database_of_release_0_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as db:
        db.executescript((FIXTURES / "database-v1.sql").read_text())
        entries = db.execute("SELECT COUNT(*) FROM audit").fetchone()[0]
    async with open_store(tmp_path / "old.db") as store:
        assert await store.limits.of("*") == {ROOMS: 50}
        assert await store.limits.of("@alice:localhost") == {DEVICES: 1, ROOMS: 1, SPACES: 0}
        assert await store.limits.exemptions() == {"@bot_*:localhost"}
        episodes = await store.warnings.of("@alice:localhost")
        assert [(each.kind, len(each.items), bool(each.deadline)) for each in episodes] == [
            ("devices", 1, True),
            ("rooms", 1, True),
        ]
        assert await store.state.get("paused") is True
        assert len([entry async for entry in store.audit.everything()]) == entries > 5


def test_the_published_limits_of_release_0_1_are_read():
    data = json.loads((FIXTURES / "published-v1.json").read_text())
    alice = "@alice:localhost"
    book = published.read_rulebook(
        data[published.SERVER_KEY], {alice: data[published.USER_PREFIX + alice]}
    )
    assert {kind: each.value for kind, each in book.effective(Subject(alice)).items()} == {
        ROOMS: 1,
        SPACES: 0,
        DEVICES: 1,
    }
    assert (book.effective(Subject("@bot_1:localhost")), book.cap, book.enforcing) == (
        {},
        30,
        False,
    )


async def test_a_malformed_url_does_not_show_its_password():
    with pytest.raises(StoreError, match="malformed") as caught:
        await schema_version("postgres://me:hunter2/x@127.0.0.1/db")
    assert "hunter2" not in str(caught.value)


async def test_the_exempt_list_has_a_limit(location, monkeypatch):
    monkeypatch.setattr("limitbot.enforcement.edits.MAX_EXEMPTIONS", 1)
    async with open_store(location) as store:
        with pytest.raises(InvalidInput, match="at most 1 exemptions"):
            await apply_snapshot(store, ADMIN, Snapshot(exempt=["@a:x", "@b:x"]), replace=False)
        assert await store.limits.exemptions() == frozenset()


async def test_the_lock_is_taken_again_after_postgresql_restarts(postgres):
    url = postgres.new_url()
    async with sole_owner(url) as keep:
        await asyncio.to_thread(postgres.control, "restart")
        async with sole_owner(url):
            with pytest.raises(StoreError, match="already running"):
                await keep()
