"""Room limits on a real Synapse, without the gate."""

import time

import pytest

from limitbot.policy.kinds import ROOMS
from limitbot.sandbox.client import until
from tests.world import LONG, REMOVED, SPACE, WARNING, sql

KNOCK = {"initial_state": [{"type": "m.room.join_rules", "content": {"join_rule": "knock"}}]}


async def test_excess_rooms_go_after_a_warning_and_the_grace_last_joined_first(world):
    alice = await world.user()
    rooms = await world.new_rooms(4, alice)
    await world.start(rooms={"grace": "2s"})
    reply = await world.say(f"!limit set {alice.id} m.limits.fanout.user_rooms 2")
    assert "now 2 rooms" in reply and "taken out of 2 rooms" in reply
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == set(rooms[:2])
    assert world.limits() == {(alice.id, ROOMS): 2}
    told, warning, removed = await world.notice_events(alice.id)
    assert "at most 2 rooms" in told["content"]["body"]
    assert "• “Room 3”\n• “Room 2”" in warning["content"]["body"]
    assert "m.limits" not in warning["content"]["body"] + removed["content"]["body"]
    first_leave = (await world.admin.timeline(rooms[3]))[-1]
    assert first_leave["origin_server_ts"] - warning["origin_server_ts"] >= 2000
    assert [each["item"] for each in world.audit("room.removed")] == [rooms[3], rooms[2]]
    await world.posted("Taken out of “Room 2”")


async def test_rename_does_not_change_join_order(world):
    alice = await world.user()
    rooms = await world.new_rooms(3, alice)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 2")
    await world.notice(alice, WARNING)
    for nickname in ("One", "Two", "Three"):
        member = {"membership": "join", "displayname": nickname}
        await alice.call("PUT", f"rooms/{rooms[0]}/state/m.room.member/{alice.id}", member)
    await world.restart()
    assert await alice.rooms() == set(rooms)
    await world.expire_warnings()
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == set(rooms[:2])


async def test_typed_limits_go_first_and_no_more_rooms_than_needed(world):
    alice = await world.user()
    spaces = await world.new_rooms(2, alice, **SPACE)
    boards = await world.new_rooms(2, alice, creation_content={"type": "org.example.board"})
    rooms = await world.new_rooms(2, alice)
    await world.start(**LONG)
    for limit in ("rooms 3", f"{ROOMS}.m.space 1", f"{ROOMS}.org.example.board 1"):
        await world.say(f"!limit set {alice.id} {limit}")
    await world.settle()
    await world.expire_warnings()
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == {spaces[0], boards[0], rooms[0]}
    assert [each["item"] for each in world.audit("room.removed")][-1] == rooms[1]


async def test_a_join_or_a_new_room_at_the_limit_is_undone_and_explained_once(world):
    alice = await world.user()
    first, second, third = await world.new_rooms(3)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 1")
    await alice.join(first)
    await alice.join(second)
    await world.has_left(alice, second)
    await alice.create_room()
    await world.settle()
    assert await alice.rooms() == {first}
    assert await world.count_notices(alice, "reached your limit of 1 room") == 1
    assert len(world.audit("join.undone", alice.id)) == 2
    await alice.leave(first)
    await alice.join(third)
    await world.settle()
    assert await alice.rooms() == {third}


async def test_new_invites_and_knocks_are_turned_away_and_pending_invites_stay(world):
    alice = await world.user()
    await world.new_rooms(1, alice)
    pending, invited = await world.new_rooms(2)
    (knocked,) = await world.new_rooms(1, **KNOCK)
    await world.start(**LONG)
    await world.admin.invite(pending, alice.id)
    await world.say(f"!limit set {alice.id} rooms 1")
    await world.admin.invite(invited, alice.id)
    await alice.call("POST", f"knock/{knocked}")
    await world.has_left(alice, invited)
    await world.has_left(alice, knocked)
    await world.settle()
    assert await world.membership(alice, pending) == "invite"
    assert [each["item"] for each in world.audit("invite.declined")] == [invited]
    assert [each["item"] for each in world.audit("knock.withdrawn")] == [knocked]


async def test_a_space_limit_of_zero_declines_only_invites_to_spaces(world):
    alice = await world.user()
    (room,), (space,) = await world.new_rooms(1), await world.new_rooms(1, **SPACE)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} spaces 0")
    await world.admin.invite(room, alice.id)
    await world.admin.invite(space, alice.id)
    await world.has_left(alice, space)
    assert await world.membership(alice, room) == "invite"


