"""A bad file gets one clear message naming file, line and key, and exit status 2."""

import codecs
import contextlib
import locale
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from structlog.testing import capture_logs

import stirloop
from stirloop.base.document import Document
from stirloop.base.durations import format_duration, parse_duration
from stirloop.runtime.loop.settings import loop_settings_class
from stirloop.runtime.plan.settings import RunSettings
from stirloop.runtime.sources import Sources
from tests.tools import require

MODEL = """description = "Tank at 20 \u00b0C"
time_unit = "min"

[parameters]
tau = { value = 2.5, unit = "min" }

[states]
T = { initial = 20, unit = "\u00b0C" }

[inputs]
Q = { initial = 0, min = 0, max = 50 }

[definitions]
loss = "T - 20"

[derivatives]
T = "(Q - loss) / tau"
"""
RUN = """model = "mod\u00e8le d'essai.toml"
duration = "5 min"

[loops.heat]
law = "shortest_horizon"
sample_time = "10 s"
setpoint = { T = 30.5 }
manipulate = { Q = { min = 0, max = 40 } }
time_constant = "2 min"
"""
MODEL_NAME = "mod\u00e8le d'essai.toml"
TAGS = '[links.plc]\nurl = "modbus+tcp://127.0.0.1:1"\n[links.plc.tags]\nT = { address = 0 }\n'


