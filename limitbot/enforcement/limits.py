"""The limits service: the one way in for chat and HTTP, and the source of the current rules."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from uuid import uuid4

from limitbot.enforcement.edits import PAUSED, REVISION, WIDENED_AT, Editor, edit
from limitbot.enforcement.publisher import Publisher
from limitbot.enforcement.settings import Settings
from limitbot.enforcement.timing import now
from limitbot.homeserver import Homeserver
from limitbot.homeserver.accounts import Account
from limitbot.policy.errors import InvalidInput
from limitbot.policy.published import SERVER_KEY, USER_PREFIX
from limitbot.policy.rulebook import Rulebook
from limitbot.store import Store, StoreError
from limitbot.store.audit import Actor
from limitbot.store.limits import SERVER

log = logging.getLogger("limitbot")

# What the bot learns from Synapse, kept so that the rules are whole from the moment it starts.
NOTICES_USER = "notices_user"
MANAGEMENT_ROOM = "management_room"
PROTECTED_ROOMS = "protected_rooms"


class UnknownUser(InvalidInput):
    pass


async def limitable_account(homeserver: Homeserver, book: Rulebook, user_id: str) -> Account:
    if book.never_limited(user_id):
        whose = "sends the server notices" if user_id == book.notices_user else "is the bot's own"
        raise InvalidInput(f"The account {user_id} {whose}, and can't be limited.")
    account = await homeserver.accounts.get(user_id)
    if not account:
        raise UnknownUser(f"There is no account {user_id}.")
    return account


class LimitsService:
    def __init__(self, settings: Settings, store: Store, homeserver: Homeserver) -> None:
        self._settings = settings
        self._store = store
        self._homeserver = homeserver
        self._lock = asyncio.Lock()
        self._revision: str | None = None
        self.publisher = Publisher(homeserver, settings.pace)
        self.book = settings.base
        self.paused = False
        self.untold: set[tuple[str, str]] = set()
        # Called with the users whose own limits changed, and whether anything else did.
        self.on_change: Callable[[list[str], bool], None] = lambda users, shared: None

    async def load(self) -> None:
        base, state = self._settings.base, self._store.state
        reach = [base.enforcing, base.exempt_admins, sorted(base.exempt)]
        reach += [list(self._settings.protected_rooms), self._settings.management_room]
        if await state.get("config") != reach:
            await state.put(WIDENED_AT, now())
            await state.put("config", reach)
        await self._read()
        self.publisher.start_from(self.book)

    async def _read(self) -> None:
        base, state = self._settings.base, self._store.state
        # The revision comes first: a change that lands during the other reads is then read again.
        revision = await state.get(REVISION)
        users = await self._store.limits.all()
        server = users.pop(SERVER, {})
        paused = await state.get(PAUSED, False)
        rooms = [await state.get(MANAGEMENT_ROOM), *await state.get(PROTECTED_ROOMS, [])]
        untold = await self._store.limits.untold()
        self.book = replace(
            base,
            server=server,
            users=users,
            exempt=base.exempt | await self._store.limits.exemptions(),
            notices_user=await state.get(NOTICES_USER),
            protected_rooms=frozenset(filter(None, rooms)),
            enforcing=base.enforcing and not paused,
            widened_at=await state.get(WIDENED_AT, 0),
        )
        self._revision, self.paused, self.untold = revision, paused, untold

    async def refresh(self) -> Rulebook:
        """The rules as stored at this moment, whichever process stored them."""
        async with self._lock:
            if await self._store.state.get(REVISION) != self._revision:
                old = self.book
                await self._read()
                new = self.book
                named = old.users.keys() | new.users.keys()
                users = [user for user in named if old.users.get(user) != new.users.get(user)]
                self.publisher.follow(new, users)
                self.on_change(users, replace(old, users={}) != replace(new, users={}))
            return self.book

    async def learn(self, key: str, value: object) -> None:
        if await self._store.state.get(key) != value:
            async with self._store.transaction():
                await self._store.state.put(key, value)
                await self._store.state.put(REVISION, uuid4().hex)
        await self.refresh()

    async def account(self, user_id: str) -> Account:
        return await limitable_account(self._homeserver, self.book, user_id)

    async def check_target(self, target: str) -> None:
        if target != SERVER and (await self.account(target)).deactivated:
            raise InvalidInput(f"{target} is deactivated, so there is nothing to limit.")

    @asynccontextmanager
    async def change(self, actor: Actor, target: str = SERVER) -> AsyncIterator[Editor]:
        """On leaving, the change is stored and, unless `in_gate` says otherwise, published."""
        async with edit(self._store, actor) as editor:
            yield editor
        await self.refresh()
        await self.publisher.flush(SERVER_KEY, USER_PREFIX + target)

    def in_gate(self, target: str = SERVER) -> bool:
        return not self.publisher.unpublished & {SERVER_KEY, USER_PREFIX + target}

    async def follow_other_processes(self) -> None:
        while True:
            await asyncio.sleep(self._settings.pace.store_poll)
            try:
                await self.refresh()
            except StoreError as error:
                log.error("Can't read the database: %s", error)
