"""Each `!user` command, by its effect on a real Synapse."""

import asyncio

from limitbot.sandbox.client import User
from tests.world import LONG, REMOVED, refusal


async def confirmed(world, command):
    assert "Nothing has changed yet" in await world.say(command)
    return await world.say("!limit confirm")


async def test_info_list_whois_and_available(world):
    alice, boss = await (await world.user("alice")).use(), await world.user("alice", admin=True)
    await world.new_rooms(1, alice)
    await world.start()
    await world.say(f"!user lock {alice.id}")
    info = await world.say(f"!user info {alice.id}")
    assert "Flags: locked" in info and "1 room, no limit" in info and "1 of 30 devices" in info
    listed = await world.say("!user list alice")
    assert "2 accounts" in listed and f"{boss.id} “{boss.id[1:12]}”, server admin" in listed
    assert alice.id not in await world.say("!user list alice --admins")
    assert alice.id not in await world.say("!user list --no-locked")
    assert "1 account:" in await world.say(f"!user list {alice.id}")
    newest_first = await world.say("!user list alice --order admin --reverse")
    assert newest_first.index(boss.id) < newest_first.index(alice.id)
    assert "127.0.0.1" in await world.say(f"!user whois {alice.id}")
    assert "not available" in await world.say(f"!user available {alice.id}")
    assert "is available" in await world.say("!user available nobody-yet")


async def test_long_lists_are_paged(world):
    users = [await world.user("paged") for _ in range(26)]
    await world.start()
    first, second = (
        await world.say("!user list paged"),
        await world.say("!user list paged --page 2"),
    )
    assert (first.count("•"), second.count("•")) == (25, 1) and "Page 1 of 2" in first
    assert max(each.id for each in users) in second
    assert "no page 3" in await world.say("!user list paged --page 3")


async def test_rooms_and_devices_are_listed_in_the_order_of_removal(world):
    alice = await world.user()
    await world.new_rooms(3, alice)
    devices = await world.logins(alice, 3)
    await world.start(**LONG)
    await world.say(f"!limit set {alice.id} rooms 2")
    await world.say(f"!limit set {alice.id} devices 2")
    rooms = (await world.say(f"!user rooms {alice.id}")).splitlines()[1:]
    assert [(line[3:9], "over the limit" in line) for line in rooms] == [
        ("Room 2", True),
        ("Room 1", False),
        ("Room 0", False),
    ]
    lines = (await world.say(f"!user devices {alice.id}")).splitlines()[1:]
    assert all(device.device_id in line for device, line in zip(devices, lines, strict=True))
    assert ["over the limit" in line for line in lines] == [True, False, False]
    assert "from 127.0.0.1" in await world.say(f"!user devices {alice.id} {alice.device_id}")


async def test_pushers_and_account_data_leave_out_secrets(world):
    alice = await world.user()
    pusher = {
        "kind": "http",
        "app_id": "app",
        "pushkey": "SECRET",
        "lang": "en",
        "app_display_name": "Chat",
    }
    pusher |= {
        "device_display_name": "Phone",
        "data": {"url": "http://127.0.0.1/_matrix/push/v1/notify?SECRET"},
    }
    await alice.call("POST", "pushers/set", pusher)
    for kind, content in {
        "m.secret_storage.key.A": {"mac": "SECRET"},
        "m.cross_signing.master": {"encrypted": {"A": {"ciphertext": "SECRET"}}},
        "org.example.own": {"encrypted": {"A": {"ciphertext": "SECRET"}}},
        "org.example.theme": {"colour": "teal"},
    }.items():
        await alice.call("PUT", f"user/{alice.id}/account_data/{kind}", content)
    await world.start()
    pushers, data = (
        await world.say(f"!user pushers {alice.id}"),
        await world.say(f"!user accountdata {alice.id}"),
    )
    assert "“Chat” on “Phone”" in pushers and "teal" in data and data.count("not shown") == 3
    assert "SECRET" not in pushers + data


