"""Public benchmark processes, as tables."""

import math

from tests.building import model_tables

# Henson and Seborg's reactor. Tc = 300 gives T = 350 and CA = 0.5, which is unstable.
EXOTHERMIC = model_tables(
    {"CA": "1 - CA - r", "T": "Tf - T + 5e4 / 239 * r + UA / 23900 * (Tc - T)"},
    {"CA": {"initial": 0.5, "min": 0}, "T": 350},
    {"Tc": {"initial": 300, "min": 250, "max": 350}},
    time_unit="min",
    parameters={"UA": 5e4, "Tf": 350},
    definitions={"r": "7.2e10 * exp(-8750 / T) * CA"},
)


def exothermic_rates(_, x, Tc, cooling=1.0):
    CA, T = x
    r = 7.2e10 * math.exp(-8750 / T) * CA
    return [1 - CA - r, 350 - T + 5e4 / 239 * r + cooling * 5e4 / 23900 * (Tc - T)]


def column(stages=41):
    """Skogestad's column A, fed in the middle. With 41 stages, xD = 0.99 and xB = 0.01."""
    feed, vapour = stages // 2 + 1, "1.5 * x{0} / (1 + 0.5 * x{0})"
    rates = {"x1": "(L + F) * x2 - V * y1 - (L + F - V) * x1"}
    for n in range(2, stages):
        down, out = ("L + F" if n < feed else "L"), ("L + F" if n <= feed else "L")
        rates[f"x{n}"] = f"({down}) * x{n + 1} - ({out}) * x{n} + V * (y{n - 1} - y{n})"
    rates[f"x{feed}"] += " + F * 0.5"
    rates[f"x{stages}"] = f"V * (y{stages - 1} - x{stages})"
    return model_tables(
        {name: f"({rate}) / 0.5" for name, rate in rates.items()},
        {
            name: {"initial": n / (stages + 1), "min": 0, "max": 1}
            for n, name in enumerate(rates, 1)
        },
        {
            "L": {"initial": 2.70629, "min": 0, "max": 6},
            "V": {"initial": 3.20629, "min": 0, "max": 6},
        },
        time_unit="min",
        parameters={"F": 1},
        definitions={f"y{n}": vapour.format(n) for n in range(1, stages)},
        outputs={"xD": f"x{stages}", "xB": "x1"},
    )


# Cott and Macchietto's batch, heated and cooled through a valve each.
BATCH = model_tables(
    {
        "MA": "-r1 - r2",
        "MB": "-r1",
        "MC": "r1 - r2",
        "MD": "r2",
        "Tr": "(heat * (41840 * r1 + 25105 * r2) + Q) / capacity",
        "Tj": "(hot * (130 - Tj) + cold * (10 - Tj)) / 2 - Q / 1303.1",
    },
    {"MA": 12, "MB": 12, "MC": 0, "MD": 0, "Tr": 20, "Tj": 20},
    {name: {"initial": 0, "min": 0, "max": 1} for name in ("hot", "cold")},
    time_unit="min",
    parameters={"heat": 1},
    definitions={
        "r1": "exp(20.9057 - 10000 / (Tr + 273.15)) * MA * MB",
        "r2": "exp(38.9057 - 17000 / (Tr + 273.15)) * MA * MC",
        "Q": "254.85 * (Tj - Tr)",
        "capacity": "75.31 * MA + 167.36 * MB + 217.57 * MC + 334.73 * MD",
    },
)
