"""`stirloop replay`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from stirloop.base.errors import InputError
from stirloop.cli import options

# A table's values are rounded, so its moves cannot be met to the last bit.
_TABLE_TOLERANCE = 1e-6


def register(app: typer.Typer) -> None:
    app.command()(replay)


def replay(
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A recording, or a historian's CSV file.")
    ],
    config: Annotated[
        str | None, typer.Option(metavar="FILE", help="Use this run file's laws and tunings.")
    ] = None,
    speed: options.Speed = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            min=0, metavar="SHARE", help="Of an input's span; by default 0, for CSV 1e-6."
        ),
    ] = None,
    record: options.Record = None,
    column: options.Column = None,
    time_column: options.TimeColumn = None,
    time_unit: options.TimeUnit = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    ui: options.Ui = False,
    as_json: options.Json = False,
) -> None:
    """Feed recorded readings to the controllers and compare the moves. Opens no link.

    \b
    Examples:
      stirloop replay monday.sqlite
      stirloop replay monday.sqlite --config slower.toml --record slower.sqlite
      stirloop replay historian.csv --config reactor.toml --column "T=TI-101 PV"
    """
    import tempfile

    from stirloop.cli.output import print_json
    from stirloop.cli.watching import watch
    from stirloop.data import Table, read_table
    from stirloop.runtime.recording.reader import Store, is_recording
    from stirloop.runtime.replay.replay import Replay
    from stirloop.runtime.sources import Sources

    source: Store | Table
    if is_recording(recording):
        if any((column, time_column, time_unit, decimal, date_order)):
            message = "is a recording, so it takes none of the options that describe a CSV file"
            raise InputError(message, file=str(recording))
        source = Store(recording)
    elif config:
        source = read_table(
            recording,
            time_column=time_column,
            time_unit=time_unit,
            decimal=decimal,
            date_order=date_order,
        )
    else:
        message = "is not a stirloop recording; a CSV file needs --config FILE"
        raise InputError(message, file=str(recording))
    if tolerance is None:
        tolerance = _TABLE_TOLERANCE if isinstance(source, Table) else 0.0
    with tempfile.TemporaryDirectory(prefix="stirloop-") as scratch:
        session = Replay(
            source,
            Sources.read(config) if config else None,
            record or Path(scratch, "replay.sqlite"),
            speed=options.speed(speed) or math.inf,
            tolerance=tolerance,
            headers=options.assignments(column, "--column"),
        )
        result = watch(session, session.run, ui)
    if config:
        result["note"] = (
            "The plant's response is the recorded one, not the response to these moves."
        )
    elif result["earlier_release"] and not result["identical"]:
        result["note"] = (
            "The recording came from an earlier release, and a fix since then may move "
            'differently. See "Upgrading" in docs/safety.md.'
        )
    if as_json:
        print_json(result)
    else:
        _print(result)
    if not result["identical"]:
        raise typer.Exit(1)


def _print(result: dict[str, Any]) -> None:
    from stirloop.cli.output import out, print_table

    for name, loop in result["loops"].items():
        differing = {signal: item for signal, item in loop["signals"].items() if item["ticks"]}
        if not differing:
            out.print(
                f"{name}: the same at all {loop['ticks']} ticks ({', '.join(loop['signals'])})."
            )
            continue
        out.print(f"{name}: differs, over {loop['ticks']} ticks.")
        header = "signal", "ticks", "largest", "first tick", "at (s)", "recorded", "replayed"
        print_table(header, [(signal, *item.values()) for signal, item in differing.items()])
    if not result["complete"]:
        out.print("Stopped before the end of the recording.")
    if "note" in result:
        out.print(result["note"])
