"""How the Kalman filter keeps a delayed output, at a cost that does not grow with the delay."""

import bisect
import math
from collections import deque

import numpy as np

from stirloop.base.arrays import Array

_MOST_NODES = 32


class DelayedOutput:
    """The places in the filter's vector that hold one delayed output's past values.

    Where nodes are several samples apart, the filter's gain varies from one node to the next, so
    a steady model error would make the estimate ripple, and the input with it. What this output
    corrects between two nodes is therefore passed on evenly between the next two.
    """

    def __init__(self, delay: float, sample_time: float, first_place: int, estimated: int) -> None:
        stride = max(1, math.ceil(delay / sample_time / _MOST_NODES - 1e-9))
        self._delay, self._spacing, self._thinned = delay, stride * sample_time, stride > 1
        self._first_place = first_place
        self.size = math.ceil(delay / self._spacing) + 2
        self.nodes: deque[tuple[float, int]] = deque()
        self.corrections = np.zeros((2, estimated))
        """Those since the last node, and those between the last two."""

    def clear(self) -> None:
        self.nodes.clear()
        self.corrections.fill(0.0)

    def claim(self, time: float) -> int | None:
        """The place for the output at `time`, if another node is due."""
        if self.nodes and time - self.nodes[-1][0] < self._spacing * (1 - 1e-9):
            return None
        full = len(self.nodes) == self.size
        place = self.nodes.popleft()[1] if full else self._first_place + len(self.nodes)
        self.nodes.append((time, place))
        self.corrections[1], self.corrections[0] = self.corrections[0], 0.0
        return place

    def interpolate(self, time: float, row: Array) -> None:
        """Put into `row` the weights that give the output one delay before `time`."""
        wanted = time - self._delay
        index = bisect.bisect_right(self.nodes, wanted, key=lambda node: node[0])
        if index in (0, len(self.nodes)):
            row[self.nodes[max(index - 1, 0)][1]] = 1.0
            return
        (start, before), (end, after) = self.nodes[index - 1], self.nodes[index]
        row[after] = (wanted - start) / (end - start)
        row[before] = 1 - row[after]

    def withhold(self, time: float, correction: Array) -> None:
        """Readings from before the first node correct the start, and take effect at once."""
        if self._thinned and time - self._delay > self.nodes[0][0]:
            self.corrections[0] += correction

    def withheld(self, time: float) -> Array:
        """The part of the corrections that is not yet to be passed on."""
        recent, earlier = self.corrections
        return np.asarray(recent + (1 - (time - self.nodes[-1][0]) / self._spacing) * earlier)
