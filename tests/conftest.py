import asyncio
from contextlib import asynccontextmanager, suppress

import aiohttp
import pytest
from hypothesis import settings

from limitbot.policy.published import SERVER_KEY
from limitbot.sandbox.client import ApiError
from limitbot.sandbox.site import Site
from tests.proxy import Proxy
from tests.services import Postgres
from tests.world import World, sql

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=300, database=None
)
settings.load_profile("seeded")

BRIDGE_TOKEN = "bridge-as-token"
BRIDGE = f"""
id: bridge
url: null
as_token: {BRIDGE_TOKEN}
hs_token: bridge-hs-token
sender_localpart: bridgebot
namespaces: {{users: [{{regex: "@ghost_.*", exclusive: true}}]}}
"""


def shared_site(directory, gate):
    dehydration = {"msc3814_enabled": True, "msc2697_enabled": False}
    extra = {"experimental_features": dehydration, "allow_guest_access": True}
    site = Site(directory, gate=gate, synapse_config=extra)
    (directory / "bridge.yaml").write_text(BRIDGE)
    site.synapse.config["app_service_config_files"].append(str(directory / "bridge.yaml"))
    try:
        site.synapse.start()
        yield site
    finally:
        site.stop()


@pytest.fixture(scope="session")
def plain_site(tmp_path_factory):
    yield from shared_site(tmp_path_factory.mktemp("plain"), gate=False)


@pytest.fixture(scope="session")
def gated_site(tmp_path_factory):
    yield from shared_site(tmp_path_factory.mktemp("gated"), gate=True)


@asynccontextmanager
async def world_on(site, directory):
    # Without keep-alive, so that no request meets a connection that a restart has closed.
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        world = World(site, session, await site.admin(session), directory)
        try:
            yield world
        finally:
            await world.stop()
            if site.synapse.database.exists() and site.synapse.process:
                # Keeps this test's limits from the next one's users, and the other way round.
                path = f"user/{site.bot_id}/account_data/{SERVER_KEY}"
                with suppress(ApiError):
                    await world.as_appservice().call("PUT", path, {}, user_id=site.bot_id)
                query = "UPDATE users SET deactivated=1 WHERE name NOT IN (?, ?)"
                sql(site.synapse.database, query, site.admin_id, site.bot_id)


@pytest.fixture
async def world(plain_site, tmp_path):
    """Without the gate."""
    async with world_on(plain_site, tmp_path) as made:
        yield made


@pytest.fixture
async def gated(gated_site, tmp_path):
    async with world_on(gated_site, tmp_path) as made:
        yield made


@pytest.fixture(params=["plain_site", "gated_site"])
def either_site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
async def either(either_site, tmp_path):
    async with world_on(either_site, tmp_path) as made:
        yield made


@pytest.fixture
def own_world(tmp_path):
    """For a test that reconfigures Synapse, and so needs one of its own."""

    @asynccontextmanager
    async def make(site=None, **options):
        site = site or Site(tmp_path / "site", **options)
        try:
            await asyncio.to_thread(site.synapse.start)
            async with world_on(site, site.directory) as made:
                yield made
        finally:
            site.stop()

    return make


@pytest.fixture
async def proxy(world):
    """Stands between `world`'s bot and Synapse."""
    async with Proxy(world.site.synapse.url) as made:
        world.config["homeserver"] = {"address": made.url}
        yield made
        await world.stop()


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server
