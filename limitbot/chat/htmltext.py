"""Recovers what was typed from the HTML that a client made of it."""

from contextlib import suppress
from html.parser import HTMLParser

from limitbot.chat.links import linked_user

_QUOTED = {"mx-reply", "blockquote", "del", "s", "strike"}
_BREAKS = {"br", "p", "div", "li", "pre", "hr", "tr", "h1", "h2", "h3", "h4", "h5", "h6"}
_EMPHASIS = {"em": 1, "i": 1, "strong": 2, "b": 2}


class _Reader(HTMLParser):
    def __init__(self, body: str) -> None:
        super().__init__()
        self.text = ""
        self._body = body
        self._quotes: list[str] = []
        self._open: list[tuple[str, int, str | None]] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in _QUOTED:
            self._quotes.append(tag)
        elif self._quotes:
            return
        elif tag in _BREAKS:
            self.text += "\n"
        elif tag == "a" or tag in _EMPHASIS:
            self._open.append((tag, len(self.text), linked_user(dict(attrs).get("href") or "")))

    def handle_endtag(self, tag: str) -> None:
        if self._quotes:
            if tag == self._quotes[-1]:
                self._quotes.pop()
        elif tag in _BREAKS:
            self.text += "\n"
        elif self._open and self._open[-1][0] == tag:
            _, start, user_id = self._open.pop()
            before, inner = self.text[:start], self.text[start:]
            if tag == "a":
                self.text = f"{before} {user_id} " if user_id else self.text
            else:
                marker = self._marker(before, inner, _EMPHASIS[tag])
                self.text = f"{before}{marker}{inner}{marker}"

    def _marker(self, before: str, inner: str, width: int) -> str:
        """The `_` or `*` that Markdown took for emphasis, which were part of a name or a glob."""
        if inner.lstrip().startswith("!"):
            return ""
        for marker in ("_" * width, "*" * width):
            if f"{marker}{inner}{marker}" in self._body:
                return marker
        # The body lost them too. A wrong `_` names nobody, where a wrong `*` would match many.
        return "_" * width if before[-1:].strip() else ""

    def handle_data(self, data: str) -> None:
        if not self._quotes:
            self.text += data


def typed_text(formatted_body: str, body: str) -> str:
    """Without quotations, and with each mention as its user ID."""
    reader = _Reader(body)
    with suppress(AssertionError, ValueError):  # How html.parser rejects some malformed input.
        reader.feed(formatted_body)
        reader.close()
        return reader.text
    return ""
