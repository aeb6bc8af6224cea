"""The gate's answer to an attempt that doesn't fit, and its words for it."""

from dataclasses import dataclass

from limitbot.policy.kinds import noun_for
from limitbot.policy.published import Attempt
from limitbot.policy.rulebook import Limit


@dataclass(frozen=True)
class Full:
    limit: Limit
    # The last places are taken only by the user's own requests that are still under way.
    for_now: bool = False


def explain(attempt: Attempt, full: Full) -> str:
    if attempt == "invite":
        return "This person can't join any more rooms at the moment, so they can't be invited."
    value = full.limit.value
    noun = noun_for(full.limit.type)
    rule = f"Your account is limited to {value:,} {noun}{'' if value == 1 else 's'}."
    if full.for_now:
        return f"{rule} Another request of yours is under way: try again in a few seconds."
    if value == 0:
        return f"{rule} Ask your server's administrator."
    if attempt == "login":
        return f"{rule} Sign out of one you no longer use, or ask your server's administrator."
    return f"{rule} Leave one you no longer need, or ask your server's administrator."
