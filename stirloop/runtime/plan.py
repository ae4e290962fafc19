"""A run file, checked: the one place that assembles a run's parts from its tables."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

from stirloop.base import capacity
from stirloop.base.errors import InputError, Problems
from stirloop.controllers.settings import LimitSettings
from stirloop.drivers.link import Link
from stirloop.drivers.registry import parse_link
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.tags import Tag
from stirloop.models.model import Model
from stirloop.models.model_file import require_finite_start
from stirloop.plants.settings import PlantSettings, WatchdogSettings
from stirloop.plants.simulated import SimulatedPlant, check_plant
from stirloop.runtime import slips, wiring
from stirloop.runtime.loop.blueprint import Blueprint, Parts, measured
from stirloop.runtime.loop.rows import layout
from stirloop.runtime.scores import check_expectations
from stirloop.runtime.settings import RunSettings
from stirloop.runtime.sources import Sources

_WATCHDOG_SAMPLES, _WATCHDOG_WALL_S = 10, 2.0


class _UnusedLink(LinkSettings[Tag]):
    """A link in a replay: it says which signals there were, and needs none of its own files."""

    def transport(self, points: object) -> NoReturn:
        raise InputError("a replay opens no link")

    @classmethod
    def like(cls, table: Mapping[str, Any]) -> "_UnusedLink":
        tags: dict[str, Any] = {name: {} for name in _subtables(table.get("tags"))}
        specials: dict[str, Any] = {"permit": {}} if "permit" in table else {}
        if isinstance(counter := table.get("plant_heartbeat"), dict):
            specials["plant_heartbeat"] = {"stale_after": counter.get("stale_after")}
        return cls.parse({"url": "", "tags": tags} | specials)


class Plan:
    """Making one checks tables and names. `build` also designs the laws, which takes longer."""

    def __init__(self, sources: Sources, offline: bool = False) -> None:
        self._offline = offline
        self.sources = sources
        self.model: Model | None = None
        self.links: dict[str, LinkSettings[Any]] = {}
        self.loops: dict[str, Blueprint] = {}
        self.recorded: dict[str, Collection[str]] = {}
        """In a replay: by loop, the signals that there are."""
        self._spare: tuple[Mapping[str, str], dict[str, Parts]] | None = None
        with sources.document.locating():
            self._parse(sources.document.data)
            self._connect()

    @property
    def name(self) -> str:
        return self.sources.document.name

    def first_mode(self, loop: str, over_links: bool) -> str:
        return self.loops[loop].settings.mode or ("advisory" if over_links else "auto")

    def check(self) -> list[str]:
        """Design every loop, and return the warnings. The next run takes over that design."""
        modes = {name: self.first_mode(name, bool(self.links)) for name in self.loops}
        built = self._design(modes)
        self._check_run(built, simulated=not self.links, has_truth=True)
        self._spare = modes, built
        return [text for _, text in self.warnings(built)]

    def build(self, modes: Mapping[str, str], simulated: bool) -> dict[str, Parts]:
        """Unused parts for a run. `modes` gives the mode in which each loop starts."""
        spare, self._spare = self._spare, None
        built = spare[1] if spare and spare[0] == modes else self._design(modes)
        self._check_run(built, simulated, has_truth=simulated)
        return built

    def build_loop(self, name: str, mode: str) -> Parts:
        tagged = self.link_of.keys() if self.links else None
        with self.sources.document.locating():
            parts = self.loops[name].build(mode, self.model, tagged, self.recorded.get(name))
        loop, setpoints = self.loops[name], parts.compensators[0].design.setpoints
        for setpoint in setpoints:
            if trouble := slips.faulting(setpoint, parts.trips, self.links, setpoints[0]):
                parts.warnings.append(f"loops.{name}.setpoint: {trouble}")
                break
        for text in slips.idle_trips(parts.trips, self.links, self.model or loop.model):
            parts.warnings.append(f"loops.{name}.faults.trip: {text}")
        inputs = loop.settings.manipulate
        if self.links and any(compensator.law.winds_up for compensator in parts.compensators):
            text = "winds up when its input saturates; it is a baseline, and not for a plant"
            parts.warnings.append(f"loops.{name}.law: {text}")
        for signal, settings in inputs.items():
            if settings.cascade and settings.safe is None and parts.trips:
                text = f"has no safe value, so after a trip loop {settings.cascade} keeps to it"
                parts.warnings.append(f"loops.{name}.manipulate.{signal}: {text}")
        tables: dict[str, Mapping[str, LimitSettings]] = {f"loops.{name}.manipulate": inputs}
        for item, (_, event) in zip(loop.changes, parts.scheduled, strict=True):
            tables[f"{item.key}.limits"] = event.change.limits
        for key, limits in tables.items():
            for signal, text in slips.risky_limits(limits, inputs, loop.model, in_file=True):
                parts.warnings.append(f"{key}.{signal}: {text}")
        return parts

    def warnings(self, built: Mapping[str, Parts]) -> list[tuple[str, str]]:
        """Each with its loop, which is empty for one about the whole run."""
        of_loops = [(name, text) for name, parts in built.items() for text in parts.warnings]
        return [*of_loops, *(("", text) for text in slips.after_the_end(self.settings))]

    def _design(self, modes: Mapping[str, str]) -> dict[str, Parts]:
        problems, built = Problems(), {}
        for name, mode in modes.items():
            with problems.under():
                built[name] = self.build_loop(name, mode)
        problems.raise_any()
        return built

    def _check_run(self, built: Mapping[str, Parts], simulated: bool, has_truth: bool) -> None:
        problems = Problems()
        with self.sources.document.locating():
            for name, parts in built.items():
                self._check_signals(name, parts, simulated, problems)
            if built and not self._offline:
                truths = self.model.output_names if self.model and has_truth else ()
                layouts = {name: layout(self.loops[name], built[name], truths) for name in built}
                with problems.under():
                    check_expectations(self.settings.expect, layouts)
            problems.raise_any()

    def plant(self, speed: float) -> SimulatedPlant:
        with self.sources.document.locating():
            if self.model is None:
                raise InputError("is required to simulate or serve the plant", "model")
            problems = Problems()
            wiring.check_tags(self.links, [self.model], problems)
            problems.raise_any()
            return SimulatedPlant(self.model, self._plant_settings(speed), self.settings.events)

    def make_links(self, now: Callable[[], float], urls: Mapping[str, str] = {}) -> dict[str, Link]:
        """Not yet connected. `urls` redirects them to private servers."""
        problems, links = Problems(), {}
        for name, settings in self.links.items():
            with problems.under(f"links.{name}"):
                target = settings.redirected(urls[name]) if name in urls else settings
                links[name] = Link(name, target, self.inputs, now)
        with self.sources.document.locating():
            problems.raise_any()
        return links

    def _parse(self, data: dict[str, Any]) -> None:
        if "derivatives" in data:
            raise InputError("this is a model file; a run file names one, and has [loops.NAME]")
        problems = Problems()
        settings = None
        with problems.under():
            settings = RunSettings.parse(data)
        # The rest is checked even if the top is wrong, to report everything at once.
        self.settings = settings or RunSettings.salvage(data) or RunSettings()
        model_name = data.get("model") if isinstance(data.get("model"), str) else None
        with problems.under("model"):
            self.model = self.sources.model(model_name) if model_name else None
        tables = {key: _subtables(data.get(key)) for key in ("loops", "links")}
        capacity.require_at_most(len(tables["loops"]), capacity.LOOPS, "loops", "loops")
        for name, table in tables["loops"].items():
            with problems.under(f"loops.{name}"):
                usable = model_name if self.model else None
                self.loops[name] = Blueprint.parse(name, table, usable, self.sources)
        for name, table in tables["links"].items():
            with problems.under(f"links.{name}"):
                self.links[name] = (
                    _UnusedLink.like(table)
                    if self._offline
                    else parse_link(table, self.sources.folder)
                )
        if self.model:
            self._check_plant(self.model, problems)
        problems.raise_any()

    def _check_plant(self, model: Model, problems: Problems) -> None:
        plant = self.settings.plant
        with problems.under():
            check_plant(model, plant, self.settings.events)
            with problems.under("plant"):
                require_finite_start(model.with_values(plant.parameters, plant.initial))
        fastest = min((loop.settings.sample_time for loop in self.loops.values()), default=math.inf)
        for name, seconds in plant.deadtime.items():
            with problems.under(f"plant.deadtime.{name}"):
                samples = seconds / fastest
                capacity.require_at_most(samples, capacity.DEADTIME_SAMPLES, "samples of deadtime")

    def _connect(self) -> None:
        problems, settings, loops = Problems(), self.settings, self.loops
        written = wiring.chain_loops(loops, problems)
        self.inputs = written.union(self.model.input_names if self.model else ())
        self.link_of = wiring.carriers(self.links, self.inputs, written, problems)
        """Signal to the link that carries it."""
        for number, event in enumerate(settings.events, start=1):
            key, table = f"events.{number}", self.sources.document.data["events"][number - 1]
            with problems.under(key):
                wiring.schedule(loops, self.links, event, table, key)
        if self.model:
            models = [self.model, *(loop.model for loop in loops.values())]
            wiring.check_tags(self.links, models, problems)
        problems.raise_any()
        counters = {signal: self.links[x].plant_heartbeat for signal, x in self.link_of.items()}
        waits = {signal: tag.stale_after or 0.0 for signal, tag in counters.items() if tag}
        waits |= {measured(signal): seconds for signal, seconds in waits.items()}
        for loop in loops.values():
            loop.changes.sort(key=lambda item: item.time)
            wiring.wire_inputs(loop, self.link_of, settings)
            loop.counter_waits = waits
        if loops:
            fastest = min(loops.values(), key=lambda loop: loop.settings.sample_time)
            fastest.stop_when = settings.stop_when

    def _check_signals(self, name: str, parts: Parts, simulated: bool, problems: Problems) -> None:
        manipulate = self.loops[name].settings.manipulate
        offered = self.model.output_names + self.model.input_names if self.model else ()
        cascades = {measured(signal): signal for signal, x in manipulate.items() if x.cascade}
        for read in parts.signals:
            signal = cascades.get(read, read)
            if "." in signal or read in cascades.values():
                continue
            if self.links and signal not in self.link_of:
                spare = [tag for tag in self.link_of if tag.casefold() == signal.casefold()]
                hint = f" (there is one for {spare[0]})" if spare else ""
                key = f"links.{next(iter(self.links))}.tags"
                problems.add(key, f"loop {name} needs a tag for {signal}{hint}")
            elif simulated and self.model and signal not in offered:
                problems.add(f"loops.{name}", f"uses {signal}, which the run's model does not have")
            elif simulated and read in manipulate and self.model and signal in self.model.outputs:
                problems.add(
                    f"loops.{name}.manipulate.{signal}", "is not an input of the run's model"
                )

    def _plant_settings(self, speed: float) -> PlantSettings:
        """A file with a heartbeat gets a watchdog, as the PLC that it describes must have."""
        plant, loops = self.settings.plant, [loop.settings for loop in self.loops.values()]
        watchdog = plant.watchdog
        if watchdog is None and loops and any(link.heartbeat for link in self.links.values()):
            periods = [loop.sample_time for loop in loops]
            # The slowest loop may be the only one that beats.
            timeout = max(_WATCHDOG_SAMPLES * min(periods), 2 * max(periods))
            at_least = _WATCHDOG_WALL_S * speed if math.isfinite(speed) else 0.0
            watchdog = WatchdogSettings.model_construct(timeout=max(timeout, at_least))
        if watchdog is None:
            return plant
        safe = {
            name: item.safe
            for loop in loops
            for name, item in loop.manipulate.items()
            if item.safe is not None and not item.cascade
        }
        watchdog = watchdog.model_copy(update={"shed": safe | watchdog.shed})
        return plant.model_copy(update={"watchdog": watchdog})


def _subtables(value: object) -> dict[str, dict[str, Any]]:
    items = value.items() if isinstance(value, dict) else ()
    return {name: table for name, table in items if isinstance(table, dict)}
