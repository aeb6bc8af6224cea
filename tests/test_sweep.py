"""Sweeps and previews over more users than fit on a page."""

import json
import sqlite3
from contextlib import closing

import pytest

from limitbot.sandbox.client import until
from tests.test_cli import limitbot
from tests.world import LONG


def name(number):
    return f"@a{number:05}:localhost"


async def seed(world, size, devices):
    """These sort before every other account, so their numbers are their places on the pages."""
    world.site.synapse.stop()
    with closing(sqlite3.connect(world.site.synapse.database)) as db, db:
        query = "INSERT INTO users (name, creation_ts, approved) VALUES (?, 1, 1)"
        db.executemany(query, [(name(n),) for n in range(size)])
        rows = [(name(n), f"D{d}") for n, count in devices.items() for d in range(count)]
        db.executemany("INSERT INTO devices (user_id, device_id, hidden) VALUES (?, ?, 0)", rows)
    await world.restart_synapse()


async def warned(world, numbers):
    async def enough():
        return len(world.audit("warning")) >= len(numbers)

    await until(enough)
    await world.idle()
    return sorted(each["target"] for each in world.audit("warning"))


@pytest.mark.parametrize(
    ("gate", "size", "edges"),
    [(True, 10_600, [0, 499, 500, 9_999, 10_000, 10_599]), (False, 250, [0, 99, 100, 249])],
)
async def test_nobody_is_missed_at_the_edge_of_a_page(own_world, monkeypatch, gate, size, edges):
    monkeypatch.setattr("limitbot.homeserver.accounts._PAGE", 100)
    async with own_world(gate=gate) as world:
        await seed(world, size, {1: 2, **dict.fromkeys(edges, 3)})
        await world.start(**LONG)
        assert f"Devices of {size:,} users" in await world.say("!limit report devices", 90)
        assert f"{len(edges)} users over it" in await world.say("!limit set * devices 2")
        await world.say("!limit confirm")
        assert await warned(world, edges) == [name(n) for n in edges]


async def test_many_limits_by_name_are_swept_through_the_census(own_world, tmp_path, monkeypatch):
    monkeypatch.setattr("limitbot.enforcement.sweep._FEW", 2)
    async with own_world() as world:
        await seed(world, 4, {0: 2, 1: 2, 2: 4, 3: 9})
        await world.start(**LONG)
        await world.stop()
        limits = {name(n): {"devices": value} for n, value in enumerate([1, 2, 3])}
        (file := tmp_path / "limits.yaml").write_text(json.dumps({"users": limits}))
        assert (await limitbot(world, "limits", "import", str(file)))[0] == 0
        await world.start()
        assert await warned(world, [0, 2]) == [name(0), name(2)]
