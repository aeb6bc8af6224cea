"""The `!limit` commands, and the management room, on a real Synapse."""

import asyncio
import io
import time

import pytest
from PIL import Image

from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.sandbox.client import until
from tests.world import LONG, SPACE, WARNING


def reaction(event_id, key="✅"):
    return {"m.relates_to": {"rel_type": "m.annotation", "event_id": event_id, "key": key}}


async def test_a_reply_is_a_notice_in_html_and_text_that_pings_nobody(world):
    await world.start()
    sent = await world.admin.send(world.room_id, "!limit help")
    reply = await world.reply(sent)
    assert (reply["msgtype"], reply["m.mentions"]) == ("m.notice", {})
    assert "!limit set <user|*> <type> <value>" in reply["body"]
    assert "<code>!limit set &lt;user|*&gt;" in reply["formatted_body"]


async def test_bad_input_gets_one_clear_reply_and_changes_nothing(world):
    alice = await world.user("alice")
    name = alice.id.split(":")[0]
    await world.start()
    for command, expected in {
        f"set {name}x rooms 5": f"Did you mean {name}?",
        "set @bob:elsewhere.org rooms 5": "is on another server",
        f"set {name[1:]} rooms 5": f"Did you mean {name}?",
        f"set {name} romos 5": "Did you mean rooms?",
        f"set {name} m.limits.fanout.user_room 5": f"Did you mean {ROOMS}?",
        f"set {name} rooms -1": "not a whole number",
        f"set {name} rooms 1.5": "not a whole number",
        f"set {name} rooms 1,00": "not a whole number",
        f"set {name} rooms 1 000": "more than the command takes",
        f"set {name} rooms 9007199254740992": "at most 9007199254740991",
        f"set {name} rooms": "The value is missing. Usage: !limit set",
        f"set {name} rooms 5 --yse": "Did you mean --yes?",
        "set @limitbot rooms 5": "can't be limited",
        "set @limitbot_appservice rooms 5": "can't be limited",
        "set @notices rooms 5": "can't be limited",
        "sett": "Did you mean set?",
        "lock": "Did you mean !user lock?",
        "confirm": "Nothing of yours is waiting",
        f"unset {name} rooms": "No limit on rooms is set",
        f"unexempt {name}": "not on the exempt list",
        "exempt @*:elsewhere.org": "can't match any user",
        f"set {name} rooms 5\n!limit pause": "none of it was run",
    }.items():
        sent = await world.admin.send(world.room_id, f"!limit {command}")
        assert expected in (await world.reply(sent))["body"], command
        assert len(await world.replies(sent)) == 1
    assert world.limits() == {}
    assert {each["action"] for each in world.audit()} <= {"command", "command.rejected"}


async def test_only_an_admins_own_message_in_the_room_runs(world):
    alice = await world.user()
    await world.start()
    await world.admin.invite(world.room_id, alice.id)
    await alice.join(world.room_id)
    denied = await alice.send(world.room_id, "!limit pause")
    assert "not one of this bot's admins" in (await world.reply(denied))["body"]
    other_room = await world.admin.create_room(invite=[world.site.bot_id])
    await world.admin.send(other_room, "!limit pause")
    await world.admin.send(world.room_id, {"msgtype": "m.notice", "body": "!limit pause"})
    original = await world.admin.send(world.room_id, "> !limit pause")
    path, message = (
        f"rooms/{world.room_id}/send/m.room.message/own",
        {"msgtype": "m.text", "body": "!limit pause"},
    )
    await world.as_appservice().call("PUT", path, message, user_id=world.site.bot_id)
    edit = {"msgtype": "m.text", "body": "* !limit pause", "m.new_content": message}
    edit["m.relates_to"] = {"rel_type": "m.replace", "event_id": original}
    assert "Send it as a new message" in await world.say(edit)
    assert [each["action"] for each in world.audit()] == ["command.denied", "command.rejected"]
    assert (await world.metrics())["enforcing"] == 1


async def test_a_late_command_is_not_run(world):
    await world.start()
    path, message = (
        f"rooms/{world.room_id}/send/m.room.message/late",
        {"msgtype": "m.text", "body": "!limit pause"},
    )
    eleven_minutes_ago = str(int(time.time() - 660) * 1000)
    sent = await world.as_appservice().call(
        "PUT", path, message, user_id=world.admin.id, ts=eleven_minutes_ago
    )
    assert "over 10 minutes late" in (await world.reply(sent["event_id"]))["body"]
    assert not world.audit("pause")


