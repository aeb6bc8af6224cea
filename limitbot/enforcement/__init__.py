"""The limits service, and everything that holds users to their limits."""
