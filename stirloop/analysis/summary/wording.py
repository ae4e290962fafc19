"""A summary as sentences and tables, which the terminal, the page and the JSON share."""

import math
from collections.abc import Iterator, Sequence

from stirloop.analysis.summary.advice import Summary
from stirloop.analysis.summary.candidates import Candidate, why_no_pi
from stirloop.analysis.summary.curve import Curve, Landmark, Mark
from stirloop.analysis.summary.process import Kind, Process
from stirloop.analysis.summary.subject import Subject
from stirloop.analysis.summary.timing import written
from stirloop.analysis.summary.trial import Trial
from stirloop.analysis.traits import is_stable
from stirloop.base.cells import Rows
from stirloop.base.durations import format_duration
from stirloop.controllers.operating import describe
from stirloop.models.linear import format_roots

_LAWS = {
    "imc": "The process is close to linear over the input's whole range, so linear IMC is enough.",
    "shortest_horizon": (
        "shortest_horizon inverts the model, so the response is the same at every setpoint, "
        "and it does not wind up at a limit."
    ),
    "model_state_feedback": (
        "Inverting a nonminimum-phase process is unstable, so model_state_feedback inverts an "
        "auxiliary output that equals the real one at every steady state."
    ),
    "pid": "No model-based design that was tried passed, or did nearly as well as PI.",
    "batch_target": "The setpoint is for the end of the batch, which only batch_target aims at.",
}
_ESTIMATORS = {
    "model": "The model runs alongside the plant, so only the controlled outputs need measuring.",
    "ekf": "A Kalman filter corrects the model's state from the measured outputs",
    "measured": "Every state must be measured ({states}), and the law works on the readings",
}


def title(subject: Subject) -> str:
    process = subject.process
    return f"Loop {subject.name}: {', '.join(process.inputs)} -> {', '.join(process.outputs)}"


def places_table(process: Process) -> Rows:
    unit = process.model.time_unit
    header = ("", "outputs", "inputs", "stable", "gain", f"poles (1/{unit})", f"zeros (1/{unit})")
    rows: list[Sequence[object]] = []
    for place in process.places:
        linear, inputs = place.linear, place.steady.inputs[process.slots]
        gains = linear.gain().tolist() if process.kind is Kind.CONTINUOUS else []
        rows.append(
            (
                place.role,
                process.operating.label(place.steady),
                describe(dict(zip(process.inputs, inputs, strict=True))),
                "yes" if is_stable(linear) else "no",
                "; ".join(", ".join(f"{gain:.4g}" for gain in row) for row in gains) or "-",
                format_roots(linear.poles()),
                (format_roots(linear.zeros()) or "none")
                if process.minimum_phase is not None
                else "-",
            )
        )
    return header, rows


def findings(process: Process) -> Iterator[str]:
    if process.kind is Kind.BATCH:
        yield (
            "This is a batch: it has no steady state to work at, so stability, zeros and the "
            "steady-state curve are not defined."
        )
    elif process.kind is Kind.INTEGRATING:
        yield "The process integrates: a steady input does not decide where it rests."
    if process.growth_rate:
        yield "It is unstable: without feedback it leaves this steady state."
    elif process.stable:
        yield "It is stable at these steady states."
    if process.minimum_phase is not None:
        yield (
            "It is minimum phase: no zero is in the right half-plane."
            if process.minimum_phase
            else "It is nonminimum phase: a zero in the right half-plane limits any loop's speed."
        )
    orders = (f"{y} {'none' if r is None else r}" for y, r in process.relative_orders.items())
    yield f"Relative order: {', '.join(orders)}. Deadtime: {format_duration(process.deadtime)}."
    for curve, limits in zip(process.curves, process.limits, strict=False):
        held = "" if len(process.inputs) == 1 else ", with the other inputs held"
        low, high = (
            f"{end.output:.5g} ({curve.input} = {end.input:.5g}, {end.kind})"
            for end in curve.reachable
        )
        yield f"Reachable setpoints of {curve.output}{held}: {low} to {high}."
        notable = [m for m in curve.landmarks if m.kind not in (Mark.LIMIT, Mark.SEARCH, Mark.END)]
        for item in notable:
            yield _landmark(item, curve, limits.low <= item.input <= limits.high)
        if not notable:
            yield "The steady-state curve has no fold, and its gain keeps its sign."
    for trouble in filter(None, map(process.trouble, process.setpoints)):
        yield f"Out of reach: {trouble}."


