"""One of a loop's laws as a task: fed with the loop's readings, and watched for failure."""

import math
from collections.abc import Mapping, Sequence

from stirloop.controllers.compensator import Compensator
from stirloop.controllers.law import Status
from stirloop.controllers.setpoints import Setpoints
from stirloop.runtime.timing.executor import Executor, TripScan


class LawTask:
    def __init__(
        self,
        compensator: Compensator,
        signals: Sequence[str],
        executor: Executor,
        model_error: Mapping[str, float],
    ) -> None:
        self.compensator = compensator
        self.executor = executor
        self._outputs = [signals.index(name) for name in compensator.outputs]
        self._disturbances = [
            signals.index(name) if name in signals else None for name in compensator.disturbances
        ]
        outputs = compensator.design.outputs
        self._watched = [(outputs.index(name), name, most) for name, most in model_error.items()]
        self._nothing = [math.nan] * len(compensator.design.manipulated)
        self.requested = self._nothing
        self.status = Status.HELD
        self.trouble = ""
        """Why the law gave no move of its own at this tick."""
        self.model_trouble = ""
        self.timed_out = False
        self.restart = False
        """Set to make the law and its estimator start afresh at the next tick."""

    async def compute(
        self,
        time: float,
        values: list[float],
        applied: list[float],
        setpoints: Setpoints | None,
        in_control: bool,
        trip_scan: TripScan | None,
    ) -> None:
        """With no `setpoints` the law only follows, and requests nothing."""
        compensator, restart = self.compensator, self.restart
        measured = [values[place] for place in self._outputs]
        disturbances = [math.nan if at is None else values[at] for at in self._disturbances]
        answer = [self._nothing]

        def job() -> None:
            if restart:
                compensator.started = False
            compensator.observe(time, measured, applied, disturbances, in_control)
            if setpoints:
                answer[0] = compensator.request(setpoints)

        await self.executor.run(job, compensator.sample, time, trip_scan)
        # What an abandoned job leaves behind cannot be replayed, so none of it is kept.
        self.restart = self.timed_out = self.executor.cutoff < 0
        if self.timed_out:
            self.requested, self.status = self._nothing, Status.HELD
            self.trouble = "the law did not answer in time"
            return
        self.requested, self.status, self.trouble = (
            answer[0],
            compensator.status,
            compensator.trouble,
        )
        if self.status is Status.FALLBACK and setpoints:
            self.trouble = "the law did not converge; it follows its previous plan"
        if self._watched:
            self.model_trouble = self._model_trouble()

    def _model_trouble(self) -> str:
        estimator = self.compensator.estimator
        errors = estimator.mismatch() if estimator else []
        for index, name, most in self._watched:
            if not abs(errors[index]) <= most:
                return f"{name} is {errors[index]:+.4g} from the model, which may be {most:g} off"
        return ""