async def test_the_forms_that_clients_send_give_the_clean_result(world):
    alice = await world.user("a_li_ce")
    name, link = alice.id.split(":")[0], f"https://matrix.to/#/{alice.id}"
    pill = f'<a href="{link.replace("@", "%40")}">Al Ice (old)</a>:'
    await world.start()

    def html(body, formatted):
        return {
            "msgtype": "m.text",
            "body": body,
            "format": "org.matrix.custom.html",
            "formatted_body": formatted,
        }

    for message, value in [
        (html("!limit set Al Ice (old): rooms 5", f"!limit set {pill} rooms 5"), 5),
        (f"!Limit Set\u00a0{name.upper()}  Rooms 1,000 —yes\n", 1000),
        (f"`!limit set {link}?via=localhost rooms 1_001`", 1001),
        (f"!limit set matrix:u/{alice.id[1:]}?action=chat rooms 7", 7),
        (f"!limit set [Al Ice]({link}) rooms 8", 8),
        (f"!limit set “{alice.id}:” rooms 9", 9),
        (
            html(
                f"!limit set {name} rooms 10",
                f"!limit set {name.replace('_li_', '<em>li</em>')} rooms 10",
            ),
            10,
        ),
    ]:
        await world.say(message)
        assert world.limits() == {(alice.id, ROOMS): value}


async def test_a_command_in_a_thread_is_answered_in_the_thread(world):
    await world.start()
    root = await world.admin.send(world.room_id, "About limits")
    thread = {"rel_type": "m.thread", "event_id": root}
    sent = await world.admin.send(
        world.room_id, {"msgtype": "m.text", "body": "!limit list", "m.relates_to": thread}
    )
    assert (await world.reply(sent))["m.relates_to"].items() >= thread.items()


async def test_get_shows_use_and_source_and_set_says_when_it_has_no_effect(either):
    alice = await either.user()
    await either.new_rooms(2, alice)
    await either.new_rooms(1, alice, **SPACE)
    await either.start(**LONG)
    assert "Nobody is over it" in await either.say("!limit set all rooms 4")
    assert "no effect while the server-wide limit of 4 rooms" in await either.say(
        f"!limit set {alice.id} rooms 9"
    )
    assert "no effect while the device cap of 30" in await either.say("!limit set * devices 31")
    assert "no effect" in await either.say("!limit set * spaces 5")
    await either.say(f"!limit set {alice.id} spaces 1")
    shown = await either.say(f"!limit get {alice.id}")
    assert "3 of 4 rooms (the server-wide limit)" in shown
    assert "1 of 1 space, at the limit (their own limit)" in shown
    assert "1 of 30 devices (the device cap)" in shown
    await either.say(f"!limit exempt {alice.id}")
    assert "3 of 9 rooms (their own limit)" in await either.say(f"!limit get {alice.id}")
    listed = await either.say("!limit list")
    assert f"{alice.id}: 9 rooms, 1 space" in listed and f"Exempt: {alice.id}" in listed
    await either.say(f"!limit unexempt {alice.id}")
    assert "Still in force: the server-wide limit of 4 rooms" in await either.say(
        f"!limit unset {alice.id}"
    )
    assert "would remove every server-wide limit" in await either.say("!limit unset *")
    await either.say("!limit confirm")
    assert either.limits() == {}


async def test_a_preview_names_who_and_what_and_changes_nothing(either):
    alice, boss = await either.user(), await either.user(admin=True)
    await either.new_rooms(3, alice, boss)
    await either.logins(alice, 3)
    await either.start()
    everyone = await either.say("!limit preview * rooms 1")
    assert "1 user over it" in everyone and f"{alice.id}: 3 rooms" in everyone
    assert "• “Room 2”\n• “Room 1”" in await either.say(f"!limit preview {alice.id} rooms 1")
    assert "“Device 1”" in await either.say(f"!limit preview {alice.id} devices 1")
    assert "nobody over it" in await either.say("!limit preview * devices 3")
    assert (either.limits(), await either.notices(alice.id)) == ({}, [])


async def test_a_server_wide_limit_waits_for_the_same_admin_even_across_a_restart(world):
    alice, second = await world.user(), await world.user(admin=True)
    await world.new_rooms(2, alice)
    await world.start(admins=[world.admin.id, second.id], **LONG)
    await world.admin.invite(world.room_id, second.id)
    await second.join(world.room_id)
    await world.say("!limit set * rooms 0")
    assert "Cancelled" in await world.say("!limit cancel")
    assert "Nothing of yours" in await world.say("!limit confirm")
    prompt = await world.reply(await world.admin.send(world.room_id, "!limit set * rooms 1"))
    assert "Nothing has changed yet" in prompt["body"]
    await second.send(world.room_id, reaction(prompt["event_id"]), "m.reaction")
    await world.posted("who sent that command, can confirm")
    assert (
        "Nothing of yours"
        in (await world.reply(await second.send(world.room_id, "!limit confirm")))["body"]
    )
    await world.restart()
    assert world.limits() == {}
    await world.admin.send(world.room_id, reaction(prompt["event_id"], "✅\ufe0f"), "m.reaction")
    await world.notice(alice, WARNING)
    assert "Nothing of yours" in await world.say("!limit confirm")
    assert [(e["actor"], e["route"], e["target"]) for e in world.audit("limit.set")] == [
        (world.admin.id, "chat", "*")
    ]


