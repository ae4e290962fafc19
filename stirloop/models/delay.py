"""Deadtime of any length, at constant cost per sample."""

from collections import deque


class DelayLine:
    """A signal `seconds` ago, interpolated between the samples it was given.

    Before its first sample the signal is taken to have been constant.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.samples: deque[tuple[float, float]] = deque()

    def push(self, time: float, value: float) -> float:
        """Add the sample at `time`, and return the delayed value."""
        samples = self.samples
        samples.append((time, value))
        wanted = time - self._seconds
        while len(samples) > 1 and samples[1][0] <= wanted:
            samples.popleft()
        before, old = samples[0]
        if wanted <= before:
            return old
        after, new = samples[1]
        return old + (new - old) * (wanted - before) / (after - before)
