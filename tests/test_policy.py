"""The pure rules."""

from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from limitbot.policy import published
from limitbot.policy.devices import Device, counted, excess_devices, login_fits, stale_devices
from limitbot.policy.episodes import Episode, Step, next_step, terms_of
from limitbot.policy.errors import InvalidInput
from limitbot.policy.kinds import DEVICES, ROOMS, SPACES, check_value, parse_type
from limitbot.policy.rooms import (
    NEW_FOR,
    Room,
    count,
    plan_rooms,
    refusing_limit,
    slots,
    turning_away,
)
from limitbot.policy.roomstate import may_send_state, read_creation
from limitbot.policy.rulebook import Limit, Rulebook, Subject
from limitbot.policy.users import local_pattern, matcher

NOW = 10 * NEW_FOR
CUSTOM = f"{ROOMS}.org.example.board"
ALICE = "@alice:x"
ROOM_TYPES = st.sampled_from([None, None, "m.space", "org.example.board"])


def limits(source="user", set_at=0, **values):
    types = {"rooms": ROOMS, "spaces": SPACES, "devices": DEVICES}
    return {types[k]: Limit(types[k], v, source, set_at) for k, v in values.items()}


@st.composite
def room_lists(draw, latest=NOW):
    size = draw(st.integers(0, 7))
    # Each room is replaced by at most one other, as a room has one tombstone. Rings can occur.
    predecessors = draw(st.permutations(range(3 * size)))
    return [
        Room(
            f"!{n}",
            draw(ROOM_TYPES),
            draw(st.integers(NOW - 2 * NEW_FOR, latest)),
            draw(st.integers(0, 5)) == 0,
            f"!{predecessors[n]}",
        )
        for n in range(size)
    ]


def room_limit_sets(set_at=None):
    times = st.integers(NOW - 2 * NEW_FOR, NOW) if set_at is None else st.just(set_at)
    return st.dictionaries(
        st.sampled_from([ROOMS, SPACES, CUSTOM]), st.tuples(st.integers(0, 5), times)
    ).map(
        lambda drawn: {kind: Limit(kind, value, "user", at) for kind, (value, at) in drawn.items()}
    )


def within(rooms, in_force):
    return all(count(rooms, limit.type) <= limit.value for limit in in_force.values())


def without(rooms, gone_slots):
    gone = {room.id for slot in gone_slots for room in slot.rooms}
    return [room for room in rooms if room.id not in gone]


@given(room_lists(), room_limit_sets())
def test_a_plan_ends_within_every_limit(rooms, in_force):
    plan = plan_rooms(rooms, in_force, NOW)
    assert within(without(rooms, [each.slot for each in plan.undo + plan.excess]), in_force)


@given(room_lists(), room_limit_sets())
def test_no_smaller_set_of_rooms_would_do(rooms, in_force):
    plan = plan_rooms(rooms, in_force, NOW)
    had = without(rooms, [each.slot for each in plan.undo])
    fewer = combinations(slots(had), len(plan.excess) - 1) if plan.excess else ()
    assert not any(within(without(had, gone), in_force) for gone in fewer)
    assert bool(plan.excess) != within(had, in_force)


@given(room_lists(), room_limit_sets())
def test_a_plan_never_touches_a_protected_room(rooms, in_force):
    plan = plan_rooms(rooms, in_force, NOW)
    assert not any(room.protected for each in plan.undo + plan.excess for room in each.slot.rooms)


@given(room_lists(), room_limit_sets())
def test_only_a_recent_join_after_the_limit_is_undone_unwarned(rooms, in_force):
    for each in plan_rooms(rooms, in_force, NOW).undo:
        assert all(room.joined_at > each.limit.set_at for room in each.slot.rooms)
        assert NOW - each.slot.joined_at <= NEW_FOR


@given(room_lists(latest=NOW - NEW_FOR - 1), ROOM_TYPES, st.booleans(), room_limit_sets(set_at=0))
def test_the_gate_refuses_exactly_the_joins_that_the_bot_would_undo(
    rooms, kind, protected, in_force
):
    wanted = Room("!new", kind, NOW, protected)
    undone = [each.limit for each in plan_rooms([*rooms, wanted], in_force, NOW).undo]
    assert undone == list(filter(None, [refusing_limit(rooms, wanted, in_force)]))


def test_typed_limits_go_first_and_then_the_last_joined():
    rooms = [
        Room("!s1", "m.space", 1),
        Room("!s2", "m.space", 2),
        Room("!a", None, 3),
        Room("!b", None, 4),
    ]
    plan = plan_rooms(rooms, limits(rooms=2, spaces=1), NOW)
    assert [(each.slot.id, each.limit.type) for each in plan.excess] == [
        ("!s2", SPACES),
        ("!b", ROOMS),
    ]


def test_an_invite_from_before_the_user_reached_the_limit_stays():
    rooms, one = [Room("!a", None, NOW - 5)], limits(rooms=1)
    assert turning_away(rooms, Room("!i", None, NOW - 9), one, NOW) is None
    assert turning_away(rooms, Room("!i", None, NOW - 1), one, NOW) == one[ROOMS]


devices = st.lists(
    st.builds(
        Device,
        id=st.uuids().map(str),
        last_seen=st.none() | st.integers(1, 100),
        dehydrated=st.sampled_from([False, False, False, True]),
        protected=st.sampled_from([False, False, False, True]),
    ),
    max_size=10,
)


