"""The fault run: `python -m tests.soak`. docs/reliability.md describes it."""
