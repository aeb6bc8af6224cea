"""Holds one user to their room limits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from cachetools import LRUCache

from limitbot.enforcement import wording
from limitbot.enforcement.episodes import Episodes
from limitbot.enforcement.ledger import Ledger
from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.observer import RoomObserver, RoomView
from limitbot.enforcement.problems import Held, Problems
from limitbot.enforcement.timing import in_parallel, now
from limitbot.homeserver import Homeserver, Refused
from limitbot.policy.episodes import Episode, Step, next_step, terms_of
from limitbot.policy.rooms import Excess, RoomPlan, count, plan_rooms, turning_away
from limitbot.policy.roomstate import Creation
from limitbot.policy.rulebook import Limit, Limits, Rulebook, room_limits
from limitbot.store import Store
from limitbot.store.removals import Action, Removal
from limitbot.text import words
from limitbot.text.markup import MAX_LIST_ITEMS, Message

UNRESOLVED_ROOM = "protected_room"
_REMOVALS_PER_TURN = 10
_MOST_REQUESTS = 1000
# Everyone in the room can read this, so it gives no numbers.
_LEAVE_REASON = "Room limit reached"


@dataclass(frozen=True)
class Request:
    """An invite or a knock. Synapse can't list those, so the event is all there is to go on."""

    action: Action
    at: int
    claimed: Creation | None


