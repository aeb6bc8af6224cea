"""What an event in the management room asks of the bot."""

from dataclasses import dataclass
from typing import Any

from limitbot.chat.parse import command_words
from limitbot.policy.errors import InvalidInput
from limitbot.policy.roomstate import as_object

Event = dict[str, Any]
_ANSWERS = {"✅": "confirm", "❌": "cancel"}


@dataclass(frozen=True)
class Ask:
    words: tuple[str, ...] = ()
    refusal: str | None = None
    """Why it won't be run, if the message alone shows that."""
    reacts_to: str | None = None


def is_well_formed(event: Event) -> bool:
    ids = [event.get(key) for key in ("event_id", "sender", "type")]
    return (
        all(isinstance(value, str) and value.isprintable() for value in ids)
        and isinstance(event.get("origin_server_ts"), int)
        and abs(event["origin_server_ts"]) < 2**63
        and isinstance(event.get("content"), dict)
    )


def relation(event: Event, rel_type: str) -> str | None:
    """The ID of the event that this one relates to in that way."""
    relates_to = as_object(as_object(event.get("content")).get("m.relates_to"))
    target = relates_to.get("event_id") if relates_to.get("rel_type") == rel_type else None
    return target if isinstance(target, str) and len(target) < 256 and target.isascii() else None


def replied_to(event: Event) -> str:
    relates_to = as_object(event["content"].get("m.relates_to"))
    return str(as_object(relates_to.get("m.in_reply_to")).get("event_id"))


def read_ask(event: Event) -> Ask | None:
    content = as_object(event.get("content"))
    relates_to = as_object(content.get("m.relates_to"))
    if "state_key" in event:
        return None
    if event.get("type") == "m.reaction":
        answer = _ANSWERS.get(str(relates_to.get("key")).rstrip("\ufe0f"))
        target = relation(event, "m.annotation")
        return Ask(("!limit", answer), reacts_to=target) if answer and target else None
    if event.get("type") != "m.room.message":
        return None
    edited = relates_to.get("rel_type") == "m.replace"
    try:
        words = command_words(as_object(content.get("m.new_content")) if edited else content)
    except InvalidInput as error:
        return Ask(refusal=str(error))
    if words and edited:
        return Ask(refusal="An edit doesn't run a command. Send it as a new message.")
    return Ask(tuple(words)) if words else None
