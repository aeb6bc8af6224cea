"""Messages as data, and the one renderer that turns them into Matrix events.

Markup can come only from a template in the source. Whatever is filled into a template is text.
"""

import html
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

MAX_CONTENT_BYTES = 40_000
"""Leaves room in a 65,536-byte event for encryption's base64 and the event's own fields."""
MAX_LIST_ITEMS = 100
MAX_NAME_LENGTH = 60
_MAX_SPAN_LENGTH = 1000

Style = Literal["", "code", "strong"]
_STYLED = re.compile(r"`([^`]+)`|\*\*(.+?)\*\*|([^`*]+|.)", re.DOTALL)
_ROOM_PING = re.compile(r"@(?=room\b(?![\w.=/+-]*:))", re.IGNORECASE)
_JOINERS = "\u200c\u200d\u2060"


@dataclass(frozen=True)
class Line:
    spans: tuple[tuple[Style, str], ...]

    def __add__(self, other: "Line") -> "Line":
        return Line(self.spans + other.spans)


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Line]
    more: int = 0
    """How many further items exist that are not in `items`."""


Block = Line | Bullets
Message = Sequence[Block]


def say(template: str, *values: object) -> Line:
    """A line from a template with `code`, **strong** and a {} for each value."""
    if template.count("{}") != len(values):
        raise TypeError(f"{len(values)} values for the template {template!r}")
    remaining = list(reversed(values))
    spans: list[tuple[Style, str]] = []
    for code, strong, bare in _STYLED.findall(template):
        style: Style = "code" if code else "strong" if strong else ""
        text, *rest = (code or strong or bare).split("{}")
        for literal in rest:
            value = remaining.pop()
            if isinstance(value, Line):
                spans += [(style, text), *value.spans]
                text = literal
            else:
                text += f"{value}{literal}"
        spans.append((style, text))
    return Line(tuple(span for span in spans if span[1]))


def text(value: object) -> Line:
    return say("{}", value)


def name(value: str, length: int = MAX_NAME_LENGTH) -> Line:
    """A name that a user chose: cut short, and as code so that clients make no link of it."""
    return say("“`{}`”", shorten(value, length) or " ")


def with_names(value: str) -> Line:
    """Plain text that quotes names, as an audit entry does, with those set as `name` sets them."""
    before, opening, rest = value.partition("“")
    inside, closing, after = rest.rpartition("”")
    if not (opening and closing and inside):
        return text(value)
    return say("{}“`{}`”{}", before, inside, after)


def joined(lines: Iterable[Line], separator: str = ", ") -> Line:
    spans: list[tuple[Style, str]] = []
    for line in lines:
        spans += [("", separator), *line.spans] if spans else line.spans
    return Line(tuple(spans))


def shorten(value: str, length: int) -> str:
    return value if len(value) <= length else value[: length - 1] + "…"


def printable(value: str) -> str:
    """Without line breaks, control characters or the marks that reverse the text around them."""
    if value.isprintable():
        return value
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(
        " " if unicodedata.category(char) in unsafe and char not in _JOINERS else char
        for char in value
    )


def _inert(value: str) -> str:
    # Clients that predate m.mentions notify everyone when they see the word @room.
    return _ROOM_PING.sub("@\u2060", printable(shorten(value, _MAX_SPAN_LENGTH)))


def plain(line: Line) -> str:
    return "".join(_inert(value) for _, value in line.spans)


def _html(line: Line) -> str:
    escaped = ((style, html.escape(_inert(value), quote=False)) for style, value in line.spans)
    return "".join(f"<{style}>{value}</{style}>" if style else value for style, value in escaped)


def _render(message: Message, most_items: int) -> tuple[str, str]:
    body, formatted = [], []
    for block in message:
        if isinstance(block, Line):
            body.append(plain(block))
            formatted.append(f"<p>{_html(block)}</p>")
            continue
        items = block.items[:most_items]
        if items:
            body += [f"• {plain(item)}" for item in items]
            formatted.append(f"<ul>{''.join(f'<li>{_html(i)}</li>' for i in items)}</ul>")
        if more := block.more + len(block.items) - len(items):
            body.append(f"…and {more:,} more.")
            formatted.append(f"<p>{body[-1]}</p>")
    return "\n".join(body), "".join(formatted)


def render(message: Message, msgtype: str = "m.notice") -> dict[str, Any]:
    """Event content that pings nobody and fits in one event. Long lists are cut, with a count."""
    most_items = MAX_LIST_ITEMS
    while True:
        body, formatted = _render(message, most_items)
        content = {
            "msgtype": msgtype,
            "body": body,
            "format": "org.matrix.custom.html",
            "formatted_body": formatted,
            "m.mentions": {},
        }
        # mautrix encrypts the ASCII form of the JSON, which is the longer one.
        if len(json.dumps(content)) <= MAX_CONTENT_BYTES:
            return content
        if most_items:
            most_items = most_items * 3 // 4
        else:
            message = [text(shorten(body, _MAX_SPAN_LENGTH))]