class RoomEnforcer:
    def __init__(
        self,
        store: Store,
        homeserver: Homeserver,
        limits: LimitsService,
        observer: RoomObserver,
        episodes: Episodes,
        ledger: Ledger,
        problems: Problems,
        grace: int,
    ) -> None:
        self._store = store
        self._homeserver = homeserver
        self._limits = limits
        self._observer = observer
        self._episodes = episodes
        self._ledger = ledger
        self._problems = problems
        self._grace = grace
        self._requests: dict[str, dict[str, Request]] = {}
        # When a user was last seen exempt by a flag of their account, which changes unannounced.
        self._exempt_at: LRUCache[str, int] = LRUCache(1000)

    def note_request(self, user_id: str, room_id: str, request: Request | None) -> None:
        requests = self._requests.setdefault(user_id, {})
        requests.pop(room_id, None)
        if request and len(requests) < _MOST_REQUESTS:
            requests[room_id] = request
        if not requests:
            del self._requests[user_id]

    def plan(self, user_id: str, view: RoomView, book: Rulebook) -> RoomPlan:
        return plan_rooms(view.rooms, *self._on_server_clock(user_id, view.limits, book))

    def _on_server_clock(
        self, user_id: str, limits: Limits, book: Rulebook
    ) -> tuple[Limits, int, int]:
        shift = self._observer.server_time
        shifted = {kind: replace(each, set_at=shift(each.set_at)) for kind, each in limits.items()}
        return shifted, shift(now()), shift(max(book.widened_at, self._exempt_at.get(user_id, 0)))

    async def reconcile(self, user_id: str) -> int | None:
        for _ in range(_REMOVALS_PER_TURN):
            book = self._limits.book
            entries = await self._ledger.entries(user_id, devices=False)
            requests = dict(self._requests.get(user_id, {}))
            view = await self._observe(user_id, book, bool(requests), entries)
            unsettled = await self._ledger.settle(entries, partial(self._happened, view))
            if view.rooms and UNRESOLVED_ROOM in self._problems.open:
                raise Held
            plan = self.plan(user_id, view, book)
            self._episodes.note_over(user_id, "rooms", bool(plan.undo or plan.excess))
            if plan.undo and book.enforcing:
                await self._leave(user_id, plan.undo[0], "join.undone", book)
            elif not await self._turn_away(user_id, requests, view, book):
                removed, deadline = await self._follow_episode(user_id, plan, view, book)
                if not removed:
                    if entries:
                        await self._ledger.tell(user_id, devices=False)
                    return min(
                        filter(None, (deadline, unsettled, view.upgrading_until)), default=None
                    )
        return now()

    async def _observe(
        self, user_id: str, book: Rulebook, at_limit: bool, entries: list[Removal]
    ) -> RoomView:
        tightest = room_limits(book.at_most(user_id))
        if not tightest and all(entry.done for entry in entries):
            return RoomView(frozenset(), {}, [])
        view = await self._observer.view(user_id, book, at_limit=at_limit)
        if room_limits(view.limits) != tightest and book.exempt_admins:
            self._exempt_at[user_id] = now()
        return view

    async def _happened(self, view: RoomView, removal: Removal) -> bool | None:
        if removal.action in ("invite.declined", "knock.withdrawn"):
            return None
        if removal.item not in view.joined:
            return True
        current = await self._homeserver.rooms.membership(removal.user_id, removal.item)
        return not current or current.since > removal.joined_at

    async def _leave(
        self, user_id: str, excess: Excess, action: Action, book: Rulebook, name: str | None = None
    ) -> None:
        room = excess.slot.rooms[0]
        reason = wording.reason_for(excess.limit.type, excess.limit.value)
        removal = Removal(user_id, action, room.id, name, reason, now(), room.joined_at)
        try:
            await self._carry_out(removal, book)
        finally:
            self._observer.forget_join(user_id, room.id)

    async def _carry_out(self, removal: Removal, book: Rulebook) -> None:
        leave = partial(self._homeserver.rooms.leave, removal.user_id, removal.item, _LEAVE_REASON)
        await self._ledger.carry_out([removal], book, leave)

    async def _turn_away(
        self, user_id: str, requests: dict[str, Request], view: RoomView, book: Rulebook
    ) -> bool:
        """Deal with invites and knocks up to the first that is turned away, and say if one was."""
        for room_id, request in requests.items():
            limit = await self._refusing(user_id, room_id, request, view, book)
            # Not if a later event, such as a join, has replaced the request in the meantime.
            if self._requests.get(user_id, {}).get(room_id) is not request:
                continue
            if limit:
                reason = wording.reason_for(limit.type, limit.value)
                if book.enforcing:
                    with suppress(Refused):  # The invite or knock is gone already.
                        removal = Removal(user_id, request.action, room_id, None, reason, now())
                        await self._carry_out(removal, book)
                else:
                    would = f"Would turn away an invite or knock for {room_id}: {reason}."
                    await self._episodes.rehearse(user_id, "rooms", would)
            if self._requests.get(user_id, {}).get(room_id) is request:
                self.note_request(user_id, room_id, None)
            if limit and book.enforcing:
                return True
        return False

    async def _refusing(
        self, user_id: str, room_id: str, request: Request, view: RoomView, book: Rulebook
    ) -> Limit | None:
        with_no_rooms = any(limit.value == 0 for limit in room_limits(view.limits))
        if room_id in view.joined or not (view.rooms or with_no_rooms):
            return None
        room = await self._observer.room(room_id, request.claimed, view.joined, book)
        clock = self._on_server_clock(user_id, view.limits, book)
        return turning_away(view.rooms, replace(room, joined_at=request.at), *clock)

    async def _follow_episode(
        self, user_id: str, plan: RoomPlan, view: RoomView, book: Rulebook
    ) -> tuple[bool, int | None]:
        """Whether a room was removed and, if not, when the next step is due."""
        episode = await self._store.warnings.get(user_id, "rooms")
        exceeded = {view.limits[each.limit.type] for each in plan.excess}
        step = next_step(episode, exceeded, view.limits.values(), now())
        if step is Step.REST:
            await self._episodes.end(episode)
        if not book.enforcing:
            if would := _rehearsal(plan):
                await self._episodes.rehearse(user_id, "rooms", would)
            return False, None
        if step is Step.REMOVE and episode:
            named = set(episode.items)
            if due := [each for each in plan.excess if named & {r.id for r in each.slot.rooms}]:
                await self._remove(user_id, due[0], view, book)
                return True, None
            step = Step.WARN  # What is left was joined unseen, so the warning didn't name it.
        if step is Step.WARN:
            return False, await self._warn(user_id, episode, plan.excess, view, exceeded)
        return False, episode.deadline if episode and step is Step.WAIT else None

    async def _remove(self, user_id: str, excess: Excess, view: RoomView, book: Rulebook) -> None:
        await self._episodes.require_notices()
        name = await self._homeserver.rooms.name(excess.slot.id)
        if view.joined <= await self._homeserver.rooms.joined(user_id):
            await self._leave(user_id, excess, "room.removed", book, name)

    async def listing(self, user_id: str, excess: Sequence[Excess]) -> list[wording.ListedRoom]:
        """As many of the rooms as fit in a message. Those that would lose their last admin stay."""
        ids = [each.slot.id for each in excess]
        flags = await in_parallel(ids, partial(self._observer.is_last_admin, user_id))
        rooms = [wording.ListedRoom(id, None, flag) for id, flag in zip(ids, flags, strict=True)]
        if len(rooms) > MAX_LIST_ITEMS:
            rooms = sorted(rooms, key=lambda room: not room.last_admin)[:MAX_LIST_ITEMS]
        names = await in_parallel((room.id for room in rooms), self._homeserver.rooms.name)
        return [replace(room, name=name) for room, name in zip(rooms, names, strict=True)]

    async def _warn(
        self,
        user_id: str,
        earlier: Episode | None,
        excess: Sequence[Excess],
        view: RoomView,
        exceeded: set[Limit],
    ) -> int:
        usage = {
            limit: count(view.rooms, limit.type)
            for limit in room_limits(view.limits)
            if limit in exceeded
        }

        async def compose() -> Message:
            listed = await self.listing(user_id, excess)
            return wording.room_warning(usage, listed, len(excess), self._grace)

        items = tuple(room.id for each in excess for room in each.slot.rooms)
        wanted = Episode(user_id, "rooms", "", items, terms_of(exceeded))
        summary = ", ".join(
            f"in {words.amount(used, limit.type)} with a limit of {limit.value:,}"
            for limit, used in usage.items()
        )
        return await self._episodes.warn(earlier, wanted, self._grace, compose, summary)


def _rehearsal(plan: RoomPlan) -> str | None:
    if total := len(plan.undo) + len(plan.excess):
        limit = (plan.undo or plan.excess)[0].limit
        reason = wording.reason_for(limit.type, limit.value)
        return f"Would be taken out of {words.plural(total, 'room')}: {reason}."
    return None
