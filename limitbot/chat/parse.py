"""From the content of a message to the words of a command."""

import re
from collections.abc import Mapping
from typing import Any

from limitbot.chat.htmltext import typed_text
from limitbot.chat.links import linked_user
from limitbot.policy.errors import InvalidInput

PREFIXES = ("!limit", "!user")
MAX_COMMAND_LENGTH = 8000

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\u2066\u2067\u2068\u2069\ufeff"))
_FENCED = re.compile(r"```(?:\w*\n)?(.*)```|(`{1,2})([^`]*)\2", re.DOTALL)
_MARKDOWN_LINK = re.compile(r"\[.{0,300}?\]\(<?([^\s()<>]+)>?\)")
_MARKDOWN_ESCAPE = re.compile(r"\\([_*\[\]`.!-])")
_WORD = re.compile(r"""["“„«](.*?)["”“»](?!\S)|['‘](.*?)['’](?!\S)|`(.*?)`(?!\S)|(\S+)""")
_DASHES = re.compile(r"^[—–]-?(?=[a-zA-Z])")


def _text(content: Mapping[str, Any]) -> str:
    body, html = content.get("body"), content.get("formatted_body")
    body = body if isinstance(body, str) else ""
    # The HTML is what people in the room see, and the only place where a mention has its ID.
    if isinstance(html, str) and html and content.get("format") == "org.matrix.custom.html":
        return typed_text(html, body)
    return "\n".join(line for line in body.splitlines() if not line.lstrip().startswith(">"))


def _is_command(line: str) -> bool:
    return line.strip("` \t").split(maxsplit=1)[:1] in ([prefix] for prefix in PREFIXES)


def command_words(content: Mapping[str, Any]) -> list[str] | None:
    """None if the message is no command. Raises InvalidInput if it is one that can't be run."""
    if content.get("msgtype") != "m.text":
        return None
    text = _text(content).translate(_INVISIBLE).strip()
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] or fenced[3] or ""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines or not _is_command(lines[0].lower()):
        return None
    if len(lines) > 1:
        raise InvalidInput(
            "That message has several lines, so none of it was run. "
            "Send each command as a message of its own."
        )
    if len(lines[0]) > MAX_COMMAND_LENGTH:
        raise InvalidInput(f"A command has at most {MAX_COMMAND_LENGTH:,} characters.")
    line = _MARKDOWN_LINK.sub(_link_as_user, lines[0])
    words: list[str] = []
    for *enclosed, bare in _WORD.findall(_MARKDOWN_ESCAPE.sub(r"\1", line)):
        # Clients put a colon after a mention.
        if not (bare == ":" and words[-1].startswith("@")):
            words.append(_DASHES.sub("--", bare) if bare else "".join(enclosed))
    first = words[0].strip("`").lower()
    return [first, *words[1:]] if first in PREFIXES else None


def _link_as_user(match: re.Match[str]) -> str:
    user_id = linked_user(match[1])
    return f" {user_id} " if user_id else match[0]
