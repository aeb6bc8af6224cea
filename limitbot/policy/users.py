"""User IDs, and the patterns that match them."""

import fnmatch
import re
from collections.abc import Callable
from functools import lru_cache

from limitbot.policy.errors import InvalidInput, quoted

# Older servers allowed any printable ASCII in a localpart, and those accounts still exist.
_USER_ID = re.compile(r"@[!-9;-~]+:[A-Za-z0-9.:\[\]-]+")
_PATTERN = re.compile(r"[@*][!-~]*")
MAX_USER_ID_LENGTH = 255


def is_user_id(text: str) -> bool:
    return len(text) <= MAX_USER_ID_LENGTH and _USER_ID.fullmatch(text) is not None


def is_local(user_id: str, domain: str) -> bool:
    return user_id.partition(":")[2] == domain


def localpart(user_id: str) -> str:
    return user_id[1:].partition(":")[0]


def local_user_id(text: str, domain: str) -> str:
    """Complete `@name` to a user ID, and insist that it belongs to this server."""
    name, colon, server = text.partition(":")
    if not is_user_id(text if colon else f"{name}:{domain}"):
        raise InvalidInput(f"{quoted(text)} is not a user ID. One looks like @name:{domain}.")
    if colon and server.lower() != domain.lower():
        raise InvalidInput(f"{text} is on another server. Only users of {domain} can be managed.")
    return f"{name}:{domain}"


def is_glob(pattern: str) -> bool:
    return "*" in pattern or "?" in pattern


def local_pattern(text: str, domain: str) -> str:
    """A user ID or a glob, completed with the server name if it has none."""
    if not is_glob(text):
        return local_user_id(text, domain)
    if len(text) > MAX_USER_ID_LENGTH or not _PATTERN.fullmatch(text):
        raise InvalidInput(f"{quoted(text)} is not a pattern of user IDs, such as @bot_*.")
    _, colon, server = text.partition(":")
    if colon and not matcher(frozenset({server}))(domain):
        raise InvalidInput(f"{text} can't match any user of {domain}.")
    return text if colon else f"{text}:{domain}"


@lru_cache(maxsize=16)
def matcher(patterns: frozenset[str]) -> Callable[[str], bool]:
    """Only `*` and `?` are special. Brackets are not: they occur in IPv6 server names."""
    globs = [fnmatch.translate(glob.replace("[", "[[]")) for glob in patterns if is_glob(glob)]
    if not globs:
        return patterns.__contains__
    any_glob = re.compile("|".join(globs))
    return lambda user_id: user_id in patterns or any_glob.match(user_id) is not None
