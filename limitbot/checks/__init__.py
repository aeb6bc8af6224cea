"""Checks of an installation, for `limitbot doctor` and `!limit status`. None changes anything."""

from limitbot.checks.finding import Finding, Verdict
from limitbot.checks.inspection import Inspection

__all__ = ["Finding", "Inspection", "Verdict"]