@pytest.fixture
def write(tmp_path):
    def write(run=RUN, model=MODEL, encode=str.encode):
        folder = tmp_path / "my files"
        folder.mkdir(exist_ok=True)
        (folder / MODEL_NAME).write_bytes(encode(model))
        (folder / "run.toml").write_bytes(encode(run))
        return folder / "run.toml"

    return write


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace('"10 s"', '"10sec"').replace('"5 min"', '" 5 Minutes "').encode(),
    ],
)
def test_files_as_editors_save_them_work_as_clean_ones(write, encode):
    clean = stirloop.load(write()).simulate()["heat"]
    saved = stirloop.load(write(encode=encode)).simulate()["heat"]
    assert list(saved["Q"]) == list(clean["Q"])
    assert saved.layout.units["T"] == "\u00b0C"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "sample_time",
            "sampletime",
            "loops.heat.sampletime: unknown key 'sampletime'; did you mean 'sample_time'?",
        ),
        ("time_constant", "Time_Constant", "did you mean 'time_constant'?"),
        (
            "duration",
            "DURATION",
            "run.toml:2: DURATION: unknown key 'DURATION'; did you mean 'duration'?",
        ),
        (
            "max = 40",
            "maxx = 40",
            "run.toml:8: loops.heat.manipulate.Q.maxx: unknown key 'maxx'; did you mean 'max'?",
        ),
        ('"10 s"', "10", "run.toml:6: loops.heat.sample_time: 10 has no unit"),
        ('"2 min"', "2", "run.toml:9: loops.heat.time_constant: 2 has no unit"),
        ('"10 s"', '"10"', "run.toml:6: loops.heat.sample_time: '10' is not a duration"),
        ('"10 s"', '"0,5 s"', "use a decimal point"),
        ('"10 s"', '"0 s"', "must be longer than zero"),
        ('"10 s"', '"10 m"', "(ms, s, min, h or d)"),
        ('"10 s"', "10 s", "run.toml:6: not valid TOML: a duration needs quotes"),
        ('"10 s"', "\u201c10 s\u201d", "run.toml:6: not valid TOML: curly quotes"),
        ("30.5", "30,5", "run.toml:7: not valid TOML: numbers take a decimal point"),
        ("30.5", "nan", "run.toml:7: loops.heat.setpoint.T: nan is not a setpoint"),
        ("30.5", "true", "loops.heat.setpoint.T: True is not a setpoint"),
        ("30.5", '[["2 min", 1], ["1 min", 2]]', "times must not decrease"),
        ("30.5", "[[60, 1]]", "60 has no unit"),
        ("max = 40", "max = nan", "manipulate.Q.max: nan is not a limit"),
        (
            "min = 0",
            "min = 45",
            "run.toml:8: loops.heat.manipulate.Q: lower limit 45 is not below upper limit 40",
        ),
        ("max = 40", "max = 40, safe = 41", "manipulate.Q.safe: 41 is outside the limits 0 to 40"),
        (
            "{ T = 30.5 }",
            "{ t = 30.5 }",
            "loops.heat.setpoint.t: unknown output 't'; did you mean 'T'?",
        ),
        ("{ Q = ", "{ F = ", "loops.heat.manipulate.F: unknown input 'F'; choose from Q"),
        ("shortest_horizon", "shortest", "run.toml:5: loops.heat.law: unknown law 'shortest'"),
        (
            MODEL_NAME,
            "bioreaktor",
            "run.toml:1: model: unknown built-in model 'bioreaktor'; did you mean 'bioreactor'?",
        ),
        (MODEL_NAME, "missing.toml", "run.toml:1: model: there is no model file"),
        ('duration = "5 min"', 'stop_when = "X > 1"', "run.toml:2: stop_when: unknown name 'X'"),
        ('duration = "5 min"', "speed = -1", "run.toml:2: speed: -1 is not a speed"),
        (
            '"2 min"\n',
            '"2 min"\n[plant]\nnoise = { X = 1 }',
            "run.toml:11: plant.noise.X: unknown signal",
        ),
        ('"2 min"\n', '"2 min"\n[plant]\nparameters = { tau = 0 }', "at the initial values"),
        ('"2 min"\n', '"2 min"\n[[events]]\nat = "1 s"\nmode = "on"', "run.toml:12: events.1.mode"),
        (
            '"2 min"\n',
            '"2 min"\n[[events]]\nat = "1 s"\ntuning = { gain = 1 }',
            "events.1.tuning.gain",
        ),
        ('"2 min"\n', '"2 min"\n[[expect]]\nsignal = "Z"\nmax = 1', "run.toml:11: expect.1.signal"),
        ('"2 min"\n', '"2 min"\n' + TAGS, "loop heat needs a tag for Q"),
        (
            '"2 min"\n',
            '"2 min"\n' + TAGS + "Q = { address = 2 }\nZ = { address = 4 }",
            "tags.Z: unknown signal",
        ),
        (
            '"2 min"\n',
            '"2 min"\n' + TAGS.replace("modbus+tcp", "modbus"),
            "links.plc.url: unknown protocol",
        ),
    ],
    ids=lambda text: text[:25],
)
def test_a_bad_run_file(cli, write, old, new, message):
    assert old in RUN
    for command in ("check", "run"):
        result = cli(command, write(RUN.replace(old, new)))
        assert (result.status, result.out) == (2, "")
        assert message in result.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"T - 20"', '"gain"\ngain = "2 * loss"', "circular definition: "),
        ('"T - 20"', '"loss + 1"', ".toml:14: definitions.loss: circular definition: loss -> loss"),
        ("/ tau", "/ Tau", ".toml:17: derivatives.T: unknown name 'Tau'; did you mean 'tau'?"),
        ("/ tau", "/ (T - 20)", ".toml:17: derivatives.T: is nan at the initial values"),
        ('time_unit = "min"', "", "time_unit: is required"),
        ('time_unit = "min"', 'time_unit = "day"', "should be 's', 'min' or 'h'"),
        ("value = 2.5", "value = nan", ".toml:5: parameters.tau.value: should be a finite number"),
        ("value = 2.5", 'value = "2.5"', "parameters.tau.value: should be a valid number"),
        ("max = 50", "max = -1", ".toml:11: inputs.Q: lower limit 0 is above upper limit -1"),
        ("loss =", "tau =", "definitions.tau: is already a name in [parameters]"),
        ('T = "(Q', 'X = "(Q', "derivatives.T: is required"),
        ("Q = {", '"<b>Q" = {', "is not a usable name"),
        ("Q = {", "mode = {", "is the name of a recorded column"),
        (
            "[states]",
            "[states]\nT = 1",
            ".toml:9: not valid TOML: this key or table is already given",
        ),
    ],
    ids=lambda text: text[:25],
)
def test_a_bad_model_file(cli, write, old, new, message):
    assert old in MODEL
    result = cli("run", write(model=MODEL.replace(old, new)))
    assert result.status == 2
    assert message in result.err
    assert MODEL_NAME in result.err