async def test_logout_and_rename_device(world):
    alice = await world.user()
    kept, *going = await world.logins(alice, 3)
    odd = await alice.login(device_id="../a b?")
    await world.start()
    await world.say(f"!user rename-device {alice.id} {kept.device_id} Bob’s old phone")
    assert (await kept.call("GET", f"devices/{kept.device_id}"))[
        "display_name"
    ] == "Bob’s old phone"
    assert "is now called" in await world.say(
        f'!user rename-device {alice.id} "{odd.device_id}" Odd'
    )
    assert "has no device" in await world.say(
        f"!user logout {alice.id} {kept.device_id} NONE --yes"
    )
    await confirmed(
        world,
        f'!user logout {alice.id} {going[0].device_id} {going[1].device_id} "{odd.device_id}"',
    )
    assert await world.devices(alice.id) == {kept.device_id}
    assert going[0].device_id in world.audit("user.logout", alice.id)[0]["detail"]


async def test_prune_warns_first_and_spares_what_is_used_again_or_exempt(either):
    alice, bob, boss = await either.user(), await either.user(), await either.user(admin=True)
    stale, revived = await (await alice.login("Stale")).use(), await alice.login("Revived")
    await boss.login()
    await asyncio.sleep(2)  # For these devices to become idle.
    await alice.use()
    await either.start(**LONG)
    await either.say(f"!limit set {bob.id} devices 5")
    assert "--idle 90d" in await either.say("!user prune *")
    assert "ambiguous" in await either.say("!user prune * --idle 90")
    await confirmed(either, "!user prune * --idle 2s")
    warning = await either.notice(alice, "have not been used")
    assert "“Stale”" in warning and "“Revived”" in warning
    await either.audited("warning")
    assert len(await either.devices(alice.id)) == 3
    await revived.use()
    await either.expire_warnings()
    await either.notice(alice, REMOVED)
    assert await either.devices(alice.id) == {alice.device_id, revived.device_id}
    assert [len(await either.devices(each.id)) for each in (bob, boss)] == [1, 2]
    assert [each["item"] for each in either.audit("device.removed")] == [stale.device_id]


async def test_a_prune_can_be_cancelled(world):
    alice = await world.user()
    await world.start(**LONG)
    await world.say(f"!user prune {alice.id} --idle 90d --keep 0 --yes")
    await world.audited("warning")
    assert "for 1 user" in await world.say("!user prune * --cancel")
    await world.expire_warnings()
    assert await world.devices(alice.id) == {alice.device_id}


async def test_ratelimit(world):
    alice = await world.user()
    await world.start()
    for words, stored, reply in [
        ("", {}, "usual rate limit"),
        ("5 10", {"messages_per_second": 5, "burst_count": 10}, "5 messages a second"),
        ("0 0", {"messages_per_second": 5, "burst_count": 10}, "0 means unlimited"),
        ("7", {"messages_per_second": 5, "burst_count": 10}, "Give a rate and a burst"),
        ("off", {"messages_per_second": 0, "burst_count": 0}, "no rate limit at all"),
        ("reset", {}, "usual rate limit"),
    ]:
        assert reply in await world.say(f"!user ratelimit {alice.id} {words}")
        assert (
            await world.admin.call("GET", f"/_synapse/admin/v1/users/{alice.id}/override_ratelimit")
            == stored
        )


async def test_flags_go_on_and_off(world):
    alice = await world.user()
    await world.start()
    for verb, flag in (
        ("shadowban", "shadow_banned"),
        ("lock", "locked"),
        ("suspend", "suspended"),
    ):
        for prefix in ("", "un"):
            await world.say(f"!user {prefix}{verb} {alice.id}")
            assert bool((await world.account(alice))[flag]) == (not prefix)
    await confirmed(world, f"!user admin {alice.id} on")
    assert "is a server admin" in await world.say(f"!user admin {alice.id}")
    await world.say(f"!user admin {alice.id} off")
    assert not (await world.account(alice))["admin"]
    assert len(world.audit("user.%", alice.id)) == 8
    await alice.use()


