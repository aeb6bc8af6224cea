"""`limitbot audit`, `limits` and `doctor`, as processes beside a real Synapse."""

import asyncio
import csv
import io
import json
import sys

import pytest

from limitbot.cli.audit import safe_cell
from limitbot.cli.doctor import examine
from limitbot.policy.kinds import DEVICES, ROOMS, SPACES
from limitbot.sandbox.client import until
from limitbot.sandbox.process import free_port
from limitbot.sandbox.site import Site
from tests.world import REMOVED, sql


async def limitbot(world, *arguments):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-m",
        "limitbot",
        *arguments,
        "-c",
        str(world.site.config_path),
        stdout=pipe,
        stderr=pipe,
    )
    out, err = await process.communicate()
    return process.returncode, (out + err).decode()


async def findings(world, **config):
    world.site.configure(**world.config | config)
    found = {each.check: each for each in await examine(world.site.config_path)}
    assert all(each.fix for each in found.values() if each.verdict != "ok")
    return found


async def test_the_audit_export_is_whole_and_safe_in_a_spreadsheet(world):
    alice = await world.user()
    await alice.login('=HYPERLINK("x");\n=1')
    await world.start()
    await world.say(f"!limit set {alice.id} devices 0")
    await world.notice(alice, REMOVED)
    await world.stop()
    entries = json.loads((await limitbot(world, "audit", "--format", "json"))[1])
    assert [each["action"] for each in entries] == [each["action"] for each in world.audit()]
    rows = list(csv.DictReader(io.StringIO((await limitbot(world, "audit", "--format", "csv"))[1])))
    assert len(rows) == len(entries) and rows[0]["actor"] == f"'{world.admin.id}"
    assert not any(
        cell.startswith(tuple("=+-@")) or "\n" in cell for row in rows for cell in row.values()
    )


@pytest.mark.parametrize("cell", ["=1", "+1", "-1", "@a", " =1", "\t=1", "\r=1", "＝1"])
def test_no_cell_starts_a_formula(cell):
    assert safe_cell(cell).startswith("'")


async def test_an_import_is_whole_or_nothing_and_a_running_bot_follows(world, tmp_path):
    alice, file = await world.user(), tmp_path / "limits.yaml"
    rooms = await world.new_rooms(2, alice)
    await world.start()
    await world.say("!limit set * spaces 9")
    good = f'server: {{devices: 20}}\nexempt: ["@bot_*"]\nusers:\n  "{alice.id}": {{rooms: 1}}\n'
    for bad, cause in (
        ('"@nobody": {rooms: 1}', "no account"),
        ('"@notices": {rooms: 1}', "can't be limited"),
        ('"@admin": {rooms: 1.5}', "fraction"),
    ):
        file.write_text(f"{good}  {bad}\n")
        code, output = await limitbot(world, "limits", "import", str(file))
        assert code == 1 and "line 5" in output and cause in output
        assert world.limits() == {("*", SPACES): 9}
    file.write_text(good)
    assert "3 changes" in (await limitbot(world, "limits", "import", str(file)))[1]
    await world.notice(alice, REMOVED)
    assert await alice.rooms() == {rooms[0]}
    await world.posted("from the command line")
    imported = {("*", SPACES): 9, ("*", DEVICES): 20, (alice.id, ROOMS): 1}
    file.write_text((await limitbot(world, "limits", "export"))[1])
    await world.say("!limit set * rooms 50")
    await world.say("!limit unexempt @bot_*")
    assert "2 changes" in (await limitbot(world, "limits", "import", "--replace", str(file)))[1]
    assert world.limits() == imported


async def test_doctor_passes_a_sound_installation_and_changes_nothing(gated):
    await gated.start()
    await gated.settle()

    async def probed():
        return (await gated.health())["device_events"] and not any(
            "PROBE" in device for device in await gated.devices(gated.site.bot_id)
        )

    await until(probed)

    def state():
        tables = ("events", "users", "devices", "account_data")
        return [
            sql(gated.site.synapse.database, f"SELECT COUNT(*) FROM {t}") for t in tables
        ], gated.audit()

    before = state()
    code, output = await limitbot(gated, "doctor")
    assert code == 0 and [line.split()[0] for line in output.splitlines()] == ["ok"] * 13
    assert state() == before


