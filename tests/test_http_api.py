"""MSC3021's HTTP API, the metrics, and the documented nginx route."""

import re
from pathlib import Path
from urllib.parse import quote

import pytest

from limitbot.policy.kinds import DEVICES, ROOMS, SPACES
from limitbot.sandbox.client import User
from limitbot.sandbox.process import free_port
from tests.services import program, serving
from tests.world import LONG, REMOVED, WARNING, refusal

LIMITS = "/_matrix/client/r0/admin/limits/"
CAP = {"type": DEVICES, "value": 30, "source": "cap"}


def at_bot(world, user, url=None):
    return User(world.session, url or world.site.bot.url, user.id, user.token)


@pytest.mark.parametrize("version", ["r0", "v3", "unstable/org.matrix.msc3021"])
async def test_put_get_and_delete(gated, version):
    alice = await gated.user()
    await gated.start()
    admin, reader = at_bot(gated, gated.admin), at_bot(gated, await gated.user())
    server = LIMITS.replace("r0", version)
    own = server + quote(alice.id)
    assert await admin.call("PUT", server, {"type": ROOMS, "value": 5}) == {}
    assert await admin.call("PUT", own, {"type": f"{ROOMS}.m.space", "value": 2}) == {}
    await admin.call("PUT", own, {"type": DEVICES, "value": 1})
    await refusal(alice.login())
    assert (await reader.call("GET", own))["limits"] == [
        {"type": ROOMS, "value": 5, "source": "server"},
        {"type": SPACES, "value": 2, "source": "user"},
        {"type": DEVICES, "value": 1, "source": "user"},
    ]
    assert await reader.call("GET", server, type=DEVICES) == {"limits": [CAP]}
    await admin.call("PUT", own, {"type": DEVICES})
    assert set(gated.limits()) == {("*", ROOMS), (alice.id, SPACES)}
    await admin.call("DELETE", own)
    assert (await refusal(admin.call("DELETE", server))).errcode == "M_MISSING_PARAM"
    await admin.call("DELETE", server, type=ROOMS)
    assert gated.limits() == {}
    assert {(e["actor"], e["route"]) for e in gated.audit("limit.%")} == {(gated.admin.id, "http")}
    await gated.posted("through the HTTP API")


async def test_only_server_admins_and_the_bots_admins_may_write(world):
    alice, moderator, boss = await world.user(), await world.user(), await world.user(admin=True)
    await world.start(admins=[world.admin.id, moderator.id])
    body = {"type": ROOMS, "value": 5}
    for user in (moderator, boss):
        assert await at_bot(world, user).call("PUT", LIMITS, body) == {}
    guest = await User(world.session, alice.url).call("POST", "register", kind="guest")
    for token, method, status, errcode in (
        (alice.token, "PUT", 403, "M_FORBIDDEN"),
        (alice.token, "DELETE", 403, "M_FORBIDDEN"),
        ("", "GET", 401, "M_MISSING_TOKEN"),
        ("wrong", "GET", 401, "M_UNKNOWN_TOKEN"),
        (guest["access_token"], "GET", 403, "M_GUEST_ACCESS_FORBIDDEN"),
    ):
        caller = User(world.session, world.site.bot.url, token=token)
        error = await refusal(caller.call(method, LIMITS, body, user_id=boss.id))
        assert (error.status, error.errcode) == (status, errcode)
    await boss.call("POST", "logout")
    assert (await refusal(at_bot(world, boss).call("GET", LIMITS))).status == 401


