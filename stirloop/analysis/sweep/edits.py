"""Changing a run file's tables by dotted key."""

import copy
from collections.abc import Mapping
from typing import Any

from stirloop.analysis.run_files import NOT_SIMULATED, Tables
from stirloop.base.errors import InputError, unknown
from stirloop.controllers.registry import LAWS, law_keys


def edited(tables: Tables, changes: Mapping[str, Any]) -> Tables:
    """A copy with the changes. A loop that changes law loses the keys that the new law lacks."""
    result = copy.deepcopy(tables)
    for key, value in changes.items():
        _put(result, key, copy.deepcopy(value))
    for name, before in tables["loops"].items():
        loop = result["loops"][name]
        if not isinstance(loop, dict) or loop.get("law") not in LAWS.names():
            continue  # checking the tables will say what is wrong
        given = {key for key in loop if f"loops.{name}.{key}" in changes}
        stale = law_keys(before["law"]) - law_keys(loop["law"]) - given
        kept = {key: value for key, value in loop.items() if key not in stale}
        tuning = {key: loop[key] for key in loop if key in given}
        result["loops"][name] = LAWS.get(loop["law"]).Settings.retuned(kept, tuning)
    return result


def _put(tables: Tables, key: str, value: Any) -> None:
    parts = key.split(".")
    if parts[0] in NOT_SIMULATED or (parts[0], parts[-1]) == ("loops", "time_budget"):
        raise InputError("has no effect on a simulated run, so it cannot be swept", key)
    if parts[0] in ("loops", "events", "expect") and len(parts) < 3:
        raise InputError("is a whole table; name a key in it", key)
    if parts[0] == "loops":
        # A loop's name may itself contain a dot.
        names = [name for name in tables["loops"] if key.startswith(f"loops.{name}.")]
        if not names:
            raise InputError(unknown("loop", parts[1], tables["loops"]), key)
        name = max(names, key=len)
        parts = ["loops", name, *key.removeprefix(f"loops.{name}.").split(".")]
    holder: Any = tables
    for part in parts[:-1]:
        place = _place(holder, part, key)
        holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
    holder[_place(holder, parts[-1], key)] = value


def _place(holder: object, part: str, key: str) -> str | int:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(f"goes inside the value {holder!r}, which has no keys", key)
    if not (part.isascii() and part.isdigit() and 1 <= int(part) <= len(holder)):
        raise InputError(f"{part!r} is not an entry of a list; count from 1 to {len(holder)}", key)
    return int(part) - 1