async def test_doctor_names_each_fault_of_the_config(world, tmp_path, monkeypatch):
    alice, public = await world.user(), await world.admin.create_room(invite=[world.site.bot_id])
    await world.as_appservice().call("POST", f"join/{public}", user_id=world.site.bot_id)
    newer, garbage = tmp_path / "newer.db", tmp_path / "garbage.db"
    sql(newer, "CREATE TABLE version AS SELECT 99 AS version")
    garbage.write_text("no database" * 100)
    await world.start()
    assert (await findings(world))["Gate"].verdict == "warning"
    for config, check, verdict, part in [
        ({"dryrun": True}, "Config", "broken", "Did you mean dry_run?"),
        ({"database": f"sqlite:{newer}"}, "Database", "broken", "newer limitbot"),
        ({"database": f"sqlite:{garbage}"}, "Database", "broken", "not a database"),
        ({"database": f"sqlite:{tmp_path}/none/x.db"}, "Database", "broken", "can't write"),
        (
            {"homeserver": {"address": f"http://127.0.0.1:{free_port()}"}},
            "Synapse",
            "broken",
            "No homeserver",
        ),
        (
            {"homeserver": {"domain": "example.org"}},
            "Server name",
            "broken",
            "Synapse is localhost",
        ),
        ({"homeserver": {"admin_token": alice.token}}, "Admin rights", "broken", "admin_token"),
        ({"appservice": {"as_token": "other"}}, "Registration", "broken", "as_token"),
        ({"appservice": {"bot_username": "other"}}, "Registration", "broken", "sender_localpart"),
        ({"appservice": {"id": "other"}}, "Delivery", "broken", "another ID"),
        ({"management_room": "#none:localhost"}, "Management room", "broken", "no room"),
        ({"management_room": await alice.create_room()}, "Management room", "broken", "Invite"),
        ({"management_room": public}, "Management room", "warning", "not private"),
    ]:
        finding = (await findings(world, **config))[check]
        assert finding.verdict == verdict and part in finding.detail + finding.fix, config
    await world.admin.call(
        "PUT", f"rooms/{public}/state/m.room.encryption", {"algorithm": "m.megolm.v1.aes-sha2"}
    )
    monkeypatch.setattr("limitbot.checks.inspection.has_e2ee", lambda: False)
    assert "e2ee" in (await findings(world, management_room=public))["Management room"].fix
    await world.stop()
    assert "can't reach the bot" in (await findings(world))["Delivery"].detail
    assert (await limitbot(world, "doctor"))[0] == 1
    await world.start(appservice={"hs_token": "other"}, ready=False)
    await until(world.is_ready)
    assert "hs_token" in (await findings(world))["Delivery"].detail


async def test_doctor_names_each_fault_of_synapse(own_world, tmp_path):
    site = Site(tmp_path / "site")
    site.register_with(namespaces={"users": site.registration["namespaces"]["users"][:1]})
    del site.synapse.config["server_notices"], site.synapse.config["experimental_features"]
    site.synapse.config["modules"][0]["config"]["bot_user_id"] = "@other:localhost"
    async with own_world(site) as world:
        await world.start()
        found = await findings(world)
    assert {check: each.verdict for check, each in found.items() if each.verdict != "ok"} == {
        "Namespace": "broken",
        "Device events": "warning",
        "Server notices": "broken",
        "Gate": "broken",
    }


async def test_doctor_warns_of_a_gate_from_another_release(gated, monkeypatch):
    await gated.start()
    monkeypatch.setattr("limitbot.checks.inspection.__version__", "9.9")
    finding = (await findings(gated))["Gate"]
    assert finding.verdict == "warning" and "Install limitbot 9.9" in finding.fix
