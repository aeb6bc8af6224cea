"""Puts the parts of enforcement together, and turns events into looks at users."""

import asyncio
from collections.abc import Callable

from limitbot.enforcement import wording
from limitbot.enforcement.census import Census
from limitbot.enforcement.courier import Courier
from limitbot.enforcement.devices import DeviceEnforcer
from limitbot.enforcement.episodes import Episodes
from limitbot.enforcement.gatelink import GateLink
from limitbot.enforcement.ledger import Ledger, RulesChanged
from limitbot.enforcement.limits import LimitsService
from limitbot.enforcement.observer import RoomObserver
from limitbot.enforcement.problems import Problems
from limitbot.enforcement.queue import Scope, UserQueue
from limitbot.enforcement.rooms import Request, RoomEnforcer
from limitbot.enforcement.settings import Settings
from limitbot.enforcement.sweep import Sweeper
from limitbot.enforcement.teller import Teller
from limitbot.enforcement.timing import Bell, now, together
from limitbot.enforcement.watch import Watch
from limitbot.homeserver import Homeserver
from limitbot.policy.kinds import DEVICES
from limitbot.policy.published import Report
from limitbot.policy.roomstate import Creation
from limitbot.policy.rulebook import room_limits
from limitbot.policy.users import is_local
from limitbot.store import Store
from limitbot.store.removals import Action

_STUCK_AFTER = 6
_URGENT_USERS = 10
_TURN_AWAY: dict[str, Action] = {"invite": "invite.declined", "knock": "knock.withdrawn"}


class Engine:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        homeserver: Homeserver,
        read_admin_token: Callable[[], str | None],
    ) -> None:
        self.settings = settings
        self.store = store
        self.homeserver = homeserver
        self.news = Bell()
        """Rung when the audit trail has something for the management room."""
        self.problems = Problems(store, self.news)
        self.limits = limits = LimitsService(settings, store, homeserver)
        self.observer = RoomObserver(homeserver)
        self.census = Census(homeserver, self.observer)
        courier = Courier(homeserver, limits, self.problems, settings.pace)
        self.ledger = Ledger(store, limits, courier, self.news)
        self.episodes = Episodes(store, courier, self.news)
        self.rooms = RoomEnforcer(
            *(store, homeserver, limits, self.observer, self.episodes, self.ledger),
            *(self.problems, settings.rooms_grace),
        )
        self.devices = DeviceEnforcer(
            store, homeserver, limits, self.episodes, self.ledger, settings
        )
        self._teller = Teller(store, homeserver, limits, courier)
        self.gate = GateLink(store, homeserver, self.census, self.problems, self._gate_reported)
        self.watch = Watch(
            *(settings, store, homeserver, limits, courier, self.gate, self.problems),
            *(read_admin_token, self._recovered),
        )
        self.queue = UserQueue(self._reconcile, settings.pace, self.watch.suspect)
        self.sweeper = Sweeper(settings, store, limits, self.census, self.episodes, self.queue)
        limits.on_change = self._rules_changed

    async def run(self) -> None:
        await together(self.watch.run(), self._publish(), self._enforce())

    async def _publish(self) -> None:
        await self.watch.registered.wait()
        await together(self.limits.publisher.run(), self.limits.follow_other_processes())

    async def _enforce(self) -> None:
        # Not before the bot knows which rooms and devices it must never touch.
        await self.watch.ready.wait()
        await together(self.queue.run(), self.sweeper.run(), self._report_stuck_users())

    async def _reconcile(self, user_id: str, scope: Scope) -> int | None:
        try:
            if scope is Scope.ROOMS:
                return await self.rooms.reconcile(user_id)
            if scope is Scope.DEVICES:
                return await self.devices.reconcile(user_id)
        except RulesChanged:
            return now()
        await self._teller.reconcile(user_id)
        return None

    async def _report_stuck_users(self) -> None:
        while True:
            await asyncio.sleep(self.settings.pace.heartbeat)
            failing = self.queue.failing.items()
            stuck = [(user, why) for (user, _), (times, why) in failing if times >= _STUCK_AFTER]
            if not stuck:
                await self.problems.mended("stuck", "Every user can be checked again.")
            elif not self.problems.open:
                user, why = stuck[0]
                description = f"Checking {user} keeps failing: {why}. The bot keeps trying."
                await self.problems.report("stuck", description)

    def membership_changed(
        self, user_id: str, room_id: str, membership: str, at: int, claimed: Creation | None
    ) -> None:
        """For any change of membership, which a new name or avatar is not."""
        if not is_local(user_id, self.settings.domain):
            return
        self.observer.forget_join(user_id, room_id)
        if not room_limits(self.limits.book.at_most(user_id)):
            return
        request = Request(_TURN_AWAY[membership], at, claimed) if membership in _TURN_AWAY else None
        self.rooms.note_request(user_id, room_id, request)
        # A leave can only end an episode, and only a user who is over a limit has one.
        if membership not in ("leave", "ban") or user_id in self.episodes.over["rooms"]:
            self.queue.add(user_id, Scope.ROOMS, urgent=True)

    def devices_changed(self, user_id: str) -> None:
        self.watch.device_events_seen = True
        self._look_at_devices(user_id)

    def _look_at_devices(self, user_id: str) -> None:
        if is_local(user_id, self.settings.domain) and DEVICES in self.limits.book.at_most(user_id):
            self.devices.expect_new_device(user_id)
            self.queue.add(user_id, Scope.DEVICES, urgent=True)

    def _gate_reported(self, report: Report) -> None:
        if report.attempt == "login" and not report.refused:
            self._look_at_devices(report.user_id)
        elif report.attempt == "invite":
            reason = wording.reason_for(report.limit_type, report.limit_value)
            self._teller.refused_invites[report.user_id] = reason
            self.queue.add(report.user_id, Scope.NEWS)

    def _rules_changed(self, users: list[str], shared: bool) -> None:
        for user_id in users:
            self.queue.add(user_id, Scope.ALL, urgent=len(users) <= _URGENT_USERS)
        if shared:
            self.sweeper.request()
        self.news.ring()

    def _recovered(self) -> None:
        self.observer.forget_joins()
        self.sweeper.request()
        self.news.ring()
