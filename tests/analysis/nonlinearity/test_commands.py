import shlex

import pytest

VUSSE = "van_de_vusse --input D=19.19 --output CB --filter '1 min' --filter-order 1"


@pytest.fixture
def analyze(cli):
    return lambda line: cli("analyze", *shlex.split(line))


def test_gramians_as_json(analyze):
    found = analyze(
        "gramians van_de_vusse_isothermal --input u=34.3 --output CB --size 0.5 "
        "--pulse '1 min' --step '0.001 min' --samples 5000 --json"
    ).json
    assert (found["phi_c"], found["phi_o"]) == pytest.approx((0.1743, 0.01153), rel=0.005)
    assert found["class"] == "Hammerstein-like"
    assert found["curve"][-1] == {"size": 0.5, "phi_c": found["phi_c"], "phi_o": found["phi_o"]}


def test_bounds_as_json(analyze):
    found = analyze(f"bounds {VUSSE} --eps 0.03 --norm inf --json").json
    assert (found["gamma"], found["eta_min"]) == pytest.approx((0.9123, 0.08438), rel=0.002)
    beyond = analyze(f"bounds {VUSSE} --eps 0.034 --json").json
    assert (beyond["eta_min"], beyond["nu_max"], beyond["smallest_filter_s"]) == (None, None, None)


def test_bounds_take_a_negative_eps_and_a_range(analyze):
    found = analyze(f"bounds {VUSSE} --eps -0.05 --from 0.03 --json").json
    assert found["input_change"] > 0
    assert found["gamma"] < found["range"]["gamma"] == pytest.approx(0.9063, rel=0.002)


def test_bounds_take_a_weight_and_a_delay(analyze):
    series = "bounds two_cstrs --output CA2 --filter '1 min' --json"
    weighted = analyze(f"{series} --eps 1.25e-3 --weight '10 min'").json
    assert weighted["eta_min"] == pytest.approx(0.03798, rel=0.005)
    delayed = analyze(f"{series} --eps 0 --delay '5 min'").json
    assert delayed["smallest_filter_s"] == pytest.approx(2.091 * 60, rel=0.01)


@pytest.mark.parametrize("name", ["first_order", "parallel_reactions_cstr", "van_de_vusse"])
def test_a_model_is_all_that_either_command_needs(analyze, name):
    gramians, bounds = analyze(f"gramians {name}"), analyze(f"bounds {name}")
    assert (gramians.status, bounds.status) == (0, 0)
    assert "Class up to that size" in gramians.out
    assert "no finite solution" not in gramians.err
    assert "can be expected to hold" in bounds.out
    assert "not a proof" in bounds.out


def test_an_input_beyond_a_fold_is_studied_on_the_other_branch(analyze):
    found = analyze("bounds two_cstrs --input qc=140 --output T1 --json").json
    assert found["outputs"]["T1"] < 360
    assert "another branch" in found["warnings"][0]
    assert "outside its limits" in found["warnings"][1]


@pytest.mark.parametrize(("command", "figures"), [("gramians", 1), ("bounds", 2)])
def test_writes_a_page_once(analyze, model_file, tmp_path, command, figures):
    model_file({"x": "u - x^2"}, initial={"x": {"initial": 1, "unit": "<b>K"}})
    assert analyze(f"{command} model.toml --html page.html").status == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    body = page[page.index("</script></head>") :]
    assert body.count("Plotly.newPlot") == figures
    assert "&lt;b&gt;K" in body
    again = analyze(f"{command} model.toml --html page.html")
    assert (again.status, "never overwritten" in again.err) == (2, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gramians bioreactor", "not stable"),
        ("bounds mma_semibatch", "no steady state"),
        ("gramians two_cstrs --input qcc", "did you mean 'qc'"),
        ("gramians two_cstrs --output CA --output T1", "unknown output"),
        ("gramians two_cstrs --output T1 --output T1", "twice"),
        ("gramians two_cstrs --input qc --input qc=90", "twice"),
        ("gramians first_order --input u=1,5", "decimal point"),
        ("gramians first_order --size 50", "fraction"),
        ("gramians first_order --size nan", "finite"),
        ("gramians first_order --step 5", "unit"),
        ("gramians first_order --step '0 s'", "longer than zero"),
        ("gramians first_order --step '1 us'", "above the limit"),
        ("gramians first_order --samples 0", "from 2"),
        ("bounds van_de_vusse --input D --input QK", "one input and one output"),
        ("bounds two_cstrs --output CA2 --filter-order 1", "at least 2"),
        ("bounds first_order --filter '0 s'", "longer than zero"),
        ("bounds first_order --eps 1e300", "too large"),
        ("bounds first_order --norm 1", "inf"),
    ],
)
def test_bad_input_is_explained(analyze, line, message):
    result = analyze(line)
    assert result.status == 2
    assert message in result.err
