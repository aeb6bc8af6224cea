"""Synapse as large servers run it: federating, on PostgreSQL with a worker, and under MAS."""

import asyncio
import json
import subprocess
from dataclasses import replace

from aiohttp import web

from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.policy.published import GATE_PATH
from limitbot.sandbox.client import register, until
from limitbot.sandbox.process import Service, free_port
from limitbot.sandbox.site import Site
from limitbot.sandbox.synapse import Synapse, listener
from tests.services import program, redis
from tests.test_cli import findings
from tests.world import LONG, REMOVED, SPACE, WARNING, refusal


def federate(synapse, peer, directory):
    port = int(synapse.domain.split(":")[1])
    synapse.config["listeners"].append(listener(port, "federation", tls=True))
    synapse.config |= {
        "tls_certificate_path": str(directory / "tls.crt"),
        "tls_private_key_path": str(directory / "tls.key"),
        "federation_verify_certificates": False,
        "federation_domain_whitelist": [peer.domain, synapse.domain],
        "ip_range_whitelist": ["127.0.0.1", "::1"],
    }


async def test_federated_invites_and_remote_rooms(own_world, tmp_path):
    certificate = (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout tls.key -out tls.crt"
    )
    subprocess.run(
        [program("openssl"), *certificate.split()], cwd=tmp_path, check=True, capture_output=True
    )
    site = Site(tmp_path / "site", domain=f"localhost:{free_port()}")
    remote = Synapse(tmp_path / "remote", f"localhost:{free_port()}")
    federate(site.synapse, remote, tmp_path)
    federate(remote, site.synapse, tmp_path)
    remote.spawn()
    try:
        async with own_world(site) as world:
            await asyncio.to_thread(remote.wait)
            alice, bob = (
                await world.user(),
                await register(world.session, remote, "bob", "password"),
            )
            first, second, space = (
                await bob.create_room(),
                await bob.create_room(),
                await bob.create_room(**SPACE),
            )
            await world.start(**LONG)
            await world.say(f"!limit set {alice.id} spaces 0")
            assert "can't join any more rooms" in (await refusal(bob.invite(space, alice.id))).error
            # The gate can't know this room's type, so the bot corrects it.
            await alice.join(space, via=remote.domain)
            await world.audited("join.undone", alice.id)
            await bob.invite(first, alice.id)
            await alice.join(first, via=remote.domain)
            await world.say(f"!limit set {alice.id} rooms 1")
            assert (await refusal(bob.invite(second, alice.id))).status == 403
            await refusal(alice.join(second, via=remote.domain))

            new = (await bob.call("POST", f"rooms/{first}/upgrade", {"new_version": "11"}))[
                "replacement_room"
            ]

            async def tombstone_arrived():
                return any(e["type"] == "m.room.tombstone" for e in await alice.timeline(first))

            await until(tombstone_arrived)
            await alice.join(new, via=remote.domain)
            await world.settle()
            assert await alice.rooms() == {first, new}

            del site.synapse.config["modules"]
            await world.restart_synapse()
            await world.restart()
            await bob.invite(second, alice.id)
            await world.audited("invite.declined", alice.id)
            assert second not in await alice.invites()
    finally:
        remote.stop(kill=True)


