"""Limits and exemptions as plain data, for export and import."""

from dataclasses import dataclass, field

from limitbot.enforcement.edits import edit
from limitbot.store import Store
from limitbot.store.audit import Actor


@dataclass
class Snapshot:
    limits: dict[str, dict[str, int]] = field(default_factory=dict)
    """By user ID, or `*` for the server; then by type."""
    exempt: list[str] = field(default_factory=list)


async def take_snapshot(store: Store) -> Snapshot:
    stored = await store.limits.all()
    limits = {
        target: {kind: limit.value for kind, limit in sorted(stored[target].items())}
        for target in sorted(stored)
    }
    return Snapshot(limits, sorted(await store.limits.exemptions()))


async def apply_snapshot(store: Store, actor: Actor, wanted: Snapshot, *, replace: bool) -> int:
    """In one transaction. Returns the number of changes."""
    async with edit(store, actor) as editor:
        current = await take_snapshot(store)
        if replace:
            for target, own in current.limits.items():
                for kind in own.keys() - wanted.limits.get(target, {}).keys():
                    await editor.unset(target, kind)
            for pattern in set(current.exempt) - set(wanted.exempt):
                await editor.unexempt(pattern)
        for target, own in wanted.limits.items():
            for kind, value in own.items():
                await editor.set(target, kind, value)
        for pattern in wanted.exempt:
            await editor.exempt(pattern)
    return editor.changes
