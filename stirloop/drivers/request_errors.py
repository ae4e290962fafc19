"""Requests that get no valid reply, on a link that is still up."""

from stirloop.drivers.interface import Outcome, Written


class RequestError(Exception):
    """One request failed, and the link is still up. The message becomes an alarm text."""

    def __init__(self, reason: str, outcome: Outcome = Outcome.UNKNOWN) -> None:
        super().__init__(reason)
        self.written = Written(outcome, reason)
        """What this means if the request was a write."""


class NoReplyError(RequestError):
    def __init__(self, outcome: Outcome = Outcome.UNKNOWN) -> None:
        super().__init__("no reply", outcome)


class WrongReplyError(RequestError):
    def __init__(self, reason: str = "the reply does not match the request") -> None:
        super().__init__(reason)


class LineBusyError(RequestError):
    def __init__(self) -> None:
        super().__init__("not sent: the line was busy for the whole timeout", Outcome.REFUSED)
