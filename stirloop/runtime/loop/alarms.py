"""A loop's alarms and events, logged and recorded when they change."""

from collections.abc import Callable
from typing import Any

from stirloop.base.logs import log

EventSink = Callable[[float, str, str, dict[str, Any]], None]
"""(time, loop, kind, data)"""


class Journal:
    def __init__(self, loop: str, sink: EventSink) -> None:
        self._loop, self._sink = loop, sink
        self.time = 0.0
        self.alarms: dict[str, str] = {}

    def note(self, kind: str, **data: Any) -> None:
        """Record an event without logging it."""
        self._sink(self.time, self._loop, kind, data)

    def announce(self, kind: str, text: str, *, serious: bool = False, **data: Any) -> None:
        self.note(kind, text=text, **data)
        where = {"loop": self._loop} if self._loop else {}
        (log.warning if serious else log.info)(text, **where, time_s=self.time)

    def alarm(self, name: str, text: str) -> None:
        """Raise the alarm, or with no text clear it. Its first text stands while it is on."""
        if text and name not in self.alarms:
            self.alarms[name] = text
            self.announce("alarm", f"alarm: {text}", serious=True, name=name, active=True)
        elif not text and name in self.alarms:
            self.announce("alarm", f"cleared: {self.alarms.pop(name)}", name=name, active=False)
