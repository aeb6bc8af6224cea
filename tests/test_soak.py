"""A short fault run, and proof that its checker can fail."""

import pytest

from tests.soak.drive import soak


async def test_the_promise_holds_through_faults(tmp_path):
    violations, tally = await soak(tmp_path, seed=1, kills=12)
    assert violations == []
    assert tally["commands"] and sum(n for what, n in tally.items() if what.startswith("checked"))


@pytest.mark.parametrize(
    ("safeguard", "violation"),
    [
        ("grace", "no warning and full grace"),
        ("protection", "protected room removed"),
        ("write-ahead", "not in the audit trail"),
        ("deduplication", "ran twice"),
    ],
)
async def test_the_checker_fails_without_a_safeguard(tmp_path, safeguard, violation):
    violations, _ = await soak(tmp_path, seed=2, kills=60, without=safeguard, enough=violation)
    assert any(each.startswith(violation) for each in violations)
