"""The campaign's process, a small exothermic reactor, and a loop on it for every law."""

from typing import Any

START, SAFE, LOW, HIGH, TRIP = 50.0, 20.0, 10.0, 90.0, 80.0
VALID = -50.0, 150.0

_RESPONSE = {"time_constant": "4 s"}, {"time_constant": "2 s"}
_HORIZONS = {"prediction_horizon": 8, "move_horizon": 2}
_DMC = _HORIZONS, {**_HORIZONS, "move_weights": {"u": 1.0}}
TUNINGS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "shortest_horizon": _RESPONSE,
    "model_state_feedback": _RESPONSE,
    "nonlinear_dmc": _DMC,
    "dmc": _DMC,
    "imc": _RESPONSE,
    "nonlinear_imc": _RESPONSE,
    "pid": ({"gain": 1.0, "integral_time": "5 s"}, {"gain": 2.0, "integral_time": "4 s"}),
    "batch_target": ({"until": "age >= 1"}, {"until": "age >= 1", "filter": 0.3}),
}
"""Each law's keys, and another tuning to change to."""
FALLBACK = {"law": "pid", **TUNINGS["pid"][0]}


def tables(law: str, batch_s: float = 20.0, **keys: Any) -> dict[str, Any]:
    """A run file with one loop, "heat", which has these further `keys`."""
    model: dict[str, Any] = {
        "time_unit": "s",
        "parameters": {"load": 0.0},
        "states": {"T": {"initial": START}},
        "inputs": {"u": {"initial": START}},
        "derivatives": {"T": "0.2 * (u - T) + exp((T - 50) / 40) - 1 + load"},
    }
    if law == "batch_target":
        model["states"]["age"] = {"initial": 0.0}
        model["derivatives"]["age"] = f"1 / {batch_s}"
    loop = {
        "law": law,
        "sample_time": "1 s",
        "setpoint": {"T": 55.0},
        "manipulate": {"u": {"min": LOW, "max": HIGH, "safe": SAFE}},
        **TUNINGS[law][0],
        **keys,
    }
    return {"model": model, "loops": {"heat": loop}}
