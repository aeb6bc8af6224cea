"""Links that name a user."""

import re
from urllib.parse import unquote

from limitbot.policy.users import is_user_id

_MATRIX_TO = re.compile(r"https?://matrix\.to/#/((?:@|%40)[^?]+)(?:\?.*)?", re.IGNORECASE)
_MATRIX_URI = re.compile(r"matrix:u(?:ser)?/([^?#]+)(?:[?#].*)?", re.IGNORECASE)


def linked_user(url: str) -> str | None:
    if match := _MATRIX_TO.fullmatch(url):
        user_id = unquote(match[1])
    elif match := _MATRIX_URI.fullmatch(url):
        user_id = "@" + unquote(match[1])
    else:
        return None
    return user_id if is_user_id(user_id) else None
