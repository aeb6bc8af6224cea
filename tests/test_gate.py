"""The gate, inside a real Synapse."""

import asyncio
import re
import sqlite3
import time
from contextlib import closing

import pytest

from limitbot.policy.kinds import DEVICES, ROOMS, SPACES
from limitbot.policy.published import GATE_PATH, SERVER_KEY, USER_PREFIX
from limitbot.sandbox.client import ApiError, User, until
from limitbot.sandbox.site import Site
from tests.world import LONG, REMOVED, SPACE, refusal, sql


async def successes(attempts):
    outcomes = await asyncio.gather(*attempts, return_exceptions=True)
    assert all(each.status == 403 for each in outcomes if isinstance(each, BaseException))
    return sum(not isinstance(each, BaseException) for each in outcomes)


async def publish(world, key, content):
    bot = world.site.bot_id
    await world.as_appservice().call("PUT", f"user/{bot}/account_data/{key}", content, user_id=bot)


async def test_joins_new_rooms_and_invites_are_refused_at_the_limit(gated):
    alice, bob = await gated.user(), await gated.user()
    first, second = await gated.new_rooms(2)
    await alice.join(first)
    bobs = await bob.create_room()
    await gated.start()
    await gated.say(f"!limit set {alice.id} rooms 1")
    for attempt in (alice.join(second), alice.create_room()):
        error = await refusal(attempt)
        assert (error.status, error.errcode) == (403, "M_FORBIDDEN")
        assert "limited to 1 room. Leave one" in error.error
    error = await refusal(bob.invite(bobs, alice.id))
    assert error.status == 403 and not any(char.isdigit() for char in error.error)
    await gated.notice(alice, "An invite to a room was declined for you")
    await alice.leave(first)
    await alice.join(second)
    assert await alice.rooms() == {second}
    assert "Gate: It is live" in await gated.say("!limit status")


async def test_a_typed_limit_refuses_only_rooms_of_that_type(gated):
    alice = await gated.user()
    (room,), (space,) = await gated.new_rooms(1), await gated.new_rooms(1, **SPACE)
    await alice.create_room(**SPACE)
    await gated.start()
    await gated.say("!limit set * spaces 1")
    assert "limited to 1 space" in (await refusal(alice.join(space))).error
    assert "limited to 1 space" in (await refusal(alice.create_room(**SPACE))).error
    await alice.join(room)
    await alice.create_room()
    assert len(await alice.rooms()) == 3


async def test_a_rename_and_a_nickname_work_over_the_limit(gated):
    alice = await gated.user()
    first, second = await gated.new_rooms(2, alice)
    await gated.start(**LONG)
    await gated.say(f"!limit set {alice.id} rooms 1")
    await alice.call("PUT", f"profile/{alice.id}/displayname", {"displayname": "Renamed"})

    async def called(room, name):
        member = await alice.call("GET", f"rooms/{room}/state/m.room.member/{alice.id}")
        return member["displayname"] == name

    await until(lambda: called(first, "Renamed"))
    await until(lambda: called(second, "Renamed"))
    await alice.call(
        "PUT",
        f"rooms/{first}/state/m.room.member/{alice.id}",
        {"membership": "join", "displayname": "Nick"},
    )
    assert await called(first, "Nick")


@pytest.mark.parametrize(
    ("unstable", "errcode"),
    [(False, "M_TOO_MANY_DEVICES"), (True, "ORG_MATRIX_MSC4342_M_TOO_MANY_DEVICES")],
)
async def test_a_login_at_the_limit_is_refused_unless_it_reuses_a_device(gated, unstable, errcode):
    alice = await gated.user()
    await gated.start(devices={"unstable_errcode": unstable})
    await gated.say("!limit set * devices 1")
    for fields in ({}, {"device_id": "NEW"}):
        error = await refusal(alice.login(**fields))
        assert (error.status, error.errcode) == (403, errcode)
    assert (await alice.login(device_id=alice.device_id)).device_id == alice.device_id
    await gated.say(f"!limit exempt {alice.id}")
    await alice.login()
    await gated.say(f"!limit unexempt {alice.id}")
    await refusal(alice.login())
    await gated.say("!limit pause")
    await alice.login()
    assert len(await gated.devices(alice.id)) == 3


async def test_replace_lets_the_login_in_even_without_device_events(own_world):
    async with own_world(device_events=False) as world:
        alice = await (await world.user()).use()
        await world.start(devices={"at_limit": "replace"})
        await world.say("!limit set * devices 1")
        await world.settle()
        fresh = await alice.login()
        await world.notice(alice, REMOVED)
        assert await world.devices(alice.id) == {fresh.device_id}
        assert not (await world.health())["device_events"]


async def test_parallel_logins_end_at_the_limit(gated):
    alice = await gated.user()
    await gated.start()
    await gated.say(f"!limit set {alice.id} devices 3")
    assert await successes(alice.login() for _ in range(20)) == 2
    assert len(await gated.devices(alice.id)) == 3


@pytest.mark.parametrize("how", ["join", "create"])
async def test_parallel_joins_and_creations_end_at_the_limit(gated, how):
    alice = await gated.user()
    rooms = await gated.new_rooms(20) if how == "join" else [None] * 20
    await gated.start()
    await gated.say(f"!limit set {alice.id} rooms 3")
    await gated.stop()
    assert await successes(alice.join(room) if room else alice.create_room() for room in rooms) == 3
    assert len(await alice.rooms()) == 3


