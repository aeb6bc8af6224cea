"""The management room: reading commands, running them, and answering."""
