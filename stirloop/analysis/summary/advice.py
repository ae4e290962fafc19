"""The summary of a run: each loop studied, and designs simulated until one works."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from stirloop.analysis.summary.candidates import Candidate, candidates, linear_twin
from stirloop.analysis.summary.draft import Draft
from stirloop.analysis.summary.mismatch import choose_mismatch
from stirloop.analysis.summary.pairing import run_for_model
from stirloop.analysis.summary.subject import Subject, study
from stirloop.analysis.summary.trial import Trial, try_draft
from stirloop.analysis.sweep.run_files import LINKS_LEFT_OUT, run_file_text
from stirloop.base.errors import InputError, unknown
from stirloop.plants.builtin import builtin_names, example_models
from stirloop.runtime.plan import Plan
from stirloop.runtime.sources import Sources, shipped_runs

_STRETCHES = (1, 3, 9)
_Plant = tuple[str, dict[str, float]]


@dataclass(frozen=True)
class Rejection:
    loop: str
    candidate: Candidate
    reason: str


@dataclass
class Summary:
    sources: Sources
    notes: list[str]
    subjects: list[Subject]
    rejected: list[Rejection] = field(default_factory=list)
    draft: Draft | None = None
    """The recommendation. None if nothing worked."""
    trials: list[Trial] = field(default_factory=list)
    linear: dict[str, tuple[Candidate, list[Trial]]] = field(default_factory=dict)
    """By loop: how a linear law fared in the recommended one's place."""

    def linear_will_do(self, subject: Subject) -> bool | None:
        """Simulation decides where there was one, and otherwise the bounds."""
        if subject.name in self.linear:
            return not failure(self.linear[subject.name][1], subject.name)
        if self.draft and self.draft.chosen[subject.name].law == "imc":
            return True
        return subject.measures.linear_will_do

    def run_file(self, folder: Path | None = None) -> str | None:
        """For saving in `folder`; without one, its paths are absolute."""
        if self.draft is None:
            return None
        comment = f"Recommended by `stirloop analyze summary` for {self.sources.document.name}."
        return run_file_text(self.draft.tables, self.sources.folder, folder, comment)


def summarise_file(
    file: str,
    inputs: Mapping[str, float | None] = {},
    outputs: Sequence[str] = (),
    setpoint: Mapping[str, float] = {},
    report: Callable[[str], None] = lambda _: None,
) -> Summary:
    """`file` is a run file or a model. The pairing is only for a model. `report` hears progress."""
    if _is_model(file):
        sources, notes = run_for_model(file, inputs, outputs, setpoint)
    elif inputs or outputs or setpoint:
        message = "is a run file, whose loops have their own; --input, --output and --setpoint"
        raise InputError(f"{message} are for a model", file=file)
    else:
        sources, notes = Sources.read(file), []
    plan = Plan(sources, offline=True)
    with sources.document.locating():
        if plan.model is None:
            raise InputError("is required, since the summary is drawn from its equations", "model")
        if not plan.loops:
            raise InputError("is required; add [loops.NAME], or give the model alone", "loops")
    if plan.links:
        notes.append(f"In the recommended file {LINKS_LEFT_OUT}.")
    subjects = []
    for name, loop in plan.loops.items():
        report(f"studying {name}")
        subjects.append(study(plan, loop, loop.model or plan.model))
    summary = Summary(sources, notes, subjects)
    if not any(subject.obstacle for subject in subjects):
        _search(summary, plan, report)
    return summary


def _is_model(file: str) -> bool:
    is_file = Path(file).is_file()
    if file in builtin_names() or (file in example_models() and not is_file):
        return True
    if not is_file and file.removesuffix(".toml") not in shipped_runs() and not Path(file).suffix:
        known = [*builtin_names(), *example_models(), *shipped_runs()]
        raise InputError(f"no such file, and {unknown('model or run', file, known)}")
    return bool({"states", "derivatives"} & Sources.read(file).document.data.keys())


def _search(summary: Summary, plan: Plan, report: Callable[[str], None]) -> None:
    """All loops are simulated together, and one that fails moves on to its next candidate."""
    queues = {
        s.name: candidates(s.process, s.measures, s.pace, s.table, s.sample_time)
        for s in summary.subjects
    }
    chosen = {name: next(queue) for name, queue in queues.items()}
    plants = list(_plants(plan, summary.subjects))
    while True:
        report("simulating " + ", ".join(f"{c.law} ({c.estimator})" for c in chosen.values()))
        draft, trials = _tried(plan, summary.subjects, dict(chosen), plants)
        last = trials[-1]
        if not last.failures:
            summary.draft, summary.trials = draft, trials
            report("simulating linear control")
            for name, candidate in chosen.items():
                if not draft.is_batch and (twin := linear_twin(candidate)):
                    tried = _tried(plan, summary.subjects, chosen | {name: twin}, plants)[1]
                    summary.linear[name] = twin, tried
            return
        moved = False
        for name in last.failures:
            summary.rejected.append(Rejection(name, chosen[name], failure(trials, name)))
            if following := next(queues[name], None):
                chosen[name], moved = following, True
        if not moved:
            return


def _tried(
    plan: Plan,
    subjects: Sequence[Subject],
    chosen: Mapping[str, Candidate],
    plants: Sequence[_Plant],
) -> tuple[Draft, list[Trial]]:
    """The trials end with the first that fails."""
    for stretch in _STRETCHES:
        draft, trials = Draft(plan, subjects, chosen, stretch), []
        for label, parameters in plants:
            trials.append(try_draft(draft, plan.sources, label, parameters))
            if trials[-1].failures:
                break
        if not trials[-1].needs_longer:
            break
    return draft, trials


def failure(trials: Sequence[Trial], loop: str) -> str:
    """Why the trials ended, by preference as it concerns `loop`; empty if all passed."""
    last = trials[-1]
    text = last.failures.get(loop) or next(iter(last.failures.values()), "")
    return f"with {last.plant}, {text}" if text and len(trials) > 1 else text


def _plants(plan: Plan, subjects: Sequence[Subject]) -> Iterator[_Plant]:
    yield "the file as written", {}
    values = {item.name: item.value for item in plan.model.parameters} if plan.model else {}
    values |= plan.settings.plant.parameters
    if any(subject.table.get("infer") for subject in subjects):
        return  # an inferred output has no feedback, so model error must leave an offset in it
    found = filter(None, (choose_mismatch(subject.process, values) for subject in subjects))
    for name, share in dict(found).items():
        for sign, word in ((1, "higher"), (-1, "lower")):
            label = f"the plant's {name} {100 * share:.3g}% {word}"
            yield label, {name: values[name] * (1 + sign * share)}
