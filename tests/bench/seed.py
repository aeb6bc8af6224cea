"""Builds the servers to measure: rooms through the API, and the crowd by SQL."""

import asyncio
import json
import random
import shutil
import sqlite3
import time
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass

import aiohttp

from limitbot.sandbox.client import User, register
from limitbot.sandbox.site import Site
from tests.world import World

# The share of users with at most so many devices. Those at 1 and from 5 up follow from the
# figures in MSC4342; the rest is filled in.
DEVICES = {
    1: 0.966,
    2: 0.984,
    3: 0.989,
    5: 0.99312,
    10: 0.99839,
    15: 0.99931,
    30: 0.99978,
    60: 0.9999,
    400: 1,
}


@dataclass
class Base:
    """A small real server, of which each benchmark gets a copy."""

    directory: object
    tokens: dict
    rooms: dict


def user_id(number):
    return f"@u{number:06}:localhost"


async def build_base(directory):
    facts = directory / "base.json"
    if not facts.exists():
        shutil.rmtree(directory, ignore_errors=True)
        site = Site(directory, gate=False)
        site.register_with(url=None)
        try:
            site.synapse.start()
            async with aiohttp.ClientSession() as session:
                people, rooms = {"admin": await site.admin(session)}, {}
                for name, count in (("few", 10), ("many", 1000), ("other", 1000), ("host", 110)):
                    people[name] = await register(session, site.synapse, name, "password")
                    rooms[name] = [await people[name].create_room() for _ in range(count)]
        finally:
            site.synapse.stop()
        facts.write_text(json.dumps([{name: each.token for name, each in people.items()}, rooms]))
    return Base(directory, *json.loads(facts.read_text()))


def add_members(db, pairs):
    rows = [(f"${user}{room}", room, user) for user, room in pairs]
    for statement in (
        "local_current_membership (event_id, room_id, user_id, membership) "
        "VALUES (?, ?, ?, 'join')",
        "current_state_events (event_id, room_id, state_key, membership, type) "
        "VALUES (?, ?, ?, 'join', 'm.room.member')",
        "room_memberships (event_id, room_id, user_id, sender, membership) "
        "VALUES (?1, ?2, ?3, ?3, 'join')",
    ):
        db.executemany(f"INSERT INTO {statement}", rows)


def add_crowd(database, base, size, crowded_rooms=()):
    rng, now = random.Random(size), int(time.time())
    lobbies, collected = base.rooms["host"][10:], base.rooms["many"] + base.rooms["other"]
    users, devices, members = [user_id(n) for n in range(size)], [], []
    for user in users:
        share, low = rng.random(), 0
        for high, within in DEVICES.items():
            if share <= within:
                break
            low = high
        for n in range(rng.randint(low + 1, high)):
            devices.append((user, f"D{n}", (now - rng.randrange(10**7)) * 1000))
        members += [
            (user, room) for room in rng.sample(lobbies, min(100, int(rng.paretovariate(1.2))))
        ]
    members += [(user, room) for user in rng.sample(users, 5) for room in collected]
    for room, count in crowded_rooms:
        members += [(user, room) for user in users[:count]]
    with closing(sqlite3.connect(database)) as db, db:
        db.executemany(
            "INSERT INTO users (name, creation_ts, approved) VALUES (?, ?, 1)",
            [(u, now) for u in users],
        )
        db.executemany(
            "INSERT INTO devices (user_id, device_id, last_seen, hidden) VALUES (?, ?, ?, 0)",
            devices,
        )
        add_members(db, members)


@asynccontextmanager
async def server(base, directory, crowd=0, crowded_rooms=(), prepare=None, **options):
    """A running copy of the base with a crowd of users, as a World whose bot is not started."""
    shutil.rmtree(directory, ignore_errors=True)
    site = Site(directory, **options)
    shutil.copy(base.directory / "synapse/homeserver.db", site.synapse.database)
    shutil.copy(base.directory / "synapse/signing.key", site.synapse.database.parent)
    if crowd:
        add_crowd(site.synapse.database, base, crowd, crowded_rooms)
    if prepare:
        prepare(site)
    try:
        await asyncio.to_thread(site.synapse.start)
        async with aiohttp.ClientSession() as session:
            people = {
                name: User(
                    session, site.synapse.url, f"@{name}:localhost", token, password="password"
                )
                for name, token in base.tokens.items()
            }
            world = World(site, session, people["admin"], directory)
            world.people = people
            yield world
    finally:
        site.stop()
        shutil.rmtree(directory)
