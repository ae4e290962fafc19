"""All that was offered in a release is still offered. interface.txt only ever gains lines.

After adding to the interface, append what `python -m tests.compatibility.test_interface` prints.
"""

import inspect
from pathlib import Path

import typer

import stirloop
import stirloop.plugins
from stirloop.analysis.sweep.settings import SweepSettings
from stirloop.cli.main import build_app
from stirloop.controllers.registry import LAWS
from stirloop.drivers.registry import PROTOCOLS
from stirloop.plants.builtin import builtin_names, example_models, load_model
from stirloop.runtime.schemas import model_schema, run_schema
from stirloop.runtime.sources import shipped_runs

PINNED = Path(__file__).with_name("interface.txt")


def python_names():
    for module in (stirloop, stirloop.plugins):
        yield from (f"python {module.__name__}.{name}" for name in module.__all__)
    yield f"python stirloop.Move{stirloop.Move._fields}"
    for owner in (stirloop.Run, stirloop.Recording, stirloop.Controller):
        for name, member in vars(owner).items():
            if name.startswith("_") and (name != "__init__" or owner is stirloop.Controller):
                continue
            yield f"python {owner.__name__}.{name}"
            if inspect.isfunction(member):
                for place, argument in enumerate(inspect.signature(member).parameters.values()):
                    by_place = (
                        f" at {place}" if argument.kind is argument.POSITIONAL_OR_KEYWORD else ""
                    )
                    yield f"python {owner.__name__}.{name}({argument.name}{by_place})"


def commands(command, path="stirloop"):
    yield f"command {path}"
    for parameter in command.params:
        yield from (f"command {path} {option}" for option in parameter.opts if option[0] == "-")
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def keys(node, shared, path):
    """Each key of a file, with the law or protocol whose own it is."""
    if "$ref" in node:
        name = node["$ref"].rpartition("/")[2]
        if path.count(".readback") < 1:
            yield from keys(shared[name], shared, path)
    for key, inner in node.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from keys(inner, shared, f"{path}.{key}")
    yield from (f"{path} = {choice}" for choice in node.get("enum", ()))
    for inner in (node.get("additionalProperties"), node.get("items")):
        if isinstance(inner, dict):
            yield from keys(inner, shared, f"{path}.*")
    for inner in node.get("anyOf", ()):
        yield from keys(inner, shared, path)


def file_keys():
    model, run = model_schema(), run_schema(SweepSettings)
    yield from keys(model, model["$defs"], "key model")
    yield from keys(run, run["$defs"], "key run")
    for table, names in (("loops", LAWS.names()), ("links", PROTOCOLS.names())):
        cases = run["properties"][table]["additionalProperties"]["allOf"]
        found = [set(keys(case["then"], run["$defs"], "")) for case in cases]
        common = set.intersection(*found)
        yield from (f"key run.{table}.*{key}" for key in common)
        for name, own in zip(names, found, strict=True):
            yield from (f"key run.{table}.[{name}]{key}" for key in own - common)


def shipped():
    yield from (f"config {name}" for name in shipped_runs())
    for name in (*builtin_names(), *example_models()):
        model = load_model(name)
        names = model.output_names + model.input_names + model.parameter_names
        yield f"model {name} in {model.time_unit}: {' '.join(names)}"


def offered():
    command = typer.main.get_command(build_app())
    return {*python_names(), *commands(command), *file_keys(), *shipped()}


def pinned():
    return set(PINNED.read_text().splitlines())


def test_nothing_that_was_offered_is_gone():
    assert pinned() - offered() == set()


def test_nothing_is_offered_unawares():
    assert offered() - pinned() == set()


if __name__ == "__main__":
    print("\n".join(sorted(offered() - pinned())))
