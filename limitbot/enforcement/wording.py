"""The text of the notices that users get. They have never heard of limit types."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from limitbot.enforcement.timing import now
from limitbot.policy.devices import Device
from limitbot.policy.kinds import DEVICES
from limitbot.policy.rulebook import Limit
from limitbot.store.removals import Removal
from limitbot.text import words
from limitbot.text.markup import Bullets, Line, Message, name, say, shorten, text

_KEYS = (
    "A device that is signed out loses the keys to your encrypted messages. To keep them, turn on "
    "key backup in your app's security settings before then, or export your room keys from it."
)


@dataclass(frozen=True)
class ListedRoom:
    id: str
    name: str | None
    last_admin: bool


def after(grace: int) -> str:
    """When a grace that starts now runs out."""
    at = now()
    return words.deadline(at + grace, at)


def room_label(room_id: str, room_name: str | None) -> Line:
    return name(room_name) if room_name else say("the unnamed room `{}`", room_id)


def device_label(device_id: str, device_name: str | None) -> Line:
    shown = say("`{}`", shorten(device_id, 40))
    return say("{} ({})", name(device_name), shown) if device_name else say("device {}", shown)


def device_line(device: Device) -> Line:
    used = f"last used {words.moment(device.last_seen)}" if device.last_seen else "never used"
    return say("{}, {}", device_label(device.id, device.name), used)


def room_line(room: ListedRoom, flag: str) -> Line:
    label = room_label(room.id, room.name)
    return say("{}: **{}**", label, flag) if room.last_admin else label


def limit_set(domain: str, limit: Limit) -> Message:
    most = words.amount(limit.value, limit.type)
    what = "be signed in on" if limit.type == DEVICES else "be in"
    return [
        say(
            "An administrator of {} has set a limit on your account: you can {} at most **{}**.",
            *(domain, what, most),
        )
    ]


def room_warning(
    usage: Mapping[Limit, int], listed: Sequence[ListedRoom], total: int, grace: int
) -> Message:
    these = "this room" if total == 1 else f"these {total:,} rooms"
    flag = "you are its last admin, so make someone else an admin first"
    return [
        *(
            say(
                "**You are in {}, and your limit is {}.**",
                words.amount(used, each.type),
                each.value,
            )
            for each, used in usage.items()
        ),
        say(
            "On **{}** you will be taken out of {}, which you joined last:",
            *(after(grace), these),
        ),
        Bullets([room_line(room, flag) for room in listed], total - len(listed)),
        text(
            "To choose for yourself, leave enough rooms before then. "
            "You can't get back into a private room without a new invite."
        ),
    ]


def device_warning(used: int, limit: Limit, going: Sequence[Device], grace: int) -> Message:
    return [
        say(
            "**You are signed in on {}, and your limit is {}.**",
            words.plural(used, "device"),
            limit.value,
        ),
        say(
            "On **{}** the least recently used will be signed out. As things stand, that is:",
            after(grace),
        ),
        Bullets([device_line(device) for device in going]),
        text("To choose for yourself, sign out of those you don't need in your app's settings."),
        text(_KEYS),
    ]


def prune_warning(going: Sequence[Device], grace: int) -> Message:
    return [
        say("**Your server is signing out devices that have not been used for a long time.**"),
        say("On **{}** that will be:", after(grace)),
        Bullets([device_line(device) for device in going]),
        text("To keep one signed in, use it before then."),
        text(_KEYS),
    ]


def removed(removals: Sequence[Removal]) -> Message:
    if removals[0].action == "device.removed":
        signed_out = words.plural(len(removals), "device")
        return [
            say("As you were warned, you have been signed out of {}:", signed_out),
            Bullets([device_label(each.item, each.name) for each in removals]),
        ]
    return [
        say(
            "As you were warned, you have been taken out of {}:",
            words.plural(len(removals), "room"),
        ),
        Bullets([room_label(each.item, each.name) for each in removals]),
    ]


def turned_away(action: str, reason: str) -> Message:
    what = {
        "join.undone": "You were taken out of a room you had just joined",
        "knock.withdrawn": "Your request to join a room was withdrawn",
    }.get(action, "An invite to a room was declined for you")
    advice = "To make space, leave one you no longer need, or ask your server's administrator."
    return [say("{}, because you have reached your {}.", what, reason), text(advice)]


def reason_for(limit_type: str, value: int) -> str:
    return f"limit of {words.amount(value, limit_type)}"
