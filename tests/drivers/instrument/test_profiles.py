import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stirloop.base.errors import InputError
from stirloop.drivers.instrument.phrase import Phrase
from stirloop.drivers.instrument.template import Number, Template
from stirloop.drivers.registry import parse_link
from stirloop.drivers.request_errors import WrongReplyError

URL = "serial://COM3"


def command(text, **keys):
    return {"tags": {"F": {"query": "IN_SP_1", "command": text}}, **keys}


def line_of(link):
    return link.baud, link.bytesize, link.parity, link.rtscts


def test_links_own_keys_override_its_profile_and_a_private_server_gets_8n1():
    link = parse_link({"url": URL, "profile": "julabo", "baud": 9600})
    assert line_of(link) == (9600, 7, "E", True)
    assert line_of(link.redirected("serial://COM4")) == (9600, 8, "N", False)


def test_users_profile_lies_beside_the_run_file_and_names_its_own_mistakes(tmp_path):
    (tmp_path / "pump.toml").write_text('baud = 1200\nreply = "Q={value}"\n')
    link = parse_link({"url": URL, "profile": "pump.toml"}, tmp_path)
    assert (link.baud, link.reply) == (1200, ["Q={value}"])
    (tmp_path / "pump.toml").write_text("baud = 1200\npartiy = 'E'\n")
    with pytest.raises(InputError, match=r"pump\.toml:2: partiy: .*did you mean 'parity'"):
        parse_link({"url": URL, "profile": "pump.toml"}, tmp_path)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"profile": "hubert"}, "profile: unknown profile 'hubert'; did you mean 'huber'"),
        ({"profile": "absent.toml"}, "profile: there is no profile file"),
        ({"profile": "julabo", "timeout": "0.2 s"}, "timeout: includes the pause of 250 ms"),
        ({"terminator": r"\r\n"}, "terminator: .* cannot end a line"),
        ({"terminator": ""}, "terminator: .* cannot end a line"),
        ({"channel": "("}, "channel: is not a regular expression"),
        ({"reply": "OK"}, "needs a place for the number"),
        ({"tags": {"T": {}}}, "tags.T.query: is required"),
        ({"tags": {"T": {"query": "A", "command": "B"}}}, "T.command: is for inputs"),
        ({"tags": {"T": {"query": "A\r\nSTART_1"}}}, "T.query: should be one line"),
        ({"tags": {"F": {"command": "A {value:d}"}}}, "F: needs a query or a readback"),
        ({"heartbeat": {"query": "A"}}, "heartbeat: has to be written, but it has no command"),
        ({"tags": {"F": {"query": "A"}}}, "tags.F: has to be written, but it has no command"),
        ({"profile": "huber", "tags": {"T": {"query": "{M01****"}}}, "T.scale: is required"),
        ({"profile": "ika", "tags": {"T": {"query": "IN_NAME"}}}, "T.query: has no channel"),
        (command("OUT_SP_1 50"), "needs a place for the value"),
        (command("OUT_SP_1 {value}"), "needs the digits"),
        (command("OUT_SP_1 {value:.1f"), "is not a field"),
        (command("OUT_SP_1 {{value:.1f}}"), "is not a field"),
        (command("A {value:d};START", terminator=";"), "holds the terminator"),
        (command("A {value:d}", heartbeat={"command": "A {value:d}"}), "also the command of"),
        *(
            (command(f"OUT_SP_1 {field}"), "F.command: cannot hold")
            for field in (
                *("{value.real}", "{value[0]}", "{value!r}", "{0}", "{}", "{value:c}"),
                *("{value:999999f}", "{value:,.1f}", "{value:X}", "{value:d} {value:d}"),
            )
        ),
    ],
)
def test_bad_settings_name_their_key(link, message):
    with pytest.raises(InputError, match=message):
        parse_link({"url": URL, **link}).points("bath", ["F"], manipulated=["F"])


@pytest.mark.parametrize(
    ("text", "value", "line", "held"),
    [
        ("S {value:.1f}", 49.96, "S 50.0", 50),
        ("S {value:.1f}", -0.04, "S 0.0", 0),
        ("S{value:+06.1f}", 2.26, "S+002.3", 2.3),
        ("S {value:d}", 299.7, "S 300", 300),
        ("S {value:.2e}", 0.0012345, "S 1.23e-03", 0.00123),
        ("{M00{value:04X}", -1, "{M00FFFF", -1),
        ("{{M00{value:04X}", 2000.4, "{M0007D0", 2000),
    ],
)
def test_value_is_written_and_quantised_by_its_format(text, value, line, held):
    assert (Template(text).render(value), Template(text).quantise(value)) == (line, held)


@pytest.mark.parametrize(
    ("form", "value"),
    [("04X", 32768), ("04X", -32769), ("03d", 1000), (".1f", 1e40), (".1f", math.nan)],
)
def test_value_beyond_its_format_overflows(form, value):
    with pytest.raises(OverflowError):
        Template(f"{{value:{form}}}").quantise(value)


def query(profile, text):
    link = parse_link({"url": URL, "profile": profile, "tags": {"T": {"query": text}}})
    return Phrase.query(link.tags["T"], link)


QUERIES = {
    "ika": query("ika", "IN_PV_1"),
    "julabo": query("julabo", "in_pv_00"),
    "huber": query("huber", "{M01****"),
}
PIECES = [*"0123456789.-+eE_ ,\r\n\0\xb2", "\r\n", " 1\r\n", "{S01", "7FFF", "inf", "nan", "e999"]
NOISE = st.lists(st.sampled_from(PIECES), max_size=8).map(lambda p: "".join(p).encode("latin-1"))


@pytest.mark.parametrize("profile", QUERIES)
@settings(max_examples=400)
@given(heard=st.one_of(st.binary(max_size=40), NOISE, NOISE.map(lambda b: b + b"\r\n")))
def test_fuzzed_reply_gives_the_number_it_spells_or_none(profile, heard):
    try:
        reply = QUERIES[profile].parse(heard)
    except WrongReplyError:
        return
    if isinstance(reply, Number):
        words = heard.split()
        assert b"\n" in heard
        assert words[1:] == ([b"1"] if profile == "ika" else [])
        if profile == "huber":
            assert reply.value == int.from_bytes(bytes.fromhex(words[0][4:].decode()), signed=True)
        else:
            assert math.isfinite(reply.value)
            assert reply.value == float(words[0])


@given(hundredths=st.integers(-15000, 32000))
def test_reply_counts_only_once_its_terminator_has_come(hundredths):
    for profile, line, value in (
        ("ika", f"{hundredths / 100:.2f} 1\r\n", hundredths / 100),
        ("julabo", f"{hundredths / 100:7.2f}\r\n", hundredths / 100),
        ("huber", f"{{S01{hundredths & 0xFFFF:04X}\r\n", hundredths),
    ):
        parse, heard = QUERIES[profile].parse, line.encode()
        assert [parse(heard[:end]) for end in range(len(heard))] == [None] * len(heard)
        assert parse(heard).value == value