async def test_a_failed_join_blocks_the_next_only_briefly_and_a_finished_one_not_at_all(gated):
    alice = await gated.user()
    (private,), public = await gated.new_rooms(1, preset="private_chat"), await gated.new_rooms(2)
    await gated.start()
    await gated.say(f"!limit set {alice.id} rooms 1")
    await gated.say(f"!limit set {alice.id} devices 2")
    for room in public:
        await alice.join(room)
        await alice.leave(room)
        await alice.leave(await alice.create_room())
        await (await alice.login()).call("POST", "logout")
    assert "limited" not in (await refusal(alice.join(private))).error

    async def joins():
        try:
            await alice.join(public[0])
        except ApiError as error:
            assert "try again in a few seconds" in error.error
            return False
        return True

    await until(joins)


async def test_refusals_reach_the_trail_merged_even_if_the_bot_was_down(gated):
    alice = await gated.user()
    await gated.start()
    await gated.say(f"!limit set {alice.id} devices 1")
    await gated.stop()
    began = time.monotonic()
    while time.monotonic() - began < 2.5:  # Across several of the gate's writes.
        await refusal(alice.login())
    await gated.start()
    await gated.audited("login.refused", alice.id)
    await gated.restart()
    (entry,) = gated.audit("login.refused", alice.id)
    assert entry["route"] == "gate" and "limit of 1 device" in entry["detail"]
    assert "Refused a login" in await gated.say(f"!limit get {alice.id}")


async def test_what_is_published_is_checked_at_start(gated):
    alice, bob = await gated.user(), await gated.user()
    await gated.start()
    await gated.say(f"!limit set {alice.id} devices 1")
    await gated.stop()
    await publish(gated, USER_PREFIX + alice.id, {"version": 1, "limits": {}})
    await publish(gated, USER_PREFIX + bob.id, {"version": 1, "limits": {DEVICES: 1}})
    await refusal(bob.login())
    await gated.start()
    await refusal(alice.login())
    await bob.login()


@pytest.mark.parametrize("entry", [{"version": 2}, {"version": 1, "limits": {DEVICES: "x"}}])
async def test_a_fault_in_the_gate_lets_the_request_through_and_is_logged(gated, entry):
    alice = await gated.user()
    await gated.start()
    await gated.say(f"!limit set {alice.id} devices 1")
    await gated.stop()
    before = gated.site.synapse.log.read_text().count("let through")
    await publish(gated, SERVER_KEY, entry)
    await alice.login()
    assert gated.site.synapse.log.read_text().count("let through") == before + 1
    await gated.start()
    await refusal(alice.login())


async def test_limits_outlast_a_restart_and_an_unknown_schema_opens_the_gate(own_world):
    async with own_world() as world:
        alice = await world.user()
        await world.start()
        await world.say(f"!limit set {alice.id} devices 1")
        await world.stop()
        await world.restart_synapse()
        await refusal(alice.login())
        await world.restart_synapse()
        # Synapse itself would not start on this schema, so it changes under a running one.
        sql(world.site.synapse.database, "UPDATE schema_compat_version SET compat_version=999")
        await alice.login()
        assert "UnknownSchema" in world.site.synapse.log.read_text()
        await world.start(**LONG)
        await world.posted("The gate lets everything through")
        await world.user()
        assert "2 users over it" in await world.say("!limit preview * devices 0")


async def test_the_census_counts_as_the_bot_does_and_is_for_admins_only(gated):
    alice, idle = await gated.user(), await gated.user()
    old = await alice.create_room(room_version="10")
    await alice.call("POST", f"rooms/{old}/upgrade", {"new_version": "12"})
    await alice.create_room(**SPACE)
    await alice.login()
    await gated.start()
    await gated.say(f"!limit set {alice.id} rooms 9")
    await gated.notice(alice, "at most 9")
    await alice.join(await gated.notices_room(alice.id))
    for kind, expected in ((ROOMS, (2, 0)), (SPACES, (1, 0)), (DEVICES, (2, 1))):
        page = await gated.admin.call("GET", f"{GATE_PATH}/census", type=kind)
        counts = {row[0]: row[1] for row in page["users"]}
        assert (counts[alice.id], counts[idle.id]) == expected
    assert "2 of 9 rooms" in await gated.say(f"!limit get {alice.id}")
    for path in ("census", "status"):
        assert (await refusal(alice.call("GET", f"{GATE_PATH}/{path}"))).status == 403
        assert (
            await refusal(User(gated.session, alice.url).call("GET", f"{GATE_PATH}/{path}"))
        ).status == 401


async def test_repeated_refusals_become_one_entry_with_their_count(own_world, tmp_path):
    site = Site(tmp_path / "site")
    site.synapse.config["modules"][0]["module"] = "hasty.LimitGate"
    site.synapse.log.with_name("hasty.py").write_text(
        "from limitbot.gate import LimitGate, journal\njournal.MERGE_SECONDS = 4"
    )
    async with own_world(site) as world:
        alice = await world.user()
        await world.start()
        await world.say(f"!limit set {alice.id} devices 1")
        await refusal(alice.login())
        await world.audited("login.refused")
        for _ in range(30):
            await refusal(alice.login())

        async def all_counted():
            details = [each["detail"] for each in world.audit("login.refused")]
            counts = [re.search(r"(\d+) times", detail) for detail in details]
            return sum(int(found[1]) if found else 1 for found in counts) == 31 and details

        assert len(await until(all_counted)) <= 3


async def test_a_restored_backup_puts_its_limits_back_in_the_gate(gated, tmp_path):
    alice, backup = await gated.user(), tmp_path / "backup.db"
    await gated.start()
    await gated.say(f"!limit set {alice.id} devices 1")
    with closing(sqlite3.connect(gated.database)) as live, closing(sqlite3.connect(backup)) as copy:
        live.backup(copy)
    await gated.say(f"!limit unset {alice.id}")
    await gated.stop()
    backup.replace(gated.database)
    await gated.start()
    await refusal(alice.login())
    assert "1 of 1 device" in await gated.say(f"!limit get {alice.id}")