async def test_a_confirmation_lapses(world, monkeypatch):
    await world.user()
    await world.start()
    await world.say("!limit set * devices 0")
    monkeypatch.setattr("limitbot.chat.confirmations.VALID_FOR", -1)
    assert "lapsed" in await world.say("!limit confirm")
    assert world.limits() == {}


async def test_the_bot_creates_a_private_room_once_and_invites_the_admins(world):
    boss = await world.user(admin=True)
    world.admin, world.room_id = boss, "none"
    await world.start(management_room=None, admins=[boss.id])
    (world.room_id,) = await until(boss.invites)
    await boss.join(world.room_id)
    await world.restart()
    status = await world.say("!limit status")
    assert "joined, private and not encrypted" in status and "Gate: It is not live" in status
    assert await boss.invites() == []


async def test_a_room_named_by_alias_is_joined_once_the_bot_is_invited(world):
    alias = f"ops{time.time_ns()}"
    world.room_id = await world.admin.create_room(preset="private_chat", room_alias_name=alias)
    await world.start(management_room=f"#{alias}:localhost")
    assert "room" in (await world.health())["problems"]
    await world.admin.send(world.room_id, "!limit pause")
    await world.admin.invite(world.room_id, world.site.bot_id)
    await world.posted("The bot is in its management room")
    assert "is enforcing" in await world.say("!limit status")


async def test_the_log_pages_through_the_trail(world):
    alice = await world.user()
    await world.start()
    for value in range(1, 15):
        await world.say(f"!limit set {alice.id} rooms {value}")
    await world.say("!limit pause")
    first = await world.say(f"!limit log {alice.id}")
    assert "Limit set to 14 rooms (was 13)" in first and "paused" not in first
    older = await world.say(first.split("Older entries: ")[1])
    assert "Limit set to 1 room." in older and "Older entries" not in older
    assert "Enforcement paused" in await world.say("!limit log")


async def test_the_report_has_figures_and_a_chart(either):
    users = [await either.user() for _ in range(4)]
    await either.logins(users[0], 6)
    await either.start()
    sent = await either.admin.send(either.room_id, "!limit report devices")
    report = (await either.reply(sent, 90))["body"]
    assert "Devices of 4 users" in report and "Median 1, 90th percentile 6" in report
    assert "• 5: 1 user (25.000%, 1 in 4)" in report and "• 30 (current): 0 users" in report
    assert f"{users[0].id}: 6 devices" in report

    async def chart():
        return (await either.replies(sent))[1:]

    (image,) = await until(chart)
    url = (
        f"{either.admin.url}/_matrix/client/v1/media/download/{image['url'].removeprefix('mxc://')}"
    )
    async with either.session.get(
        url, headers={"Authorization": f"Bearer {either.admin.token}"}
    ) as response:
        assert Image.open(io.BytesIO(await response.read())).size == (
            image["info"]["w"],
            image["info"]["h"],
        )


async def test_slow_work_shows_progress_and_lets_later_commands_pass(world, proxy, monkeypatch):
    alice = await world.user()
    await world.start()
    monkeypatch.setattr("limitbot.chat.responder.PROGRESS_SECONDS", 0)
    release = asyncio.Event()

    async def held(forward):
        await release.wait()
        return await forward()

    proxy.fail("/devices", held)
    slow = await world.admin.send(world.room_id, f"!limit preview {alice.id} devices 0")
    assert "paused" in await world.say("!limit pause")
    assert (await world.replies(slow))[0]["body"].endswith("…")
    release.set()
    assert "be logged out of 1 device" in (await world.reply(slow))["body"]
    assert len(await world.replies(slow)) == 1


@pytest.mark.parametrize("kind", [ROOMS, DEVICES])
async def test_names_stay_text_in_notices_and_posts(world, kind):
    alice, hostile = await world.user(), '<a href="x">@room</a>\n\u202e**'
    await (alice.create_room(hostile) if kind == ROOMS else alice.login(hostile))
    await world.start()
    await world.say(f"!limit set {alice.id} {kind} 0")
    await world.posted("href")
    events = await world.notice_events(alice.id) + await world.admin.timeline(world.room_id)
    contents = [e["content"] for e in events if "href" in e["content"].get("body", "")]
    assert len(contents) >= 3
    for content in contents:
        assert "<a" not in content["formatted_body"] and content["m.mentions"] == {}
        assert "“<code>&lt;a href" in content["formatted_body"]
        assert "@room" not in content["body"] and "\u202e" not in content["body"]