async def test_a_wrong_request_names_its_cause_and_changes_nothing(world):
    alice = await world.user()
    await world.start()
    await world.say(f"!limit set {alice.id} rooms 7")
    headers = {"Authorization": f"Bearer {world.admin.token}"}

    def value(text):
        return f'{{"type": "{ROOMS}", "value": {text}}}'

    for method, target, body, status, cause in [
        ("PUT", alice.id, "{", 400, "not JSON"),
        ("PUT", alice.id, b"\xff\xfe\x00", 400, "not JSON"),
        ("PUT", alice.id, "[]", 400, "not a JSON object"),
        ("PUT", alice.id, value("true"), 400, "not true or false"),
        ("PUT", alice.id, value('"5"'), 400, "not a string"),
        ("PUT", alice.id, value("1.5"), 400, "not a fraction"),
        ("PUT", alice.id, value("NaN"), 400, "whole number"),
        ("PUT", alice.id, value("-1"), 400, "negative"),
        ("PUT", alice.id, value(2**53), 400, "at most"),
        ("PUT", alice.id, value(5).replace("value", "vaule"), 400, "not a field"),
        ("PUT", alice.id, '{"value": 5}', 400, "needs a type"),
        ("PUT", alice.id, '{"type": 5}', 400, "must be a string"),
        ("PUT", alice.id, '{"type": "rooms", "value": 5}', 400, "not a limit type"),
        ("PUT", alice.id, value(5) + " " * 5000, 413, "at most 4,096 bytes"),
        ("PUT", "@nobody:localhost", value(5), 404, "no account"),
        ("PUT", "@limitbot:localhost", value(5), 400, "can't be limited"),
        ("GET", "@bob:elsewhere.org", None, 400, "another server"),
        ("GET", "nonsense", None, 400, "not a full user ID"),
        ("DELETE", f"{alice.id}?typ={DEVICES}", None, 400, "not a parameter"),
        ("POST", alice.id, value(5), 405, "Unrecognized"),
    ]:
        url = world.site.bot.url + LIMITS + target
        async with world.session.request(method, url, data=body, headers=headers) as response:
            error = await response.json()
        assert (response.status, error["errcode"][:2]) == (status, "M_"), cause
        assert cause in error["error"]
        assert response.headers["Access-Control-Allow-Origin"] == "*"
    assert world.limits() == {(alice.id, ROOMS): 7}


async def test_a_flood_is_throttled_without_locking_out_known_callers(world, monkeypatch):
    monkeypatch.setattr("limitbot.web.callers.BURST", 5)
    monkeypatch.setattr("limitbot.web.callers.PER_SECOND", 0.01)
    await world.start()
    admin = at_bot(world, world.admin)
    await admin.call("GET", LIMITS)
    strangers = [User(world.session, admin.url, token=f"guess{n}") for n in range(6)]
    assert [(await refusal(each.call("GET", LIMITS))).status for each in strangers] == [401] * 4 + [
        429
    ] * 2
    for _ in range(5):
        await admin.call("GET", LIMITS)
    assert (await refusal(admin.call("GET", LIMITS))).errcode == "M_LIMIT_EXCEEDED"


async def test_the_documented_nginx_route_exposes_only_the_limits_api(world, tmp_path):
    nginx, port = program("nginx"), free_port()
    await world.start()
    docs = (Path(__file__).parent.parent / "docs/http-api.md").read_text()
    routes = re.search(r"```nginx\n(.*?)```", docs, re.DOTALL)[1]
    routes = routes.replace("29330", str(world.site.bot.port)).replace(
        "8008", str(world.site.synapse.port)
    )
    temporary = "".join(
        f"{kind}_temp_path {tmp_path};"
        for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} "
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port}; {routes} }} }}"
    )
    with serving([nginx, "-e", "stderr", "-c", str(tmp_path / "nginx.conf")], port):
        url = f"http://127.0.0.1:{port}"
        public = at_bot(world, world.admin, url)
        assert (
            await public.call("PUT", LIMITS + quote(public.id), {"type": ROOMS, "value": 10**6})
            == {}
        )
        assert (await public.call("GET", "account/whoami"))["user_id"] == public.id
        async with world.session.options(url + LIMITS) as response:
            assert "PUT" in response.headers["Access-Control-Allow-Methods"]
        headers = {"Authorization": f"Bearer {world.site.registration['hs_token']}"}
        for method, path in (
            ("GET", "/metrics"),
            ("GET", "/health"),
            ("PUT", "/transactions/1"),
            ("PUT", "/_matrix/app/v1/transactions/1"),
        ):
            async with world.session.request(
                method, url + path, json={"events": []}, headers=headers
            ) as response:
                assert response.status in (404, 405), path


async def test_metrics_follow_warnings_removals_and_refusals(gated):
    alice = await gated.user()
    await gated.logins(alice, 3)
    await gated.start(**LONG)
    await gated.say(f"!limit set {alice.id} devices 1")
    await gated.notice(alice, WARNING)
    await gated.idle()
    before = await gated.metrics()
    assert (before["users_over_limit.devices"], before["open_warnings"], before["gate_live"]) == (
        1,
        1,
        1,
    )
    await gated.expire_warnings()
    await gated.notice(alice, REMOVED)
    counted = (await gated.metrics())["refusals_total.login"]
    await refusal(alice.login())
    await gated.audited("login.refused", alice.id)
    await gated.settle()
    after = await gated.metrics()
    assert (after["users_over_limit.devices"], after["open_warnings"]) == (0, 0)
    assert (after["removals_total.device.removed"], after["refusals_total.login"]) == (
        2,
        counted + 1,
    )
    assert after["sweep_age_seconds"] > 0 and after["sweep_duration_seconds"] > 0
    assert not any("@" in name for name in after)