async def test_notices_management_and_protected_rooms_are_never_counted(either):
    alice = await either.user()
    alias = alice.id[1:].split(":")[0]
    by_id, by_alias = (
        await either.admin.create_room(),
        await either.admin.create_room(room_alias_name=alias),
    )
    await either.start(rooms={"protected": [by_id, f"#{alias}:localhost"]})
    await either.say(f"!limit set {alice.id} rooms 0")
    await either.notice(alice, "at most 0 rooms")
    await either.admin.invite(either.room_id, alice.id)
    free = {await either.notices_room(alice.id), either.room_id, by_id, by_alias}
    for room in free:
        await alice.join(room)
    await either.settle()
    assert await alice.rooms() == free
    assert "0 of 0 rooms" in await either.say(f"!limit get {alice.id}")


async def test_no_room_is_left_while_a_protected_alias_is_unknown(world):
    alice = await world.user()
    alias = alice.id[1:].split(":")[0]
    rooms = await world.new_rooms(2, alice)
    await world.start(rooms={"protected": [f"#{alias}:localhost"], "grace": "0"})
    await world.say(f"!limit set {alice.id} rooms 0")
    await world.posted("finds no such room")
    await world.settle()
    assert await alice.rooms() == set(rooms)
    await world.admin.call("PUT", f"directory/room/%23{alias}:localhost", {"room_id": rooms[1]})
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == {rooms[1]}


@pytest.mark.parametrize("version", ["11", "12"])
async def test_a_user_at_the_limit_can_make_and_follow_an_upgrade(either, version):
    alice, bob = await either.user(), await either.user()
    old = await alice.create_room(room_version="10")
    await bob.join(old)
    await either.start()
    await either.say("!limit set * rooms 1")
    new = (await alice.call("POST", f"rooms/{old}/upgrade", {"new_version": version}))[
        "replacement_room"
    ]
    await alice.invite(new, bob.id)
    await either.settle()
    assert await either.membership(bob, new) == "invite"
    await bob.join(new)
    await either.settle()
    assert await alice.rooms() == await bob.rooms() == {old, new}
    assert not either.audit("warning")


async def test_following_an_upgrade_and_leaving_the_old_room_is_no_new_join(world):
    alice = await world.user()
    rooms = await world.new_rooms(2, alice)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 1")
    await world.notice(alice, WARNING)
    upgrade = await world.admin.call("POST", f"rooms/{rooms[0]}/upgrade", {"new_version": "12"})
    await alice.join(upgrade["replacement_room"])
    await alice.leave(rooms[0])
    await world.settle()
    assert await alice.rooms() == {rooms[1], upgrade["replacement_room"]}


async def test_claiming_a_predecessor_does_not_make_a_room_free(world):
    alice = await world.user()
    (room,) = await world.new_rooms(1, alice)
    await world.start()
    await world.say(f"!limit set {alice.id} rooms 1")
    await alice.create_room(creation_content={"predecessor": {"room_id": room}})
    await world.audited("join.undone")
    assert await alice.rooms() == {room}


async def test_the_warning_flags_rooms_whose_last_admin_the_user_is(world):
    alice, bob = await world.user(), await world.user()
    await alice.create_room("Alone")
    shared = await alice.create_room(
        "Shared", room_version="12", power_level_content_override={"users": {bob.id: 100}}
    )
    await bob.join(shared)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 0")
    warning = await world.notice(alice, WARNING)
    assert "• “Shared”\n• “Alone”: you are its last admin" in warning


async def test_leaving_in_time_ends_the_episode(world):
    alice = await world.user()
    rooms = await world.new_rooms(2, alice)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 1")
    await world.audited("warning")
    await alice.leave(rooms[0])
    await world.audited("warning.ended")
    await world.expire_warnings()
    assert await alice.rooms() == {rooms[1]}


async def test_a_deadline_survives_a_restart_and_a_tighter_limit_warns_again(world):
    alice = await world.user()
    await world.new_rooms(3, alice)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 2")
    await world.audited("warning")
    first = world.deadline(alice)
    await world.restart()
    assert (world.deadline(alice), await world.count_notices(alice, WARNING)) == (first, 1)
    await world.say(f"!limit set {alice.id} rooms 1")
    await world.settle()
    assert world.deadline(alice) > first
    assert await world.count_notices(alice, WARNING) == 2


