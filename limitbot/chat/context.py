"""What a command is given, and what it gives back."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TypeVar

from limitbot.enforcement.engine import Engine
from limitbot.enforcement.timing import stop
from limitbot.homeserver import HomeserverError, Refused
from limitbot.store.audit import Actor
from limitbot.text.markup import Block, Line

T = TypeVar("T")


@dataclass(frozen=True)
class Chart:
    png: bytes
    width: int
    height: int
    description: str


@dataclass(frozen=True)
class Reply:
    blocks: list[Block]
    asks: bool = False
    """Nothing was done yet. Once confirmed, the command runs again with `confirmed` set."""
    secret: bool = False
    """It holds a credential, so it is never stored and is sent only encrypted, to admins."""
    chart: Chart | None = None
    go_ahead: list[str] | None = None
    """The words of a command that is to run, confirmed, and to answer in this one's place."""


def done(*blocks: Block) -> Reply:
    return Reply(list(blocks))


def ask(*blocks: Block) -> Reply:
    return Reply(list(blocks), asks=True)


class Context:
    def __init__(
        self,
        engine: Engine,
        actor: Actor,
        sent_at: int,
        progress: Callable[[Line], Awaitable[None]],
        secrecy_problem: Callable[[], Awaitable[str | None]],
    ) -> None:
        self.engine = engine
        self.settings = engine.settings
        self.store = engine.store
        self.homeserver = engine.homeserver
        self.limits = engine.limits
        self.actor = actor
        self.sent_at = sent_at
        self.confirmed = False
        # Call it often in long work: it shows only if the work is slow, and then lets later
        # commands go first.
        self.progress = progress
        self.secrecy_problem = secrecy_problem

    async def showing(self, line: Line, work: Awaitable[T]) -> T:
        """Await work that changes nothing and can't report its own progress."""
        task = asyncio.ensure_future(work)
        try:
            while not (await asyncio.wait([task], timeout=0.5))[0]:
                await self.progress(line)
            return task.result()
        finally:
            await stop([task])

    @asynccontextmanager
    async def audited(self, action: str, target: str, detail: str) -> AsyncIterator[None]:
        """For an act on Synapse. The entry comes first, so no crash leaves it unrecorded."""
        await self.store.audit.add(self.actor, action, target, detail)
        try:
            yield
        except HomeserverError as error:
            outcome = "Synapse refused that" if isinstance(error, Refused) else "Outcome unknown"
            await self.store.audit.add(
                self.actor, f"{action}.failed", target, f"{outcome}: {error}."
            )
            raise
