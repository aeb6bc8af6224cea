"""The HTTP server: transactions from Synapse, the Limits API, metrics and health."""