@pytest.mark.parametrize("command", ["set * rooms 2", "unset * rooms", "exempt {}"])
async def test_lifting_the_limit_ends_the_episode(world, command):
    alice = await world.user()
    rooms = await world.new_rooms(2, alice)
    await world.start(**LONG)
    await world.say("!limit set * rooms 1 --yes")
    await world.audited("warning")
    await world.say(f"!limit {command.format(alice.id)}")
    await world.audited("warning.ended")
    await world.expire_warnings()
    assert await alice.rooms() == set(rooms)


async def test_a_join_while_the_bot_was_down_is_undone_only_if_it_is_recent(world, monkeypatch):
    alice = await world.user()
    recent, old = await world.new_rooms(2)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 0")
    await world.stop()
    await alice.join(recent)
    await world.start()
    await world.has_left(alice, recent)
    await world.stop()
    await alice.join(old)
    monkeypatch.setattr("limitbot.policy.rooms.NEW_FOR", 1)
    await world.start()
    await world.notice(alice, WARNING)
    assert await alice.rooms() == {old}


async def test_a_room_that_the_warning_did_not_name_gets_its_own_warning(world, monkeypatch):
    alice = await world.user()
    await world.new_rooms(1, alice)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 0")
    await world.audited("warning")
    await world.stop()
    unseen = await world.new_rooms(1, alice)
    monkeypatch.setattr("limitbot.policy.rooms.NEW_FOR", 1)
    await world.expire_warnings()
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == set(unseen)
    assert await world.count_notices(alice, WARNING) == 2


async def test_a_join_before_the_limit_stays_when_synapses_clock_is_ahead(world, monkeypatch):
    alice = await world.user()
    rooms = await world.new_rooms(1, alice)
    real = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: real() - 60 * 10**9)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 0")
    await world.notice(alice, WARNING)
    assert await alice.rooms() == set(rooms)


async def test_locked_suspended_and_shadow_banned_users_are_held_to_limits(either):
    users = [await either.user() for _ in range(3)]
    await either.new_rooms(1, *users)
    await either.start()
    for user, verb in zip(users, ("lock", "suspend", "shadowban"), strict=True):
        await either.say(f"!user {verb} {user.id}")
    await either.say("!limit set * rooms 0 --yes")
    for user in users:
        await either.notice(user, REMOVED)
        assert await either.rooms(user.id) == set()


async def test_dry_run_shows_the_admins_and_touches_nobody(either):
    alice = await either.user()
    rooms = await either.new_rooms(2, alice)
    devices = await either.logins(alice, 2)
    await either.start(dry_run=True, rooms={"grace": "0"}, devices={"grace": "0"})
    assert "dry run" in await either.say(f"!limit set {alice.id} rooms 1")
    await either.say(f"!limit set {alice.id} devices 1")
    rooms += await either.new_rooms(1, alice)
    devices.append(await alice.login())
    await either.posted("Would be taken out of 2 rooms")
    await either.posted("Would be logged out of 2 devices")
    assert await alice.rooms() == set(rooms)
    assert len(await either.devices(alice.id)) == 3
    assert await either.notices(alice.id) == []


async def test_a_pause_holds_everything_and_joins_made_in_it_get_a_warning(either):
    alice = await either.user()
    await either.start(**LONG)
    await either.say("!limit set * rooms 0")
    await either.say("!limit pause")
    await either.restart()
    rooms = await either.new_rooms(1, alice)
    await either.posted("Would be taken out of 1 room")
    assert await either.notices(alice.id) == []
    await either.say("!limit resume")
    await either.notice(alice, WARNING)
    assert await alice.rooms() == set(rooms)


async def test_the_timer_sweep_finds_a_demoted_admin_and_warns_them(world):
    boss = await world.user(admin=True)
    await world.start(sweep_interval="1s", **LONG)
    await world.say("!limit set * rooms 0")
    rooms = await world.new_rooms(1, boss)
    await world.settle()
    await world.admin.call("PUT", f"/_synapse/admin/v1/users/{boss.id}/admin", {"admin": False})
    await world.notice(boss, WARNING)
    assert await boss.rooms() == set(rooms)


async def test_a_user_in_many_rooms_is_taken_out_over_several_turns_with_one_notice(world):
    alice = await world.user()
    rooms = [await alice.create_room() for _ in range(13)]
    await world.start()
    await world.say(f"!limit set {alice.id} rooms 1")
    assert "12 rooms" in await world.notice(alice, REMOVED)

    async def settled():
        return not sql(world.database, "SELECT * FROM removal")

    await until(settled)
    assert await alice.rooms() == {rooms[0]}
    assert await world.count_notices(alice, REMOVED) == 1
