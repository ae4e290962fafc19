"""Which readings of the outputs were false."""

import math
from collections.abc import Callable, Mapping

from stirloop.controllers.law import Design
from stirloop.controllers.limits import Limiter
from stirloop.controllers.retraction.jumps import ABSURD, IMPOSSIBLE, WILD, Jump, Track
from stirloop.controllers.retraction.log import Entry, Log, Restart


class OutputJudge:
    def __init__(
        self,
        design: Design,
        intervals: Mapping[str, float],
        limiter: Limiter,
        log: Log,
        has_model: bool,
        misled: Callable[[Track, float, float], bool],
    ) -> None:
        self.tracks = list(enumerate(_tracks(design, intervals)))
        self._limiter, self._log, self._has_model, self._misled = limiter, log, has_model, misled
        self._corrects = has_model and design.corrects_state
        # A batch or a start-up that begins afresh has lost its place.
        self._at_rest = self._corrects and design.operating.starts_at_rest

    def judge(self, index: int, track: Track, entry: Entry, fitted: float) -> Jump | None:
        """Returns the jump that this reading has come back from, if it has.

        `fitted` is the model's value for the last sample's reading, after taking that in.
        """
        value = entry.measured[index]
        if value != value:
            track.miss()
            return None
        goal = entry.setpoint[index] if index < len(entry.setpoint) else math.nan
        track.low, track.high = min(track.low, goal), max(track.high, goal)
        size = max(track.size_at(value), abs(goal))
        step, error = value - track.last, value - entry.expected[index]
        threshold, wild = track.threshold(size), abs(step) > WILD * size
        if track.carries_on(value):
            track.accept(value, size, learn=not track.jumps[-1].absurd)
            return None
        # A filter is still on its way to a false reading when that returns, so the model's move
        # says more than its value. Across a gap, only the value is known.
        if track.missed:
            predicted = abs(error) < abs(step) / 10
        else:
            predicted = abs(step - (entry.expected[index] - fitted)) < abs(step) / 2
        if entry.before and track.jumps:
            misled = self._misled(track, track.jumps[-1].time, entry.time)
            # A late or slow reading can come back before the model has believed it.
            excused = predicted and not track.missed if wild else predicted or misled
            if jump := track.come_back(value, excused):
                self._log.blank(index, track.name, jump.time)
                track.accept(value, size, learn=not (wild or jump.absurd))
                return jump
        if entry.before and abs(step) > threshold:
            if self._has_model:
                misled = not wild and self._misled(track, -math.inf, entry.time)
                explained = predicted or misled or abs(error) < abs(step) / 2
            else:  # a fast process looks much like a false reading
                explained = not wild or abs(value - goal) < abs(track.last - goal)
            if self._was_absurd(track, value, goal, size):
                self._begin_again(track, entry, value, wild)
            else:
                if self._ends_unseen(track, entry, value, goal, size, predicted, explained):
                    self._begin_again(track, entry, value, wild)
                if not explained:
                    track.open(entry.time, track.last, value, size)
        if track.overdue and abs(error) > threshold:
            self._rejoin(track, entry)
        track.accept(value, size, learn=not (wild and abs(step) > threshold))
        return None

    def judge_return(self, index: int, track: Track, jump: Jump, entry: Entry) -> None:
        """Now that the model has ridden through the false stretch, judge what ended it."""
        value = entry.measured[index]
        if not abs(value - entry.expected[index]) <= track.threshold(jump.size):
            track.reopen(jump, entry.time, value)
            self._rejoin(track, entry)

    def _was_absurd(self, track: Track, value: float, goal: float, size: float) -> bool:
        """An output with no setpoint may be far from its initial value in earnest."""
        far = track.distance(track.last)
        bound = (IMPOSSIBLE if math.isnan(goal) else ABSURD) * size
        return far > bound and track.distance(value) < far / 2

    def _ends_unseen(
        self,
        track: Track,
        entry: Entry,
        value: float,
        goal: float,
        size: float,
        predicted: bool,
        explained: bool,
    ) -> bool:
        """Whether a jump ends a false stretch whose beginning was not seen.

        It does if it comes back to the known values, or shows that an input was on its limit
        for an error of the wrong sign.
        """
        far, step = track.distance(track.last), abs(value - track.last)
        if track.overdue or (math.isnan(goal) and step <= WILD * size):
            return False
        if track.distance(value) < far / 2:
            doubtful = not explained or (far > WILD * size and self._corrects and not predicted)
            return doubtful and not track.jumps  # or the beginning was seen, and this is no return
        pairs = zip(entry.commanded, self._limiter.limits, strict=True)
        limited = any(command <= item.low or command >= item.high for command, item in pairs)
        crosses = (value - goal) * (track.last - goal) <= 0
        return limited and crosses and not explained and step < ABSURD * size

    def _begin_again(self, track: Track, entry: Entry, value: float, wild: bool) -> None:
        afresh = self._corrects and (wild or self._at_rest)
        self._log.restart(track.name, entry, Restart.ALL if afresh else Restart.LAW)
        # A jump away from the known values may as well be the start of a false stretch.
        if track.distance(value) < track.distance(track.last):
            self._log.retract(track.name, entry.time)

    def _rejoin(self, track: Track, entry: Entry) -> None:
        """An error that built up over a gap would be learnt as the drift of a single sample."""
        if self._corrects:
            self._log.restart(track.name, entry, Restart.LAW)


def _tracks(design: Design, intervals: Mapping[str, float]) -> list[Track]:
    initial = [math.nan] * len(design.outputs)
    if model := design.process:
        initial = model.outputs_at(
            design.outputs, model.initial_state, model.initial_inputs
        ).tolist()
    tracks = []
    for name, start in zip(design.outputs, initial, strict=True):
        known = [setpoint[name] for setpoint in design.setpoints if name in setpoint]
        sizes = [abs(value) for value in known]
        if math.isfinite(start):
            known.append(start)
            # As with a model's scales, a signal that starts at zero is taken to be of order one.
            sizes.append(abs(start) or 1.0)
        patience = 2 * intervals.get(name, 0.0) / design.sample_time
        tracks.append(Track(name, known, max(sizes, default=0.0) or 1.0, patience))
    return tracks
