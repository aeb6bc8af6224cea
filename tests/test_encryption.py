"""An encrypted management room, with matrix-nio as the admin's client."""

import asyncio
import re
from contextlib import AsyncExitStack
from dataclasses import replace

import pytest

from limitbot.checks.inspection import has_e2ee
from limitbot.policy.kinds import ROOMS
from limitbot.sandbox.client import User, until
from tests.world import LONG, refusal

nio = pytest.importorskip("nio")
pytestmark = pytest.mark.skipif(not has_e2ee(), reason="the extra e2ee is not installed")

ENCRYPTED = [{"type": "m.room.encryption", "content": {"algorithm": "m.megolm.v1.aes-sha2"}}]


class Device:
    def __init__(self, user, room_id, directory):
        config = nio.AsyncClientConfig(encryption_enabled=True)
        self.client = nio.AsyncClient(user.url, user.id, store_path=str(directory), config=config)
        self.client.restore_login(user.id, user.device_id, user.token)
        self.room_id = room_id
        self.seen = []

    async def sync(self):
        response = await self.client.sync(timeout=50)
        if room := response.rooms.join.get(self.room_id):
            self.seen += room.timeline.events
        if self.client.should_upload_keys:
            await self.client.keys_upload()
        if self.client.should_query_keys:
            await self.client.keys_query()

    async def send(self, content, event_type="m.room.message"):
        await self.sync()
        content = {"msgtype": "m.text", "body": content} if isinstance(content, str) else content
        sent = await self.client.room_send(
            self.room_id, event_type, content, ignore_unverified_devices=True
        )
        return sent.event_id

    async def reply(self, event_id, kind=None):
        async def find():
            await self.sync()
            for event in self.seen:
                relates_to = event.source["content"].get("m.relates_to", {})
                wanted = isinstance(event, kind or nio.RoomMessageNotice)
                if wanted and relates_to.get("m.in_reply_to", {}).get("event_id") == event_id:
                    return event
            return None

        event = await until(find, "a reply that nio can read", 60)
        assert event.decrypted
        return event

    async def say(self, command):
        return (await self.reply(await self.send(command))).body


@pytest.fixture
async def new_device(world, tmp_path):
    world.admin = await world.user(admin=True)
    world.room_id = await world.admin.create_room(
        preset="private_chat", invite=[world.site.bot_id], initial_state=ENCRYPTED
    )
    world.config["admins"] = [world.admin.id]
    async with AsyncExitStack() as stack:

        async def make():
            device = Device(await world.admin.login(), world.room_id, tmp_path)
            stack.push_async_callback(device.client.close)
            await device.sync()
            return device

        yield make


async def test_commands_confirmations_and_the_chart_work_through_a_kill(world, new_device):
    alice = await world.user()
    await world.new_rooms(2, alice)
    await world.start(process=True, **LONG)
    laptop = await new_device()
    prompt = await laptop.reply(await laptop.send("!limit set * rooms 1"))
    await world.stop(kill=True)
    await world.start(process=True)
    await laptop.send(
        {"m.relates_to": {"rel_type": "m.annotation", "event_id": prompt.event_id, "key": "✅"}},
        "m.reaction",
    )
    assert "is now 1 room" in (await laptop.reply(prompt.event_id)).body

    await world.stop(kill=True)
    laptop.client.invalidate_outbound_session(world.room_id)
    while_down = await laptop.send(f"!limit set {alice.id} spaces 1")
    await world.start(process=True)
    assert "is now 1 space" in (await laptop.reply(while_down)).body

    phone = await new_device()
    image = await phone.reply(await phone.send("!limit report rooms"), nio.RoomEncryptedImage)
    sealed = (await phone.client.download(image.url)).body
    png = nio.crypto.decrypt_attachment(sealed, image.key["k"], image.hashes["sha256"], image.iv)
    assert png.startswith(b"\x89PNG") and not sealed.startswith(b"\x89PNG")
    types = {e["type"] for e in await world.admin.timeline(world.room_id) if "state_key" not in e}
    assert types <= {"m.room.encrypted", "m.reaction"}


async def test_the_bot_signs_its_device_and_replaces_one_that_was_deleted(world, new_device):
    bot = world.site.bot_id
    await world.start()
    laptop = await new_device()
    await laptop.say("!limit pause")
    keys = await world.admin.call("POST", "keys/query", {"device_keys": {bot: []}})
    (signing_key,) = keys["self_signing_keys"][bot]["keys"]
    (signed,) = [
        d for d, each in keys["device_keys"][bot].items() if signing_key in each["signatures"][bot]
    ]
    await world.stop()
    await world.admin.call("DELETE", f"/_synapse/admin/v2/users/{bot}/devices/{signed}")
    await world.start()
    await laptop.sync()
    laptop.client.invalidate_outbound_session(world.room_id)
    assert "resumed" in await laptop.say("!limit resume")


