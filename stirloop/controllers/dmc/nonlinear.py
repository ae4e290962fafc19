"""Nonlinear dynamic matrix control (Peterson, Hernandez, Arkun and Schork 1992)."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from stirloop.base.arrays import Array
from stirloop.base.errors import InputError
from stirloop.base.settings import Count, Positive
from stirloop.controllers.dmc import tuning
from stirloop.controllers.dmc.objective import Objective, predicted_outputs
from stirloop.controllers.dmc.peterson import Budget, Peterson
from stirloop.controllers.dmc.settings import DmcSettings
from stirloop.controllers.law import Design, Law, Sample, Status
from stirloop.controllers.optimal.core import Core
from stirloop.controllers.optimal.escape import Escapes
from stirloop.controllers.optimal.planner import Planner
from stirloop.controllers.optimal.problem import KEPT
from stirloop.models.kernel import cells
from stirloop.models.linear import Linearizer
from stirloop.models.steady import SteadyState

_NEWTON_BUDGET = Budget(iterations=50, tolerance=1e-4)
_PETERSON_BUDGET = Budget(iterations=100, tolerance=1e-9)


class NonlinearDmcSettings(DmcSettings):
    iteration: Literal["newton", "secant", "fixed_point"] = "newton"
    relaxation: Annotated[Positive, Field(lt=2)] = 1.0
    """The paper's beta, for fixed_point and secant."""
    max_iterations: Annotated[Count, Field(ge=1, le=10_000)] | None = None
    """From each starting plan; by default 50 for newton, and otherwise 100."""
    tolerance: Positive | None = None
    """As a share of the inputs' span; by default 1e-4 for newton, and otherwise 1e-9."""