def test_all_problems_are_reported_together(cli, write):
    run = RUN.replace('"5 min"', "5").replace('"10 s"', '"ten"').replace("min = 0", "mim = 0")
    result = cli("check", write(run, MODEL.replace("/ tau", "/ taw")), "--json")
    assert len(result.json["errors"]) == 4


def test_a_wrong_name_is_reported_together_with_a_wrong_key(cli, write):
    run = RUN.replace('"10 s"', "10").replace("{ T = 30.5 }", "{ X = 30.5 }")
    result = cli("check", write(run + "[plant]\nnoise = { Y = 1 }"), "--json")
    assert len(result.json["errors"]) == 3


@pytest.mark.parametrize(
    "content", [b"", b"\x89PNG\r\n\x1a\n\0\0\0", b"a = " + b"[" * 9000, MODEL.encode()]
)
def test_a_file_that_is_no_run_file(cli, tmp_path, content):
    (tmp_path / "odd.toml").write_bytes(content)
    result = cli("run", "odd.toml")
    assert (result.status, "odd.toml" in result.err) == (2, True)
    assert not list(tmp_path.glob("*.sqlite"))


@pytest.mark.parametrize("name", ["missing.toml", ".", "demoo"])
def test_a_file_that_is_not_there(cli, name):
    assert cli("run", name).status == 2


@pytest.mark.parametrize(
    ("page", "unit"),
    [("cp1251", "\u043c\u043e\u043b\u044c"), ("gbk", "\u2103"), ("cp932", "\u8868")],
)
def test_a_code_page_is_the_machines_own_or_else_a_stated_guess(write, monkeypatch, page, unit):
    file = write()
    (file.parent / MODEL_NAME).write_bytes(MODEL.replace("\u00b0C", unit).encode(page))
    monkeypatch.setattr(locale, "getencoding", lambda: page)
    with capture_logs() as logs:
        assert stirloop.load(file).simulate()["heat"].layout.units["T"] == unit
    assert not [log for log in logs if log["log_level"] == "warning"]
    monkeypatch.setattr(locale, "getencoding", lambda: "UTF-8")
    with capture_logs() as logs, contextlib.suppress(stirloop.InputError):
        stirloop.load(file)
    assert ".toml:1: is not UTF-8, so it is read as Western European" in logs[0]["event"]


def test_the_symbols_of_units_need_no_guess(tmp_path):
    (file := tmp_path / "units.toml").write_bytes('a = "\u00b0C \u00b5m \u00b1"'.encode("cp1251"))
    with capture_logs() as logs:
        assert Document.read(file).data == {"a": "\u00b0C \u00b5m \u00b1"}
    assert not logs


def test_slips_of_syntax_are_reported_together(cli, write):
    slips = RUN.replace("30.5", "30,5").replace('"2 min"', "2 min").replace('"10 s"', "\u201c10 s")
    lines = cli("check", write(f"```toml\n{slips}```\n")).err.splitlines()
    causes = {1: "copied", 7: "curly", 8: "decimal point", 10: "needs quotes", 11: "copied"}
    for line, (number, cause) in zip(lines, causes.items(), strict=True):
        assert f"run.toml:{number}: " in line and cause in line


