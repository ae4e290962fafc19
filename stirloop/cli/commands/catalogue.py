"""`stirloop list`, `stirloop new` and `stirloop schema`: what there is to start from."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from stirloop.cli import options

_STARTER_MODEL = "jacketed_cstr"


def list_(as_json: options.Json = False) -> None:
    """List the models, laws, protocols and run files that are built in.

    \b
    Example:
      stirloop list
    """
    from stirloop.base.document import Document
    from stirloop.cli.output import show
    from stirloop.controllers.registry import LAWS
    from stirloop.drivers.registry import PROTOCOLS
    from stirloop.plants.builtin import builtin_names, example_models, model_document
    from stirloop.reports.sections import Report, Table
    from stirloop.runtime.sources import shipped_runs

    def summary(described: type) -> str:
        return (described.__doc__ or "").strip().partition("\n")[0].removesuffix(".")

    def about(document: Document) -> str:
        return str(document.data.get("description", ""))

    catalogue = {
        "models": {name: about(model_document(name)) for name in builtin_names()},
        "example_models": {name: about(Document.read(p)) for name, p in example_models().items()},
        "laws": {name: summary(LAWS.get(name)) for name in LAWS.names()},
        "protocols": {name: summary(PROTOCOLS.get(name)) for name in PROTOCOLS.names()},
        "configs": {name: about(Document.read(path)) for name, path in shipped_runs().items()},
    }
    tables = [Table((kind.replace("_", " "), ""), list(x.items())) for kind, x in catalogue.items()]
    show(Report("Built in", tables, catalogue), as_json)


def new(
    name: Annotated[
        Path, typer.Argument(metavar="NAME", help="Writes NAME.toml and NAME_model.toml.")
    ] = Path("reactor"),
    as_json: options.Json = False,
) -> None:
    """Write a commented run file and model file to start from.

    \b
    Example:
      stirloop new reactor
    """
    import json

    from stirloop.base.errors import InputError
    from stirloop.base.files import create_text, require_new
    from stirloop.cli.output import say
    from stirloop.plants.builtin import model_document
    from stirloop.runtime.sources import Sources, shipped_runs

    if not (stem := name.name.removesuffix(".toml")) or name.is_dir():
        raise InputError(f"{name} is a folder; give a name, such as {name / 'reactor'}")
    run_file, model_file = name.with_name(f"{stem}.toml"), name.with_name(f"{stem}_model.toml")
    starter = Sources.read(shipped_runs()["starter"]).document.text
    texts = {
        run_file: starter.replace(
            f'"{_STARTER_MODEL}"', json.dumps(model_file.name, ensure_ascii=False)
        ),
        model_file: model_document(_STARTER_MODEL).text,
    }
    for path in texts:
        require_new(path)
    for path, text in texts.items():
        with create_text(path) as file:
            file.write(text)
    say(
        f"Wrote {run_file} and {model_file}. Try: stirloop run {run_file}",
        {"run_file": run_file, "model_file": model_file},
        as_json,
    )


def schema(kind: Annotated[Literal["model", "run"], typer.Argument(metavar="model|run")]) -> None:
    """Print the JSON Schema of model files or run files, with which an editor completes keys.

    \b
    Example:
      stirloop schema run > run.schema.json
    """
    import json

    from stirloop.analysis.sweep.settings import SweepSettings
    from stirloop.runtime.schemas import model_schema, run_schema

    print(json.dumps(model_schema() if kind == "model" else run_schema(SweepSettings), indent=2))
