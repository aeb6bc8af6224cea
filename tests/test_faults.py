"""Outages, bad answers and crashes."""

import asyncio
import json
import resource
import sqlite3
import time
from contextlib import closing
from dataclasses import replace

import pytest

from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.sandbox.client import until
from limitbot.sandbox.site import Site
from tests import proxy as faults
from tests.test_cli import limitbot
from tests.world import LONG, REMOVED, WARNING, refusal, sql


def command_event(world, body, event_id, age=0):
    return {
        "type": "m.room.message",
        "room_id": world.room_id,
        "sender": world.admin.id,
        "event_id": event_id,
        "origin_server_ts": int((time.time() - age) * 1000),
        "content": {"msgtype": "m.text", "body": body},
    }


async def push(world, body, txn_id="1", token=None):
    url = f"{world.site.bot.url}/_matrix/app/v1/transactions/{txn_id}"
    headers = {"Authorization": f"Bearer {token or world.site.registration['hs_token']}"}
    data = body if isinstance(body, str) else json.dumps(body)
    async with world.session.put(url, data=data, headers=headers) as response:
        return response.status


async def happened(hits, times=1):
    async def enough():
        return len(hits) >= times

    await until(enough, "the fault to strike")


@pytest.mark.parametrize(
    "fault",
    [
        faults.throttled,
        faults.server_error,
        faults.html_page,
        faults.html_ok,
        faults.html_not_found,
        faults.partial,
    ],
)
async def test_a_bad_answer_neither_removes_nor_ends_anything(world, proxy, fault):
    alice = await world.user()
    rooms = await world.new_rooms(2, alice)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 1")
    await world.audited("warning")
    hits = proxy.fail(f"{alice.id}/joined_rooms", fault)
    await world.expire_warnings()
    await happened(hits, 4)
    assert await alice.rooms() == set(rooms) and world.deadline(alice) == 1
    proxy.mend()
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == {rooms[0]}


@pytest.mark.parametrize("call", ["/leave", "/delete_devices", "/send_server_notice/"])
async def test_a_lost_reply_leads_to_one_warning_and_one_entry_for_each_removal(world, proxy, call):
    alice = await world.user()
    rooms = await world.new_rooms(2, alice)
    devices = await world.logins(alice, 2)
    await world.start()
    await world.settle()
    hits = proxy.fail(call, faults.reply_lost, times=1 if "notice" not in call else 7)
    kind = "devices" if "devices" in call else "rooms"
    await world.say(f"!limit set {alice.id} {kind} 1")
    await world.notice(alice, REMOVED)
    gone = devices[0].device_id if kind == "devices" else rooms[1]
    assert hits and [each["item"] for each in world.audit("%.removed")] == [gone]
    assert len(await world.notices(alice.id)) == 3


async def test_a_kill_between_a_removal_and_its_record_loses_no_entry(world, proxy):
    alice = await world.user()
    rooms = await world.new_rooms(1, alice)
    await world.start(process=True)

    async def then_kill(forward):
        await forward()
        world.site.bot.process.kill()

    proxy.fail("/leave", then_kill, times=1)
    await world.admin.send(world.room_id, f"!limit set {alice.id} rooms 0")
    await world.has_left(alice, rooms[0])
    await world.stop(kill=True)
    assert not world.audit("room.removed")
    await world.start()
    await world.notice(alice, REMOVED)
    assert [each["item"] for each in world.audit("room.removed")] == rooms


async def test_a_command_cut_off_by_a_kill_is_not_run_again(world, proxy):
    alice = await world.user()
    await world.start(process=True)

    async def then_kill(forward):
        await forward()
        world.site.bot.process.kill()

    hits = proxy.fail("/suspend/", then_kill)
    sent = await world.admin.send(world.room_id, f"!user suspend {alice.id}")
    await asyncio.to_thread(world.site.bot.process.wait)
    await world.restart()
    assert "interrupted" in (await world.reply(sent))["body"] and len(hits) == 1


async def test_a_limit_raised_just_before_a_removal_stops_it(world, proxy):
    alice = await world.user()
    rooms = await world.new_rooms(2, alice)
    await world.start(**LONG)
    raised = asyncio.Event()

    async def wait_for_the_raise(forward):
        await raised.wait()
        return await forward()

    await world.say(f"!limit set {alice.id} rooms 1")
    await world.audited("warning")
    sql(world.database, "UPDATE warning SET deadline=1")
    hits = proxy.fail(f"{rooms[1]}/state", wait_for_the_raise)
    await world.say("!limit set * rooms 9 --yes")  # This starts a sweep, which finds the deadline.
    await happened(hits)
    await world.say(f"!limit set {alice.id} rooms 2")
    raised.set()
    await world.audited("warning.ended")
    assert await alice.rooms() == set(rooms)


async def test_one_stuck_user_holds_up_nobody_else(world, proxy):
    stuck, alice = await world.user(), await world.user()
    await world.new_rooms(1, stuck, alice)
    await world.start()
    proxy.fail(f"/{stuck.id}/joined_rooms", faults.server_error)
    await world.say("!limit set * rooms 0 --yes")
    await world.notice(alice, REMOVED)
    await world.posted(f"Checking {stuck.id} keeps failing")
    proxy.mend()
    await world.notice(stuck, REMOVED)