def test_a_slip_is_not_blamed_on_the_lines_after_it_or_on_a_strings_content():
    text = 'a = { b = "\u201c", c = 1,5, d = [\n  [1, 2],\n  [3, 4],\n] }\n'
    with pytest.raises(stirloop.InputError) as caught:
        Document.parse(text, "f")
    assert str(caught.value) == "f:1: not valid TOML: numbers take a decimal point, not a comma"


def test_opening_a_file_runs_no_code(cli, write, tmp_path):
    attack = "__import__('pathlib').Path('owned').touch()"
    assert cli("check", write(model=MODEL.replace("T - 20", attack))).status == 2
    assert not (tmp_path / "owned").exists()


@settings(max_examples=300)
@given(st.text("0123456789.,e-+ smhind\u00b5") | st.text())
def test_any_text_is_a_duration_or_a_clear_error(text):
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        assert "not a duration" in str(error) or "too long" in str(error)
    else:
        assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=5e-3)


_junk = st.recursive(
    st.sampled_from([0, -1, 1.5, 1e300, float("inf"), True, "", "T", "Tj", "1 s", "auto", "x > 1"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["T", "Tj", "min"]), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=150)
@given(st.data())
def test_any_value_at_any_key_is_accepted_or_clearly_refused(data):
    tables = Document.parse(Sources.read("starter").document.text, "starter").data
    places = [(tables, key) for key in RunSettings.model_fields]
    places += [
        (tables["loops"]["temperature"], key)
        for key in loop_settings_class("shortest_horizon").model_fields
    ]
    table, key = data.draw(st.sampled_from(places))
    table[key] = data.draw(_junk)
    try:
        stirloop.Run(tables)
    except stirloop.InputError as error:
        assert all(problem.file and problem.message for problem in error.problems)


def many(template, count):
    return "".join(template.format(number) for number in range(count))


def test_past_the_limits_refusal_is_quick_and_small(write, tmp_path):
    """All cases share one process, with 2 GB of address space and 60 s of CPU."""
    require(sys.platform == "linux", "Linux resource limits")
    dmc = RUN.replace("shortest_horizon", "nonlinear_dmc").replace('time_constant = "2 min"', "")
    cases = {
        "larger than the limit": (RUN + "#" * 3_000_000, MODEL),
        "characters is above": (RUN, MODEL.replace("T - 20", "T+" * 50_000 + "1")),
        "levels of nesting": (RUN, MODEL.replace("T - 20", "-(" * 3000 + "T" + ")" * 3000)),
        "states is above": (
            RUN,
            MODEL.replace("[states]\n", "[states]\n" + many("x{} = 0\n", 20_000)),
        ),
        "less than or equal to 2000": (dmc + "prediction_horizon = 1000000000", MODEL),
        "unknowns is above": (
            dmc + "prediction_horizon = 2000\nmove_horizon = 2000\noutput_limits = { T = [0, 1] }"
            '\niteration = "secant"',
            MODEL,
        ),
        "samples of deadtime": (RUN + 'deadtime = { T = "1000 d" }', MODEL),
        "plant.deadtime.T": (RUN + '[plant]\ndeadtime = { T = "1000 d" }', MODEL),
        "tags is above": (RUN + TAGS + many("x{} = {{ address = 0 }}\n", 6000), MODEL),
        "definitions is above": (
            RUN,
            MODEL.replace("[definitions]\n", "[definitions]\n" + many('d{} = "zz"\n', 60_000)),
        ),
    }
    paths = [
        write(*files).parent.rename(tmp_path / f"case{n}") / "run.toml"
        for n, files in enumerate(cases.values())
    ]
    script = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import stirloop
for path in sys.argv[1:]:
    try:
        stirloop.load(path)
    except stirloop.InputError as error:
        print(ascii(str(error)[:400]))
"""
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for expected, line in zip(cases, done.stdout.splitlines(), strict=True):
        assert expected in line