class NonlinearDmc(Law[NonlinearDmcSettings]):
    """DMC that predicts with the nonlinear model (Peterson, Hernandez, Arkun and Schork 1992).

    It keeps the input, rate and output limits, and within them minimises
    sum |W (y + offset - setpoint)|^2 + |L du|^2. The offset is held over the horizon (eqs 29 and
    30). "newton" finds the minimum; the paper's iterations find where the linear and nonlinear
    predictions agree.
    """

    Settings: ClassVar[type[DmcSettings]] = NonlinearDmcSettings
    diagnostic_names = ("iterations", "spectral_radius", "gave_way")
    _CONVEX = False

    def __init__(self, settings: NonlinearDmcSettings, design: Design, sample: Sample) -> None:
        super().__init__(settings, design, sample)
        model, step = design.model, design.model_step
        names = predicted_outputs(settings, design, model.output_names)
        self._linearizer = Linearizer(model, design.manipulated, names)
        # A loop whose setpoint is beyond a limit will rest at that limit.
        setpoints = [_within(item, settings.output_limits) for item in design.setpoints]
        places = design.operating.settled(setpoints)[:20]
        linears = [self._linearizer.at(place.state, place.inputs) for place in places]
        at_start = self._linearizer.at(model.initial_state, model.initial_inputs)
        if np.isfinite(np.block([[at_start.a, at_start.b], [at_start.c, at_start.d]])).all():
            linears.append(at_start)
        if not linears:
            raise InputError("the model has no finite slopes at its initial values", "initial")
        ramp = tuning.ramp_samples(design.limits)
        samples = settings.prediction_horizon or max(
            tuning.default_horizon(linears[0], step, ramp), settings.planned_samples
        )
        # A start-up may pass through instability, which would swamp the default weights.
        typical = [item for item in linears if item is linears[0] or not item.is_unstable()]
        responses = np.array([tuning.step_response(item, step, samples) for item in typical])
        if (integrates := any(map(tuning.integrates, linears))) or not places:
            responses = tuning.within_reach(responses, design, names)
        longest = 1.5 * min(map(tuning.growth_time, linears)) / step
        self._objective = objective = Objective(settings, design, names, responses, longest)
        default = _NEWTON_BUDGET if settings.iteration == "newton" else _PETERSON_BUDGET
        budget = Budget(settings.max_iterations or default[0], settings.tolerance or default[1])
        self._core = core = Core(objective.problem, design, sample, budget.tolerance)
        reach = tuning.settling_samples(linears, step, samples, ramp)
        slots = [model.input_names.index(name) for name in design.manipulated]
        resting, diverges = [p.inputs[slots] for p in places], longest < math.inf
        escapes = Escapes(core, reach, resting, diverges=diverges, integrates=integrates)
        objective.take_limits(design.limits)
        pairs = zip(places, linears, strict=False)
        restless = [(p.state, p.inputs) for p, linear in pairs if not tuning.settles(linear)]
        if not places and linears[0] is at_start and tuning.rings_on(at_start):
            restless = [(model.initial_state, model.initial_inputs)]
        for point in restless if escapes.sides else ():
            self._check_escapes(escapes, *point, slots)
        self._planner = Planner(core, escapes, budget.iterations, convex=self._CONVEX)
        self._peterson: Peterson | None = None
        if settings.iteration != "newton":
            secant = settings.iteration == "secant"
            spans = objective.output_spans
            self._peterson = Peterson(core, spans, budget, settings.relaxation, secant)
        self._plan, self._cells = core.plan, cells(core.plan)
        self._is_new = True
        # A drift acts over the whole horizon, so a long one must learn it slowly.
        self.drift_gain = min(1.0, 2 / samples)
        self.memory = {"plan": self._plan}

    def _check_escapes(
        self, escapes: Escapes, state: Array, inputs: Array, slots: list[int]
    ) -> None:
        """Where only feedback can keep a limit, to ask for a constant would bar the setpoint."""
        sample, problem, model = self.sample, self._objective.problem, self.design.model
        outputs = model.function("outputs", [model.output_vector(problem.outputs)])
        values = outputs(state, inputs, sample.parameters).full().T
        (low, high, _), problem.previous[:] = problem.input_limits, inputs[slots]
        has_room = ((low < problem.previous) & (problem.previous < high)).all()
        if not (has_room and problem.peaks(values).max() <= KEPT):
            return  # the loop will not rest there
        kept = sample.state.copy(), sample.inputs.copy()
        sample.state[:], sample.inputs[:] = state, inputs
        for side in escapes.drop_those_lacking():
            name = problem.outputs[side % len(problem.outputs)]
            self.design.warn(
                f"no constant input keeps {name} within its limit, so a runaway that begins after "
                "prediction_horizon is not foreseen"
            )
        sample.state[:], sample.inputs[:] = kept

    def check_setpoint(self, setpoint: Mapping[str, float]) -> None:
        design = self.design

        def holds(point: SteadyState) -> bool:
            linear = self._linearizer.at(point.state, point.inputs)
            return tuning.is_stable(linear, design.model_step, self._objective.problem)

        reach = design.operating.reach(setpoint)
        if not reach.trouble and (reach.point is None or holds(reach.point)):
            return
        # With several inputs the same outputs often have several steady states, and any will do.
        if len(design.manipulated) > 1 and any(map(holds, design.operating.branches(setpoint))):
            return
        super().check_setpoint(setpoint)
        if reach.point and not reach.trouble:
            design.warn(
                f"this tuning is unstable at {design.operating.label(reach.point)}, so the loop "
                "will leave that steady state; "
                "lengthen prediction_horizon, or plan fewer moves with move_horizon",
                runs_away=True,
            )

    def start(self) -> None:
        self._plan[:] = self.sample.limiter.previous
        self._is_new = True
        self._planner.start()
        if self._peterson:
            self._peterson.start()

    def compute(self) -> list[float]:
        sample, planner, inputs = self.sample, self._planner, len(self.sample.applied)
        if self._objective.refresh(sample):
            planner.start()
        self._cells[:-inputs] = self._cells[inputs:]
        if self._peterson:
            earlier = self._plan.copy()
            status, *self.diagnostics[:2] = self._peterson.solve(sample.out_of_time)
            if status is Status.FALLBACK and self.settings.output_limits:
                self.status = planner.solve(sample.out_of_time)  # a fault would not keep them
            else:
                self.status = planner.vet(earlier, status, sample.out_of_time)
        else:
            self.status = planner.solve(sample.out_of_time)
            self.diagnostics[0] = planner.iterations
        self.diagnostics[2] = planner.gave_way
        if self._is_new or sample.limiter.easing or not sample.in_control:
            self.is_urgent, self._is_new = (
                self.status is Status.INFEASIBLE or not planner.can_wait(),
                False,
            )
        if self.status is Status.INFEASIBLE:
            peaks = self._objective.problem.peaks(self._core.outputs)
            if planner.foreseen:
                side, peak = planner.foreseen
                peaks[side] = max(peaks[side], peak)
            self.reason = self._objective.describe(int(peaks.argmax()), peaks.max())
        requested: list[float] = self._cells[:inputs].tolist()
        return requested

    def prediction(self) -> dict[str, Any]:
        chosen = self._planner.chosen  # the core's arrays may be in use on another thread
        return self._objective.display(chosen.inputs, chosen.outputs)


def _within(
    setpoint: Mapping[str, float], limits: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    return {
        name: min(max(value, limits[name][0]), limits[name][1]) if name in limits else value
        for name, value in setpoint.items()
    }
