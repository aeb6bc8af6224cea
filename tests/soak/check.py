"""Checks the promise against Synapse's own database."""

import json
from collections import Counter, defaultdict
from itertools import groupby

from limitbot.policy.kinds import DEVICES, ROOMS
from limitbot.policy.published import SERVER_KEY, USER_PREFIX
from tests.soak.record import GRACE
from tests.world import sql

# Synapse has no "leave only if". What changes between the bot's last read and its call, which
# takes up to the bot's time-out, is beyond it.
RACE = 2000


class Checker:
    def __init__(self, record, site, bot_database):
        self.record = record
        self.site = site
        self.bot_database = bot_database
        self.violations = []

    def _synapse(self, query, *values):
        return sql(self.site.synapse.database, query, *values)

    def _events(self, where, *values):
        query = (
            "SELECT j.json, e.room_id FROM events e JOIN event_json j USING (event_id) "
            f"WHERE {where} ORDER BY e.stream_ordering"
        )
        return [
            json.loads(event) | {"room_id": room} for event, room in self._synapse(query, *values)
        ]

    def final_limits(self):
        values = {(c.target, c.type): c.value for c in self.record.changes if c.applied}
        return {key: value for key, value in values.items() if value is not None}

    def _possible(self, user_id, kind, at):
        """Each change that may have been in force for the user at that time."""
        found = []
        for target in (user_id, "*"):
            applied = [
                c for c in self.record.changes if c.applied and (c.target, c.type) == (target, kind)
            ]
            # Setting the value that is there already changes nothing.
            applied = [next(same) for _, same in groupby(applied, lambda change: change.value)]
            for change, following in zip(applied, [*applied[1:], None], strict=False):
                current = not following or at - RACE <= following.answered_at
                if change.value is not None and change.sent_at <= at and current:
                    found.append(change)
        return found

    def _warned(self, user_id, change, at, *parts):
        for event in self._notices[user_id]:
            body, sent = event["content"]["body"], event["origin_server_ts"]
            named = all(part in body for part in (f"your limit is {change.value}.", *parts))
            if named and change.sent_at <= sent <= at - GRACE:
                return True
        return False

    def over_a_limit(self):
        limits, over = self.final_limits(), []
        rooms = (
            "SELECT COUNT(*) FROM local_current_membership "
            "WHERE user_id=? AND membership='join' AND room_id != ?"
        )
        for user_id in self.record.users:
            used = {
                ROOMS: self._synapse(rooms, user_id, self.record.protected)[0][0],
                DEVICES: self._synapse("SELECT COUNT(*) FROM devices WHERE user_id=?", user_id)[0][
                    0
                ],
            }
            for (target, kind), value in limits.items():
                if target in (user_id, "*") and used[kind] > value:
                    over.append(
                        f"ends over a limit: {user_id} has {used[kind]} against {value} {kind}"
                    )
        return over

    def run(self):
        self._notices = defaultdict(list)
        for user_id in self.record.users:
            self._notices[user_id] = self._events(
                "e.sender=? AND e.type='m.room.message' AND e.room_id IN "
                "(SELECT room_id FROM local_current_membership WHERE user_id=?)",
                *(f"@notices:{self.site.domain}", user_id),
            )
        removed = Counter()
        for user_id in self.record.users:
            removed.update(self._check_rooms(user_id))
        for deletion in self.record.deletions:
            removed.update(self._check_deletion(deletion))
        query = (
            "SELECT target, item FROM audit WHERE action='join.undone' OR action LIKE '%.removed'"
        )
        for user_id, item in removed - Counter(sql(self.bot_database, query)):
            self.violations.append(f"not in the audit trail: {item} of {user_id}")
        self._check_commands()
        return self.violations + self.over_a_limit()

    def _check_rooms(self, user_id):
        names = dict(self._synapse("SELECT room_id, name FROM room_stats_state"))
        joined, counts = {}, []
        for event in self._events("e.type='m.room.member' AND e.state_key=?", user_id):
            room, at, content = event["room_id"], event["origin_server_ts"], event["content"]
            counts.append((at, len(joined.keys() - {self.record.protected})))
            if content["membership"] == "join":
                joined.setdefault(room, (at, counts[-1][1]))
                continue
            was = joined.pop(room, None)
            if not was or content.get("reason") != "Room limit reached":
                continue
            yield user_id, room
            joined_at, had_then = was
            most = max(count for until, count in counts if until >= at - RACE)
            broken = [c for c in self._possible(user_id, ROOMS, at) if most > c.value]
            undone = any(c.sent_at <= joined_at and had_then >= c.value for c in broken)
            self.record.tally[
                "checked: joins undone" if undone else "checked: rooms left after a warning"
            ] += 1
            if room == self.record.protected:
                self.violations.append(f"protected room removed: {user_id}")
            elif not broken:
                self.violations.append(f"removed within the limit: {room} of {user_id} at {at}")
            elif not undone and not any(self._warned(user_id, c, at, names[room]) for c in broken):
                self.violations.append(f"no warning and full grace: {room} of {user_id} at {at}")

    def _check_deletion(self, deletion):
        user_id, at = deletion.user_id, deletion.at
        own = {
            device
            for user, device, start, end in self.record.logouts
            if user == user_id and start <= at + RACE and end >= at - RACE
        }
        left = len((deletion.had | own) - deletion.gone)
        if deletion.gone:
            self.record.tally["checked: devices logged out"] += len(deletion.gone)
            broken = [c for c in self._possible(user_id, DEVICES, at) if left >= c.value]
            if not broken:
                self.violations.append(f"removed within the limit: devices of {user_id} at {at}")
            elif not any(self._warned(user_id, c, at, "signed in on") for c in broken):
                self.violations.append(f"no warning and full grace: devices of {user_id} at {at}")
        return [(user_id, device) for device in deletion.gone - own]

    def _check_commands(self):
        self.violations += [f"never answered: {command}" for command in self.record.unanswered]
        self.violations += [
            f"ran twice: marker {n}" for n, runs in self.record.markers.items() if runs > 1
        ]
        query = (
            "SELECT event_id FROM audit WHERE action LIKE 'limit.%' "
            "GROUP BY event_id HAVING COUNT(*) > 1"
        )
        self.violations += [f"ran twice: {row[0]}" for row in sql(self.bot_database, query)]
        query = "SELECT account_data_type, content FROM account_data WHERE user_id=?"
        published = {
            ("*" if key == SERVER_KEY else key.removeprefix(USER_PREFIX), kind): value
            for key, content in self._synapse(query, self.site.bot_id)
            for kind, value in json.loads(content).get("limits", {}).items()
        }
        if published != self.final_limits():
            self.violations.append(
                f"a confirmed limit is lost: {published} is not {self.final_limits()}"
            )