def _landmark(item: Landmark, curve: Curve, allowed: bool) -> str:
    what = {
        Mark.FOLD: "the curve folds back; without feedback the process can jump there",
        Mark.PEAK: "the gain changes sign",
        Mark.STABILITY: "stability changes",
        Mark.PHASE: "a zero enters or leaves the right half-plane",
    }[item.kind]
    beyond = "" if allowed else " (beyond its limits)"
    return (
        f"At {curve.input} = {item.input:.5g}{beyond}, {curve.output} = {item.output:.5g}, {what}."
    )


def measure_lines(subject: Subject) -> Iterator[str]:
    found = subject.measures
    if gramians := found.gramians:
        yield (
            f"Gramians at size {gramians.size:g}: phi_c {_figure(gramians.phi_c)}, phi_o "
            f"{_figure(gramians.phi_o)}; {gramians.kind} ({gramians.kind.meaning})."
        )
        yield from (f"  Note: {text}." for text in gramians.warnings)
    else:
        yield f"Gramians: not defined; {found.why_no_gramians}."
    if found.bounds and found.imc:
        over = found.bounds.over
        bracket = f", closed-loop nonlinearity {_figure(over.eta_min)} to {_figure(over.nu_max)}"
        stable = over.gamma is not None and over.gamma < 1
        side = "below 1, so it is stable" if stable else "only below 1 is it sure to be stable"
        yield (
            f"Bounds for linear IMC with a filter of {format_duration(found.imc.filter_s)}: gamma "
            f"{_figure(over.gamma)} ({side}){'' if over.nu_max is None else bracket}."
        )
    else:
        yield f"Bounds for linear IMC: not defined; {found.why_no_bounds}."


def _figure(value: float | None) -> str:
    return "undefined" if value is None or not math.isfinite(value) else f"{round(value, 6):.3g}"


def _linear_verdict(summary: Summary, subject: Subject) -> Iterator[str]:
    will_do, bounds = summary.linear_will_do(subject), subject.measures.bounds
    if twin := summary.linear.get(subject.name):
        law = twin.draft.chosen[subject.name].law
        if twin.passed:
            yield (
                f"Linear control would do for these setpoints: {law} with the same tuning "
                + _compared(twin.trials, summary.trials, subject)
            )
        else:
            yield f"With this tuning, the linear {law} fails ({twin.failure(subject.name)})."
    elif will_do is None:
        yield "Linear control was not judged, since the bounds do not apply."
    else:
        yield f"Linear control would {'do' if will_do else 'not do'} for these setpoints."
    yield _pi_verdict(summary, subject)
    if bounds and bounds.setpoints:
        yield (
            f"Judged by steady states alone, linear IMC could hold {subject.process.outputs[0]} "
            f"from {bounds.setpoints.low.setpoint:.5g} to {bounds.setpoints.high.setpoint:.5g}"
            + ("." if will_do else "; that says nothing of the way there.")
        )


def _pi_verdict(summary: Summary, subject: Subject) -> str:
    if reason := why_no_pi(subject):
        return f"PI cannot do this, since {reason}."
    if (pi := summary.pi_passed(subject)) is None:
        if any(item.loop == subject.name and item.candidate.pairs for item in summary.rejected):
            return "No PI that was tried passes."
        return "PI was not simulated: no tuning of it is stable on the model, or time ran out."
    chosen = summary.recommended
    if chosen is None or chosen.draft.chosen[subject.name].pairs:
        return "PI passes every trial."
    ratio = pi.error_beside(chosen, subject)
    return (
        f"PI passes too, with {ratio:.2g} times the integrated error: "
        f"{design(pi.draft.chosen[subject.name])}."
    )


def _compared(linear: Sequence[Trial], chosen: Sequence[Trial], subject: Subject) -> str:
    def largest_error(trials: Sequence[Trial]) -> float:
        traces, y = [t.traces[subject.name] for t in trials], subject.process.outputs[0]
        return max(float(abs(t[f"{y}.setpoint"] - t[f"{y}.true"]).max()) for t in traces)

    times = [max(trials[0].settling_time_s.values(), default=0) for trials in (linear, chosen)]
    if any(times):
        return f"settles in {format_duration(times[0])}, against {format_duration(times[1])}."
    return f"strays by {largest_error(linear):.2g}, against {largest_error(chosen):.2g}."


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_shown(item)}" for key, item in value.items()) + "}"
    return str(value)


def design(candidate: Candidate) -> str:
    tuning = [f"{key} = {_shown(value)}" for key, value in candidate.tuning.items()]
    basics = [candidate.law, *([] if candidate.pairs else [f"estimator = {candidate.estimator}"])]
    basics += [f"estimate = [{', '.join(candidate.estimate)}]"] if candidate.estimate else []
    return ", ".join([*basics, *tuning, f"sample_time = {written(candidate.sample_time)}"])


