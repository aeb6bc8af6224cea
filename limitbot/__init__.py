"""Per-user room and device limits for Synapse.

Synapse imports this file to reach the gate, so it imports nothing itself.
"""

__version__ = "0.1.0"
