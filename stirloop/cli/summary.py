"""The work of `analyze summary`, apart from its options."""

from pathlib import Path
from typing import Any

from stirloop.analysis.summary import wording
from stirloop.analysis.summary.advice import Summary
from stirloop.analysis.summary.candidates import Candidate
from stirloop.analysis.summary.curve import Curve
from stirloop.analysis.summary.process import Kind, Place, Process
from stirloop.analysis.summary.subject import Subject
from stirloop.analysis.traits import is_stable
from stirloop.base.files import create_text
from stirloop.cli.output import out, print_json, print_notes, print_table


def show_summary(summary: Summary, write: Path | None, html: Path | None, as_json: bool) -> None:
    text = summary.run_file(write.parent if write else None)
    if write and text:
        with create_text(write) as file:
            file.write(text)
    if html:
        from stirloop.web.summary import summary_page

        summary_page(summary, text).write(html)
    if as_json:
        print_json(_as_json(summary, text))
    else:
        _print(summary, text)
    print_notes(written=(write if text else None, html))


def _print(summary: Summary, run_file: str | None) -> None:
    if summary.notes:
        out.print("\n".join(summary.notes), end="\n\n")
    for subject in summary.subjects:
        out.print(wording.title(subject), end="\n\n")
        if subject.process.places:
            print_table(*wording.places_table(subject.process))
            out.print()
        lines = [*wording.findings(subject.process), *wording.measure_lines(subject)]
        out.print("\n".join(lines), end="\n\n")
    if summary.rejected:
        out.print("\n- ".join(["Tried and rejected:", *wording.rejections(summary)]), end="\n\n")
    for subject in summary.subjects:
        lines = [wording.verdict(summary, subject), *wording.reasons(summary, subject)]
        out.print("\n- ".join(lines), end="\n\n")
    if run_file:
        print_table(*wording.trials_table(summary))
    out.print("\n".join([*wording.caveats(summary), "", run_file or ""]), end="")


def _as_json(summary: Summary, run_file: str | None) -> dict[str, Any]:
    return {
        "notes": [*summary.notes, *wording.caveats(summary)],
        "loops": {subject.name: _loop(summary, subject) for subject in summary.subjects},
        "trials": [
            {
                "plant": t.upset.label,
                "settling_time_s": t.settling_time_s,
                "final_error": t.final_error,
            }
            for t in summary.trials
        ],
        "run_file": run_file,
    }


def _loop(summary: Summary, subject: Subject) -> dict[str, Any]:
    process, found = subject.process, subject.measures
    gramians, bounds = found.gramians, found.bounds
    chosen = summary.draft.chosen[subject.name] if summary.draft else None
    pi = summary.pi_passed(subject)
    held = bounds.setpoints if bounds else None
    return {
        "inputs": process.inputs,
        "outputs": process.outputs,
        "kind": process.kind,
        "stable": process.stable,
        "minimum_phase": process.minimum_phase,
        "relative_order": process.relative_orders,
        "deadtime_s": process.deadtime,
        "time_unit": process.model.time_unit,
        "steady_states": [_place(process, place) for place in process.places],
        "curves": list(map(_curve, process.curves)),
        "unreachable": list(filter(None, map(process.trouble, process.setpoints))),
        "gramians": gramians
        and {
            "size": gramians.size,
            "phi_c": gramians.phi_c,
            "phi_o": gramians.phi_o,
            "class": gramians.kind,
        },
        "why_no_gramians": found.why_no_gramians or None,
        "bounds": bounds
        and {
            "filter_s": found.imc and found.imc.filter_s,
            "gamma": bounds.over.gamma,
            "eta_min": bounds.over.eta_min,
            "nu_max": bounds.over.nu_max,
            "setpoints": held and [held.low.setpoint, held.high.setpoint],
        },
        "why_no_bounds": found.why_no_bounds or None,
        "linear_control_will_do": summary.linear_will_do(subject),
        "recommendation": chosen and _design(chosen),
        "pi": pi and _design(pi.draft.chosen[subject.name]),
        "reasons": list(wording.reasons(summary, subject)),
        "rejected": [
            _design(item.candidate) | {"reason": item.reason}
            for item in summary.rejected
            if item.loop == subject.name
        ],
    }


def _design(candidate: Candidate) -> dict[str, Any]:
    return {
        "law": candidate.law,
        "estimator": candidate.estimator,
        "estimate": candidate.estimate,
        "sample_time_s": candidate.sample_time,
        "tuning": candidate.tuning,
    }


def _place(process: Process, place: Place) -> dict[str, Any]:
    linear, steady = place.linear, place.steady
    return {
        "role": place.role,
        "inputs": dict(zip(process.inputs, steady.inputs[process.slots], strict=True)),
        "outputs": {name: steady.outputs[name] for name in process.outputs},
        "stable": is_stable(linear),
        "gain": linear.gain() if process.kind is Kind.CONTINUOUS else None,
        "poles": linear.poles(),
        "zeros": None if process.minimum_phase is None else linear.zeros(),
    }


def _curve(curve: Curve) -> dict[str, Any]:
    return {
        "input": curve.input,
        "output": curve.output,
        "reachable": [end.output for end in curve.reachable],
        "landmarks": curve.landmarks,
        "points": {"input": curve.inputs, "output": curve.outputs, "stable": curve.stable},
    }
