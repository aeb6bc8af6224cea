"""The Synapse module. It imports only Synapse, the standard library and `limitbot.policy`."""

from limitbot.gate.module import LimitGate

__all__ = ["LimitGate"]
