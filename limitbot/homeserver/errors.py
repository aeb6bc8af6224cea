"""How a call to Synapse fails. No message holds a token or anything that was sent."""


class HomeserverError(Exception):
    pass


class Unavailable(HomeserverError):
    """No usable answer. The request may still have taken effect."""


class Refused(HomeserverError):
    """Synapse answered with a Matrix error."""

    def __init__(self, status: int, errcode: str, error: str, upstream_status: object = None):
        super().__init__(f"{error} ({status} {errcode})")
        self.status = status
        self.errcode = errcode
        self.error = error
        # For a failed ping: what the bot answered Synapse.
        self.upstream_status = upstream_status


class Throttled(Unavailable):
    def __init__(self, retry_after: float) -> None:
        super().__init__("Synapse is rate-limiting the bot")
        self.retry_after = retry_after
