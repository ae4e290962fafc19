"""What open operator pages cost a 50 Hz loop, and how work on a recording grows with its length.

One run of the loop alternates between equal spells with ten pages and with none, so that other load
falls on both. The pages are aiohttp clients in this process, apart from the run's. Each
opens afresh in every spell, fetches every file and then reads the stream, as a browser would;
they draw nothing, since ten browsers would measure the machine's cores and not the server.

Export, replay and report each run as a command, whose time includes its start. Needs POSIX.
"""

import asyncio
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path
from typing import Any

import aiohttp
import numpy as np
from yarl import URL

import stirloop

PAGES = 10
SAMPLE_TIME_S = 0.02
TARGET_PEAK_MB = 500
_SETTLE_S = 0.1
_STIRLOOP = sys.executable, "-m", "stirloop"
_RUN_FILE = """
model = "first_order"
duration = "{duration} s"
plant = {{ noise = {{ y = 0.01 }}, parameters = {{ tau = 2 }} }}

[loops.fast]
law = "pid"
sample_time = "{sample_time} s"
setpoint = {{ y = 1 }}
manipulate = {{ u = {{ min = -5, max = 5 }} }}
gain = 1
integral_time = "2 s"
"""


def measure(quick: bool = False) -> dict[str, Any]:
    spells, spell_s, lengths = (2, 2, (2_000, 20_000)) if quick else (6, 10, (100_000, 1_000_000))
    with tempfile.TemporaryDirectory(prefix="stirloop-") as scratch:
        return {
            "quick": quick,
            "pages": asyncio.run(_pages(Path(scratch), spells, spell_s)),
            "recordings": _recordings(Path(scratch), lengths),
        }


def _run_file(path: Path, duration: float) -> Path:
    path.write_text(_RUN_FILE.format(duration=f"{duration:.2f}", sample_time=SAMPLE_TIME_S))
    return path


async def _pages(folder: Path, spells: int, spell_s: float) -> dict[str, Any]:
    path, record = _run_file(folder / "paced.toml", 3600), folder / "paced.sqlite"
    arguments = "run", path, "--speed", "1", "--ui", "--record", record
    # A run that takes its log for systemd's journal keeps the page's address out of it.
    plain = {k: v for k, v in os.environ.items() if k not in ("JOURNAL_STREAM", "INVOCATION_ID")}
    process = await asyncio.create_subprocess_exec(
        *_STIRLOOP, *arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=plain
    )
    windows: dict[str, list[tuple[float, float]]] = {"alone": [], "with_pages": []}
    try:
        url = await _address(process)
        async with aiohttp.ClientSession() as client:
            now = await _process_time(client, url)
            for _ in range(spells):
                await asyncio.gather(*(_page(url, spell_s) for _ in range(PAGES)))
                start, closed = now, await _process_time(client, url)
                await asyncio.sleep(closed - start + _SETTLE_S)
                windows["with_pages"].append((start, closed))
                windows["alone"].append((closed, 2 * closed - start))
                now = await _process_time(client, url)
    finally:
        if process.returncode is None:
            process.terminate()
        await process.communicate()

    loop = stirloop.Recording(record)["fast"]
    times, result = loop["time_s"], {}
    for name, spans in windows.items():
        inside = np.any([(times > start) & (times <= end) for start, end in spans], axis=0)
        late = 1e3 * loop["lateness_s"][inside]
        result[name] = {
            "ticks": int(inside.sum()),
            "missed_ticks": int(loop["loop.missed"][inside].sum()),
            "lateness_p99_ms": float(np.percentile(late, 99)),
            "lateness_max_ms": float(late.max()),
        }
    added = result["with_pages"]["missed_ticks"] - result["alone"]["missed_ticks"]
    return {"clients": f"{PAGES} aiohttp clients", **result, "added_missed_ticks": added}


async def _address(process: asyncio.subprocess.Process) -> URL:
    said = ""
    while process.stderr and (line := await process.stderr.readline()):
        said += line.decode()
        if found := re.search(r"operator page: (\S+)", said):
            return URL(found[1])
    raise RuntimeError(f"the run served no page: {said}")


def _updates(client: aiohttp.ClientSession, url: URL) -> Any:
    return client.ws_connect(url / "updates", origin=str(url.origin()))


async def _process_time(client: aiohttp.ClientSession, url: URL) -> float:
    async with _updates(client, url) as stream:
        while (run := (await stream.receive_json())[0]).get("phase") != "running":
            pass
    return float(run["time_s"])


async def _page(url: URL, seconds: float) -> None:
    static = [item.name for item in files("stirloop.web").joinpath("static").iterdir()]
    until = time.monotonic() + seconds
    async with aiohttp.ClientSession(raise_for_status=True) as client:

        async def fetch(name: str) -> None:
            async with client.get(url / name) as response:
                await response.read()

        await asyncio.gather(*map(fetch, [*static, "plotly.min.js"]))
        async with _updates(client, url) as stream:
            while time.monotonic() < until:
                await stream.receive_json()  # raises if the page was dropped


def _recordings(folder: Path, lengths: tuple[int, int]) -> dict[str, Any]:
    costs: dict[str, list[dict[str, float]]] = {"export": [], "replay": [], "report": []}
    for rows in lengths:
        record, table, page = (folder / f"{rows}.{kind}" for kind in ("sqlite", "csv", "html"))
        path = _run_file(folder / f"{rows}.toml", (rows - 1) * SAMPLE_TIME_S)
        _cost("run", path, "--record", record)
        for command, outputs in (("export", [table]), ("replay", []), ("report", [page])):
            cost = {"rows": rows, **_cost(command, record, *outputs)}
            if outputs:
                cost["file_mb"] = outputs[0].stat().st_size / 1e6
            costs[command].append(cost)
    result: dict[str, Any] = {"rows_ratio": lengths[1] / lengths[0], "target_mb": TARGET_PEAK_MB}
    for command, (short, long) in costs.items():
        ratio = long["seconds"] / short["seconds"]
        result[command] = {"short": short, "long": long, "time_ratio": ratio}
    return result


def _cost(*arguments: str | Path) -> dict[str, float]:
    # A child's peak starts at its parent's size, so a small process in between does the asking.
    watcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    command = [sys.executable, "-c", watcher, *_STIRLOOP, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"stirloop {arguments[0]} failed: {done.stderr}")
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": time.perf_counter() - start, "peak_mb": int(done.stdout) * unit / 1e6}


if __name__ == "__main__":
    print(json.dumps(measure(quick="--quick" in sys.argv[1:]), indent=2))