async def test_failing_notices_remove_nothing_and_the_grace_runs_from_delivery(world, proxy):
    alice = await world.user()
    rooms = await world.new_rooms(1, alice)
    await world.start(rooms={"grace": "0"})
    hits = proxy.fail("/send_server_notice/", faults.server_error)
    await world.say(f"!limit set {alice.id} rooms 0")
    await world.posted("A server notice to")
    await happened(hits, 12)
    assert await alice.rooms() == set(rooms) and world.deadline(alice) is None
    proxy.mend()
    await world.notice(alice, REMOVED)
    assert len(world.audit("problem")) == 1


async def test_notices_to_many_users_are_paced(world):
    users = [await world.user() for _ in range(4)]
    world.pace = replace(world.pace, between_notices=0.5)
    await world.start(**LONG)
    await world.say("!limit set * devices 0 --yes")
    for user in users:
        await world.notice(user, WARNING)
    times = sorted([(await world.notice_events(user.id))[0]["origin_server_ts"] for user in users])
    assert times[-1] - times[0] >= 1000


async def test_notices_turned_off_hold_removals_until_they_are_on_again(own_world):
    async with own_world() as world:
        alice, config = await world.user(), world.site.synapse.config
        await world.logins(alice, 2)
        notices = config.pop("server_notices")
        await world.start(devices={"grace": "0"})
        await world.restart_synapse()
        await world.posted("Server notices are turned off")
        assert "notices are off" in await world.say(f"!limit set {alice.id} devices 1")
        await world.settle()
        assert len(await world.devices(alice.id)) == 2
        config["server_notices"] = notices
        await world.restart_synapse()
        await world.notice(alice, REMOVED)
        assert sum("turned off" in each["detail"] for each in world.audit("problem")) == 1


async def test_a_revoked_token_is_told_once_and_a_new_one_is_picked_up(world, tmp_path):
    boss, alice, file = await world.user(admin=True), await world.user(), tmp_path / "token"
    file.write_text(boss.token)
    await world.start(homeserver={"admin_token_file": str(file)})
    await world.say("!limit set * rooms 0")
    await boss.call("POST", "logout")
    rooms = await world.new_rooms(1, alice)
    await world.posted("admin API is closed")
    assert "Synapse refused" in await world.say(f"!limit get {alice.id}")
    file.write_text((await boss.login()).token)
    await world.has_left(alice, rooms[0])
    assert [e["item"] for e in world.audit("problem%") if e["item"] == "admin"] == ["admin"] * 2


async def test_a_kicked_bot_tells_the_admins_takes_no_commands_and_comes_back(world):
    world.admin = await world.user(admin=True)
    await world.start(admins=[world.admin.id])
    await world.admin.call("POST", f"rooms/{world.room_id}/kick", {"user_id": world.site.bot_id})
    await world.admin.send(world.room_id, "!limit pause")
    await world.notice(world.admin, "is not in its management room")
    await world.admin.invite(world.room_id, world.site.bot_id)
    await world.posted("The bot is in its management room")
    assert "is enforcing" in await world.say("!limit status")
    assert await world.count_notices(world.admin, "management room") == 1


async def test_the_bot_waits_for_synapse_and_stops_cleanly_and_runs_alone(world, proxy):
    hits = proxy.fail("/", faults.html_page)
    await world.start(process=True, ready=False)
    await happened(hits, 2)
    assert (await world.health())["status"] == 503
    proxy.mend()
    await until(world.is_ready)
    assert (await limitbot(world, "health"))[0] == 0
    code, output = await limitbot(world, "run")
    assert code == 1 and "already running" in output
    assert await world.stop() == 0
    assert world.site.bot.log.read_text().endswith("Stopped\n")
    assert (await limitbot(world, "health"))[0] == 1


async def test_a_change_that_the_gate_lacks_is_not_confirmed_as_in_force(gated):
    alice = await gated.user()
    async with faults.Proxy(gated.site.synapse.url) as proxy:
        await gated.start(homeserver={"address": proxy.url})
        proxy.fail("/account_data/", faults.server_error)
        assert "gate does not have this yet" in await gated.say(f"!limit set {alice.id} devices 1")
        proxy.mend()
        await gated.idle()
        await refusal(alice.login())
        await gated.stop()


async def test_a_locked_database_gives_an_error_and_no_confirmation(world):
    alice = await world.user()
    await world.start()
    with closing(sqlite3.connect(world.database, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        sent = await world.admin.send(world.room_id, f"!limit set {alice.id} rooms 5")
        assert "can't write to my database" in (await world.reply(sent))["body"]
        assert world.limits() == {}
    await world.posted("is now 5 rooms")
    assert len(world.audit("limit.set")) == 1


async def test_a_full_disk_gives_an_error_and_no_confirmation(world):
    alice = await world.user()
    await world.start(process=True)
    await world.settle()
    pid, unlimited = world.site.bot.process.pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, unlimited))
    assert "can't write to my database" in await world.say(f"!limit set {alice.id} rooms 5")
    assert world.limits() == {}
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    await world.posted("is now 5 rooms")


