"""The benchmarks: `python -m tests.bench`. docs/performance.md describes them."""