async def test_a_worker_on_postgresql_enforces_a_limit_set_through_the_main_process(
    own_world, tmp_path, postgres
):
    site, replication, port = Site(tmp_path / "site"), free_port(), free_port()
    database = {
        "host": "127.0.0.1",
        "port": postgres.port,
        "user": "postgres",
        "dbname": postgres.new_database(),
    }
    site.synapse.config["listeners"].append(listener(replication, "replication"))
    site.synapse.config["database"] = {"name": "psycopg2", "args": database}
    site.synapse.config["instance_map"] = {"main": {"host": "127.0.0.1", "port": replication}}
    own = tmp_path / "worker.yaml"
    app = "synapse.app.generic_worker"
    own.write_text(
        json.dumps(
            {
                "worker_app": app,
                "worker_name": "one",
                "worker_listeners": [listener(port, "client")],
            }
        )
    )
    worker = Service(
        ["-m", app, "-c", str(site.synapse.config_path), "-c", str(own)],
        port,
        tmp_path / "worker.log",
    )
    with redis() as redis_port:
        site.synapse.config["redis"] = {"enabled": True, "host": "127.0.0.1", "port": redis_port}
        try:
            async with own_world(site) as world:
                await asyncio.to_thread(worker.start)
                alice = await world.user()
                rooms = await world.new_rooms(3)
                await world.start(database=postgres.new_url())
                there = replace(alice, url=worker.url)
                # These fill the worker's caches with the rules as they were.
                await there.join(rooms[0])
                await there.join(rooms[1])
                await there.create_room(**SPACE)
                await (await there.login()).use()
                for kind, expected in ((ROOMS, 3), (f"{ROOMS}.space", 1), (DEVICES, 2)):
                    census = await world.admin.call(
                        "GET", f"{GATE_PATH}/census", type=kind, at_least="1"
                    )
                    assert [alice.id, expected, False, False] in census["users"]
                await world.say(f"!limit set {alice.id} devices 2")
                assert (await refusal(there.login())).errcode == "M_TOO_MANY_DEVICES"
                assert "1 user over it" in await world.say("!limit set * rooms 2")
                await world.say("!limit confirm")
                await refusal(there.join(rooms[2]))
                await world.notice(alice, REMOVED)
                assert await alice.rooms() == set(rooms[:2])

                async def refusal_logged():
                    return "Refused a login" in await world.say(f"!limit log {alice.id}")

                await until(refusal_logged)
                assert "let through" not in worker.log.read_text() + site.synapse.log.read_text()
        finally:
            worker.stop(kill=True)


async def test_under_mas_rooms_are_enforced_and_devices_only_reported(own_world):
    """Synapse is real. MAS is not on PyPI, so its two endpoints are faked."""
    tokens, port = {}, free_port()

    async def introspect(request):
        user, admin = tokens[(await request.post())["token"]]
        scope = "urn:matrix:client:api:*" + (" urn:synapse:admin:*" if admin else "")
        who = {"username": user.id[1:].split(":")[0], "device_id": user.device_id}
        return web.json_response({"active": True, "scope": scope, **who})

    async def metadata(_request):
        return web.json_response(
            {
                "issuer": f"http://127.0.0.1:{port}/",
                "account_management_uri": f"http://127.0.0.1:{port}/",
            }
        )

    mas = web.Application()
    mas.add_routes(
        [
            web.post("/oauth2/introspect", introspect),
            web.get("/.well-known/openid-configuration", metadata),
        ]
    )
    runner = web.AppRunner(mas)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    try:
        async with own_world() as world:
            alice = await world.user()
            await world.logins(alice, 2)
            rooms = await world.new_rooms(2, alice)
            # The bot's token has no device, as one from MAS may not. The admin's has.
            tokens["for-the-bot"] = (replace(world.admin, device_id=None), True)
            tokens |= {world.admin.token: (world.admin, True), alice.token: (alice, False)}
            config = world.site.synapse.config
            config["matrix_authentication_service"] = {
                "enabled": True,
                "endpoint": f"http://127.0.0.1:{port}/",
                "secret": "s",
            }
            await world.restart_synapse()
            await world.start(homeserver={"admin_token": "for-the-bot"}, credential_commands=True)
            await world.posted("Device limits are only reported")
            assert "only reported" in await world.say("!limit set * devices 1 --yes")
            await world.say("!limit set * rooms 1 --yes")
            await world.notice(alice, REMOVED)
            await world.posted("Would be logged out of 1 device")
            assert await alice.rooms() == {rooms[0]}
            assert (
                len(await world.devices(alice.id)),
                await world.count_notices(alice, WARNING),
            ) == (2, 1)
            for command in (
                "admin {} on",
                "login {}",
                "reset-password {}",
                "logout {} X",
                "prune {} --idle 1d",
            ):
                assert "Do it in MAS" in await world.say(f"!user {command.format(alice.id)} --yes")
            assert alice.id in await world.say("!user list")
            assert (await refusal(alice.call("GET", f"{GATE_PATH}/status"))).status == 403
            found = await findings(world)
            assert (found["Authentication"].verdict, found["Gate"].verdict) == ("warning", "ok")
    finally:
        await runner.cleanup()
