"""A real Synapse and the bot on loopback, for the demo, the tests and the benchmarks."""


class SandboxError(Exception):
    pass
