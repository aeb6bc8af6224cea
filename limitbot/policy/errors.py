"""The error for input that a person can correct."""

from collections.abc import Iterable
from difflib import get_close_matches


class InvalidInput(ValueError):
    """Its message is shown as it is to whoever gave the input."""


def quoted(text: str) -> str:
    return f"“{text[:80]}…”" if len(text) > 80 else f"“{text}”"


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing if no choice is close."""
    close = get_close_matches(word[:300], list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""