async def test_the_longest_reply_fits_in_an_encrypted_event(world, new_device):
    alice = await world.user()
    for n in range(100):
        await alice.login("😀" * 90, device_id=f"{n}{'😀' * 50}")
    await world.start(**LONG)
    reply = await (await new_device()).say(f"!limit preview {alice.id} devices 0")
    assert "101 devices" in reply and "more." in reply


async def test_credentials_go_only_to_admins_and_into_no_log_or_store(world, new_device):
    alice, outsider = await world.user(), await world.user()
    name = f"new{alice.id[5:11]}"
    await world.start(process=True, credential_commands=True)
    laptop = await new_device()
    assert "Nothing has changed yet" in await laptop.say(f"!user create {name}")
    created = re.search(r"password is (\S+)", await laptop.say("!limit confirm"))[1]
    await User(world.session, alice.url, f"@{name}:localhost", password=created).login()
    assert "already taken" in await laptop.say(f"!user create {alice.id} --yes")
    await alice.login()

    assert "stay logged in" in await laptop.say(f"!user reset-password {alice.id}")
    reset = re.search(r" is (\S+)\n", await laptop.say("!limit confirm"))[1]
    await alice.use()
    await replace(alice, password=reset).login()
    assert "are logged out" in await laptop.say(f"!user reset-password {alice.id} --logout --yes")
    await refusal(alice.use())

    token = re.search(
        r": (syt_\S+)", await laptop.say(f"!user login {alice.id} --expires 3s --yes")
    )[1]
    puppet = replace(alice, token=token)
    assert (await puppet.call("GET", "account/whoami"))["user_id"] == alice.id

    async def expired():
        return isinstance(
            (await asyncio.gather(puppet.use(), return_exceptions=True))[0], Exception
        )

    await until(expired)
    await laptop.say(f"!user login {alice.id}")
    await world.admin.invite(world.room_id, outsider.id)
    assert f"{outsider.id} is in this room" in await laptop.say("!limit confirm")
    kept = b"".join(
        file.read_bytes()
        for file in [*world.database.parent.glob("limitbot.db*"), world.site.bot.log]
    )
    for secret in (
        created,
        reset,
        token,
        world.site.registration["as_token"],
        world.site.registration["hs_token"],
    ):
        assert secret.encode() not in kept


async def test_a_message_without_its_key_is_answered_with_the_fix(world, new_device, monkeypatch):
    monkeypatch.setattr("limitbot.chat.encryption._KEY_WAIT_SECONDS", 0.5)
    await world.start()
    laptop = await new_device()
    sealed = {
        "algorithm": "m.megolm.v1.aes-sha2",
        "ciphertext": "AAAA",
        "session_id": "none",
        "sender_key": "k",
        "device_id": "D",
    }
    for content, reason in (
        (sealed, "did not send me its key"),
        ({"algorithm": "unknown"}, "decrypting it failed"),
    ):
        reply = await laptop.reply(
            await world.admin.send(world.room_id, content, "m.room.encrypted")
        )
        assert reason in reply.body and "/discardsession" in reply.body


async def test_without_the_extra_the_bot_says_so(world, new_device, monkeypatch):
    monkeypatch.setattr("limitbot.chat.room.has_e2ee", lambda: False)
    await world.start()
    await world.posted("This room is encrypted and I can't decrypt")
    sent = await (await new_device()).send("!limit set * rooms 5")
    assert 'the extra "e2ee"' in (await world.reply(sent))["body"]
    assert ("*", ROOMS) not in world.limits()


async def test_pills_threads_and_edits_mean_the_same_when_encrypted(world, new_device):
    alice = await world.user()
    await world.start()
    laptop = await new_device()
    root = await laptop.send("About limits")
    pill = f'<a href="https://matrix.to/#/{alice.id}">Al Ice</a>'
    command = {
        "msgtype": "m.text",
        "body": "!limit set Al Ice rooms 5",
        "format": "org.matrix.custom.html",
        "formatted_body": f"!limit set {pill} rooms 5",
        "m.relates_to": {"rel_type": "m.thread", "event_id": root},
    }
    reply = await laptop.reply(await laptop.send(command))
    assert reply.source["content"]["m.relates_to"].items() >= command["m.relates_to"].items()
    new = {"msgtype": "m.text", "body": f"!limit set {alice.id} rooms 6"}
    edit = new | {"m.new_content": new, "m.relates_to": {"rel_type": "m.replace", "event_id": root}}
    assert "Send it as a new message" in await laptop.say(edit)
    assert world.limits() == {(alice.id, ROOMS): 5}