async def test_set_changes_one_field_and_keeps_the_rest(world):
    alice = await world.user()
    await world.start()
    for change in (
        "displayname Alice B",
        "avatar mxc://localhost/abc",
        "type bot",
        "phones +447700900123 --yes",
        "external-ids oidc=a=1 --yes",
    ):
        assert "Set the" in await world.say(f"!user set {alice.id} {change}")
    await confirmed(world, f"!user set {alice.id} emails {alice.id[1:11]}@example.org")
    account = await world.account(alice)
    assert (account["displayname"], account["avatar_url"], account["user_type"]) == (
        "Alice B",
        "mxc://localhost/abc",
        "bot",
    )
    assert {each["address"] for each in account["threepids"]} == {
        "447700900123",
        f"{alice.id[1:11]}@example.org",
    }
    assert account["external_ids"] == [{"auth_provider": "oidc", "external_id": "a=1"}]
    assert "not an mxc" in await world.say(f"!user set {alice.id} avatar https://example.org/a.png")
    assert "Invalid user type" in await world.say(f"!user set {alice.id} type wizard")
    for field in ("type", "phones", "external-ids"):
        await world.say(f"!user set {alice.id} {field} none --yes")
    account = await world.account(alice)
    assert (account["user_type"], len(account["threepids"]), account["external_ids"]) == (
        None,
        1,
        [],
    )
    await alice.use()


async def test_media_is_listed_and_every_page_is_deleted(world):
    alice = await world.user()
    for n in range(103):
        url, headers = (
            f"{alice.url}/_matrix/media/v3/upload?filename=f{n}.txt",
            {"Authorization": f"Bearer {alice.token}"},
        )
        async with world.session.post(url, data=b"x" * (n + 1), headers=headers) as response:
            assert response.status == 200
    await world.start()
    assert "103 uploads:\n• “f102.txt”" in await world.say(
        f"!user media {alice.id} --order largest"
    )
    assert "Deleted 103 uploads" in await confirmed(world, f"!user delete-media {alice.id}")
    assert (await world.admin.call("GET", f"/_synapse/admin/v1/users/{alice.id}/media"))[
        "total"
    ] == 0


async def test_deactivate_and_reactivate(world):
    alice = await world.user()
    await world.start()
    await confirmed(world, f"!user deactivate {alice.id} --erase")
    account = await world.account(alice)
    assert account["deactivated"] and account["erased"]
    assert "is deactivated" in await world.say(f"!limit set {alice.id} rooms 1")
    await world.say(f"!user reactivate {alice.id}")
    assert not (await world.account(alice))["deactivated"]


async def test_the_bot_spares_itself_and_its_tokens_account_and_creates_nobody_by_mistake(world):
    boss = await world.user(admin=True)
    await world.start(homeserver={"admin_token": boss.token})
    for user in (boss.id, world.site.bot_id):
        for command in (
            "lock {}",
            "suspend {}",
            "shadowban {}",
            "deactivate {}",
            "admin {} off",
            "logout {} X",
        ):
            assert "I won't" in await world.say(f"!user {command.format(user)} --yes")
    for command in ("set @typo displayname X", "lock @typo", "reactivate @typo"):
        assert "There is no account" in await world.say(f"!user {command}")
    assert (await refusal(world.account(User(None, "", "@typo:localhost")))).status == 404
    assert not world.audit("user.%")


async def test_credential_commands_are_off_and_need_an_encrypted_room(world):
    alice = await world.user()
    commands = ("create newcomer", f"reset-password {alice.id}", f"login {alice.id}")
    await world.start()
    for command in commands:
        assert "credential_commands: true" in await world.say(f"!user {command} --yes")
    await world.restart(credential_commands=True)
    for command in commands:
        assert "this room is not encrypted" in await world.say(f"!user {command} --yes")
    assert "hunter2" not in await world.say(f"!user reset-password {alice.id} hunter2")
    assert "hunter2" not in str(world.audit()) and not world.audit("user.%")
    await alice.login()
