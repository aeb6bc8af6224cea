"""The rules, as pure functions that the bot and the gate share. Times are Unix milliseconds."""
