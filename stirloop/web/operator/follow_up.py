"""What became of a page's changes, which are accepted at once but made at the loop's next tick."""

from stirloop.base.errors import InputError
from stirloop.runtime.loop.changes import Prepared
from stirloop.runtime.loop.loop import Loop


class FollowUp:
    """One of the run file's events may come between, and the loop then refuses the change."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._waiting: list[Prepared] = []
        self._refusal = ""

    def accepted(self) -> None:
        """Call as soon as the change is queued."""
        latest = self._loop.orders.pending[-1]
        if latest.change.mode:  # the operator has overruled the earlier ones
            self._waiting.clear()
        self._waiting.append(latest)
        self._refusal = ""

    def refusal(self) -> str:
        """Why a change was not in force after its tick. It stands until the next change."""
        orders = self._loop.orders
        while self._waiting and not any(item is self._waiting[0] for item in orders.pending):
            try:
                orders.configuration.after(
                    self._waiting.pop(0).change, self._loop.laws[0].regulator
                )
            except InputError as error:
                self._refusal = str(error)
        return self._refusal