async def test_repeated_reordered_and_renumbered_transactions(world):
    alice = await world.user()
    await world.start()
    real = [await world.admin.send(world.room_id, "an event to reply to") for _ in range(3)]
    earlier = command_event(world, f"!limit set {alice.id} rooms 5", real[0], age=2)
    later = command_event(world, f"!limit set {alice.id} rooms 9", real[1], age=1)
    other = command_event(world, "!limit set * devices 20", real[2], age=3)
    for event in (later, later, earlier, other, later, earlier):
        assert await push(world, {"events": [event]}) == 200
    assert "after a later command" in (await world.reply(real[0]))["body"]
    await world.settle()
    assert world.limits() == {(alice.id, ROOMS): 9, ("*", DEVICES): 20}
    assert [len(await world.replies(each)) for each in real] == [1, 1, 1]


async def test_a_command_that_no_transaction_brings_is_found_in_the_timeline(world, monkeypatch):
    await world.start()

    async def lose(_self, _events):
        pass

    monkeypatch.setattr("limitbot.chat.inbox.Inbox.deliver", lose)
    assert "paused" in await world.say("!limit pause")


async def test_malformed_events_block_nothing_and_a_wrong_token_gets_nowhere(world, monkeypatch):
    await world.start()
    good = command_event(
        world, "!limit pause", await world.admin.send(world.room_id, "to reply to")
    )
    member = good | {"type": "m.room.member", "state_key": world.admin.id, "event_id": "$m"}
    junk = [
        None,
        5,
        [],
        {},
        {"type": []},
        member,
        member | {"content": None},
        member | {"content": {"membership": []}},
    ]
    junk += [
        good | {"event_id": "$a", key: value}
        for key in good
        for value in (None, [], 1e999, 10**30, "\ud800")
    ]
    body = {"events": [*junk, good], "org.matrix.msc3202.device_lists": {"changed": [5, None]}}
    assert await push(world, body, token="wrong") == 403
    assert await push(world, "{") == 400
    assert not world.audit()
    assert await push(world, body) == 200
    assert "paused" in (await world.reply(good["event_id"]))["body"]
    monkeypatch.setattr("limitbot.web.transactions.MAX_TRANSACTION_BYTES", 100)
    assert await push(world, body) == 413


async def test_a_real_transaction_over_a_mebibyte_is_accepted(own_world, tmp_path):
    site, sizes, release = Site(tmp_path / "site"), [], asyncio.Event()

    def choose(request):
        sizes.append(request.content_length)

        async def hold(forward):
            await release.wait()
            return await forward()

        return hold

    async with faults.Proxy(site.bot.url) as proxy:
        site.register_with(url=proxy.url)
        async with own_world(site) as world:
            await world.start()
            room = await world.admin.create_room()
            proxy.choose = choose  # While one transaction is held, Synapse gathers the next.
            for n in range(25):
                await world.admin.send(room, f"{n} " + "x" * 60_000)
            release.set()

            async def delivered():
                return max(sizes) > 2**20 and not sql(
                    site.synapse.database, "SELECT * FROM application_services_txns"
                )

            await until(delivered)
            assert b"xxxxx" not in b"".join(
                f.read_bytes() for f in site.directory.glob("limitbot.db*")
            )


async def test_events_of_users_without_limits_cost_no_call_and_no_write(world, proxy):
    alice = await world.user()
    await world.start()
    await world.settle()
    proxy.calls.clear()
    before = world.audit()
    (room,) = await world.new_rooms(1, alice)
    await alice.send(room, "hello")
    await alice.leave(room)
    await world.settle()
    assert not [path for _, path in proxy.calls if alice.id in path or room in path]
    assert len(world.audit()) == len(before) + 1


async def test_notices_that_fail_from_the_first_start_are_told_in_the_room(world, proxy):
    proxy.fail("/send_server_notice/", faults.server_error)
    await world.start()
    await world.posted("Server notices fail")
    proxy.mend()
    assert await world.posted("Server notices work again")


async def test_a_delayed_confirmation_does_not_confirm_a_later_command(world):
    await world.user()
    await world.start()
    early = command_event(world, "!limit confirm", await world.admin.send(world.room_id, "x"), 5)
    assert "Nothing has changed yet" in await world.say("!limit set * devices 0")
    await push(world, {"events": [early]})
    assert "Nothing of yours" in (await world.reply(early["event_id"]))["body"]
    assert world.limits() == {}


async def test_a_bot_without_admin_rights_names_the_fix_and_starts_once_it_has_them(world):
    path = f"/_synapse/admin/v1/users/{world.site.bot_id}/admin"
    await world.admin.call("PUT", path, {"admin": False})
    try:
        await world.start(ready=False)
        assert path in await world.posted("admin API is closed")
        assert (await world.health())["status"] == 503
    finally:
        await world.admin.call("PUT", path, {"admin": True})
    await until(world.is_ready)