def reasons(summary: Summary, subject: Subject) -> Iterator[str]:
    process = subject.process
    if subject.obstacle:
        yield f"No law can work, since {subject.obstacle}."
        return
    yield from _linear_verdict(summary, subject)
    if summary.draft is None:
        if any(item.loop == subject.name for item in summary.rejected):
            more = (
                "" if subject.table.get("estimator") == "measured" else ", or measure more states"
            )
            yield f"Check the limits and the pairing{more}."
        if process.kind is Kind.BATCH:
            yield 'For a value at the end of the batch, use law = "batch_target" with `until`.'
        return
    chosen = summary.draft.chosen[subject.name]
    if chosen.pairs and summary.is_cut_short:
        yield "Time ran out before a model-based design had passed."
    else:
        yield (
            _LAWS.get(chosen.law) or f"nonlinear_dmc plans ahead on the model: {_why_dmc(subject)}."
        )
    if not chosen.pairs:
        yield _why_estimator(process, chosen.estimator)
    elif subject.output_limits:
        yield "PI kept the output limits in these trials, but it does not know of them."
    if idle := chosen.pairs and {*process.inputs} - {pair.input for pair in chosen.pairs}:
        yield f"No loop moves {', '.join(sorted(idle))}, or gives it a safe value."
    if chosen.estimate:
        yield f"It estimates {', '.join(chosen.estimate)}, which the file's events change."
    if chosen.law == "batch_target":
        yield "The tuning and the sample time are the file's own."
        return
    why = f"about {subject.pace.why}"
    if chosen.slowed != 1:
        why = f"{'slower' if chosen.slowed > 1 else 'faster'} than the first choice, which failed"
    yield f"The response time, {format_duration(chosen.response)}, is {why}."
    samples = chosen.response / chosen.sample_time
    yield f"The sample time gives {samples:.0f} samples in that time."


def _why_dmc(subject: Subject) -> str:
    process = subject.process
    if subject.needs_planning:
        return subject.needs_planning
    if process.minimum_phase is False and not process.single:
        return "it needs no inverse, which would be unstable here"
    return "the analytic law, which computes less, did not pass"


def _why_estimator(process: Process, estimator: str) -> str:
    text = _ESTIMATORS[estimator].replace("{states}", ", ".join(process.model.state_names))
    if estimator == "model":
        return text
    if not process.stable and process.square:
        return f"{text}; a model that only ran alongside would drift away from the plant."
    if process.has_folds:
        return f"{text}; a model that only ran alongside could fall to another branch."
    return f"{text}."


def trials_table(summary: Summary) -> Rows:
    rows: list[Sequence[object]] = [
        (trial.upset.label, output, format_duration(trial.settling_time_s[output]), f"{error:.2g}")
        for trial in summary.trials
        for output, error in trial.final_error.items()
    ]
    return ("simulated with", "output", "settled after", "final error"), rows


def rejections(summary: Summary) -> Iterator[str]:
    for item in summary.rejected:
        loop = f"{item.loop}: " if len(summary.subjects) > 1 else ""
        yield f"{loop}{design(item.candidate)}: {item.reason}"


def verdict(summary: Summary, subject: Subject) -> str:
    if summary.draft is None:
        return f"No recommendation for loop {subject.name}: no design that was tried passes."
    return f"Recommended for loop {subject.name}: {design(summary.draft.chosen[subject.name])}"


def caveats(summary: Summary) -> Iterator[str]:
    if summary.is_cut_short:
        yield "Time ran out before every design was tried; --time-limit gives it longer."
    if (draft := summary.draft) is None:
        return
    first, upsets = summary.trials[0], [trial.upset for trial in summary.trials]
    if not any(first.settling_time_s.values()):
        yield "The run starts at its setpoint and stays there; give another to try a move."
    for name in sorted(first.on_limit):
        yield f"Loop {name} ends on an output's limit, which comes before its setpoints."
    noise = draft.tables_for(upsets[1])[0]["plant"]["noise"]
    yield f"The noise that was tried: {describe(noise)}. Give your own under [plant]."
    if not any(upset.parameters for upset in upsets):
        what = (
            "Model error was"
            if any(upset.load for upset in upsets)
            else "Model error and a load were"
        )
        yield f"{what} not tried: no parameter matters, or an output is inferred."
    if draft.is_batch and "stop_when" not in draft.tables:
        length = format_duration(draft.duration)
        yield f"Only the first {length} of the batch were tried; a run file can set `duration`."