@given(devices, st.integers(0, 10))
def test_devices_end_at_the_limit_and_the_least_active_go(had, limit):
    going = excess_devices(had, limit)
    staying = [each for each in counted(had) if each not in going]
    assert not any(each.protected or each.dehydrated for each in going)
    assert len(staying) == max(
        min(limit, len(counted(had))), sum(d.protected for d in counted(had))
    )
    assert all(g.active_at <= s.active_at for g in going for s in staying if not s.protected)


@given(devices, st.integers(0, 10))
def test_the_gate_refuses_exactly_the_logins_that_the_bot_would_warn_of(had, limit):
    assert login_fits(len(counted(had)), limit) != bool(
        excess_devices([*had, Device("new")], limit)
    )


@given(devices, st.integers(1, 100), st.integers(0, 3))
def test_a_prune_takes_only_idle_devices_and_leaves_enough(had, idle_since, keep):
    going = stale_devices(had, idle_since, keep)
    assert all(each.active_at < idle_since and not each.protected for each in going)
    assert len(counted(had)) - len(going) >= min(keep, len(counted(had)))


@pytest.mark.parametrize(
    ("book", "subject", "expected"),
    [
        (Rulebook(cap=30), Subject(ALICE), {DEVICES: (30, "cap")}),
        (Rulebook(cap=30), Subject(ALICE, admin=True), {}),
        (Rulebook(cap=30, exempt_admins=False), Subject(ALICE, admin=True), {DEVICES: (30, "cap")}),
        (Rulebook(cap=30), Subject(ALICE, appservice=True), {}),
        (
            Rulebook(cap=30, users={ALICE: limits(devices=40)}),
            Subject(ALICE),
            {DEVICES: (30, "cap")},
        ),
        (
            Rulebook(cap=30, users={ALICE: limits(devices=40)}, exempt=frozenset({"@a*"})),
            Subject(ALICE),
            {DEVICES: (40, "user")},
        ),
        (
            Rulebook(limits("server", rooms=3), {ALICE: limits(rooms=5, spaces=4)}),
            Subject(ALICE),
            {ROOMS: (3, "server")},
        ),
        (
            Rulebook(limits("server", rooms=3), {ALICE: limits(rooms=2)}),
            Subject(ALICE),
            {ROOMS: (2, "user")},
        ),
        (Rulebook(users={ALICE: limits(rooms=2)}, notices_user=ALICE), Subject(ALICE), {}),
    ],
)
def test_the_effective_limit_is_the_smallest_that_applies(book, subject, expected):
    assert {k: (v.value, v.source) for k, v in book.effective(subject).items()} == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Rooms", ROOMS),
        ("sessions", DEVICES),
        (f"{ROOMS}.m.space", SPACES),
        (SPACES, SPACES),
        (f"{ROOMS}.A.b", f"{ROOMS}.A.b"),
    ],
)
def test_each_limit_type_has_one_spelling(text, expected):
    assert parse_type(text, short_names=True) == expected


@pytest.mark.parametrize("value", [True, "5", 1.5, 5.0, -1, 2**53, None, [1]])
def test_a_value_is_a_whole_number_that_json_can_hold(value):
    with pytest.raises(InvalidInput):
        check_value(value)


def test_a_changed_limit_starts_a_new_episode():
    five = Limit(ROOMS, 5, "user", 1)
    episode = Episode(ALICE, "rooms", "t", (), terms_of([five]), deadline=100)
    assert next_step(episode, [five], [five], 99) is Step.WAIT
    assert next_step(episode, [five], [five], 100) is Step.REMOVE
    assert next_step(episode, [], [five], 100) is Step.REST
    for other in (
        Limit(ROOMS, 4, "user", 2),
        Limit(ROOMS, 6, "user", 2),
        Limit(ROOMS, 5, "user", 2),
    ):
        assert next_step(episode, [other], [other], 100) is Step.WARN


def test_globs_match_whole_ids_and_take_brackets_literally():
    matches = matcher(frozenset({local_pattern("@bot_*", "[::1]")}))
    assert [matches(each) for each in ("@bot_a:[::1]", "@bot_a:1", "@abot_a:[::1]")] == [
        True,
        False,
        False,
    ]


@given(
    st.recursive(
        st.none() | st.floats() | st.text(),
        lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    )
)
def test_any_state_content_can_be_read(junk):
    fields = ("type", "predecessor", "room_version", "additional_creators")
    creation = read_creation("@c:x", dict.fromkeys(fields, junk))
    levels = dict.fromkeys(("users", "events", "users_default", "state_default"), junk)
    assert may_send_state(ALICE, "m.room.tombstone", creation, levels) in (True, False)


@given(room_limit_sets(set_at=0), room_limit_sets(set_at=0), st.booleans(), st.booleans())
def test_the_gate_reads_back_the_limits_that_the_bot_has(shared, own, exempt, admin):
    server = {kind: Limit(kind, each.value, "server") for kind, each in shared.items()}
    book = Rulebook(server, {ALICE: own}, cap=7, exempt=frozenset({"@a*"} if exempt else ()))
    entries = [
        published.entry_for(key, book)
        for key in (published.SERVER_KEY, published.USER_PREFIX + ALICE)
    ]
    read = published.read_rulebook(entries[0], {ALICE: entries[1]})
    assert read.effective(Subject(ALICE, admin)) == book.effective(Subject(ALICE, admin))
