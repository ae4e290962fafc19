import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stirloop.base.errors import InputError
from stirloop.drivers.opcua.nodes import NodeAddress, NumberType
from stirloop.drivers.registry import parse_link
from tests.drivers.opcua.peers import tag

URL = "opc.tcp://127.0.0.1:4840"
AWKWARD_TEXT = st.lists(st.sampled_from([*';=% s"\n', "%3B", "%25", "ns="]), min_size=1).map(
    "".join
)
LOGIN = {"user": "operator", "password_env": "PLC_PASSWORD"}


def test_reading_settings_does_not_import_the_protocol_library():
    code = (
        "import sys; from stirloop.drivers.registry import parse_link;"
        f"parse_link({{'url': {URL!r}}}); sys.exit('asyncua' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@given(
    st.integers(0, 65535) | AWKWARD_TEXT,
    st.integers(0, 2**32 - 1) | AWKWARD_TEXT | st.binary(min_size=1) | st.uuids(),
)
def test_a_printed_node_reads_back_the_same(namespace, identifier):
    address = NodeAddress(namespace, identifier)
    assert NodeAddress.parse(str(address)) == address


def test_a_name_may_hold_quotes_and_separators():
    assert NodeAddress.parse('ns=3;s="DB1"."a;b=c"') == (3, '"DB1"."a;b=c"')
    assert NodeAddress.parse("nsu=urn:a%3Bb%20c;i=5") == ("urn:a;b%20c", 5)


@pytest.mark.parametrize(
    "node",
    ["T", "", "ns=2", "ns=2;s=", "ns=x;i=1", "ns=70000;i=1", "i=-1", "i=4294967296", "g=1", "b=!"],
)
def test_a_malformed_node_is_refused(node):
    with pytest.raises(InputError, match=r"tags\.T\.node: .* is not a node; write"):
        parse_link({"url": URL, "tags": {"T": {"node": node}}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "opc.tcp://operator:hunter2!@127.0.0.1"}, "url: must not hold a user name"),
        ({"url": "opc.tcp://operator:hunter2/!@127.0.0.1"}, "url: must not hold a user name"),
        ({"url": "opc.tcp://127.0.0.1:99999"}, "url: should be opc.tcp://HOST:PORT"),
        ({"url": "opc.tcp://:4840"}, "url: should be opc.tcp://HOST:PORT"),
        ({"password": "hunter2!"}, "did you mean 'password_env'"),
        ({**LOGIN, "password_env": "hunter2!"}, "never the password"),
        (LOGIN, "a login needs security"),
        ({"user": "operator", "security": "encrypt"}, "go together"),
        ({"user_key": "key.pem", "security": "encrypt"}, "go together"),
        ({**LOGIN, "user_key": "a", "user_certificate": "b", "security": "sign"}, "not both"),
    ],
)
def test_an_unsafe_link_is_refused_without_repeating_the_password(keys, message):
    with pytest.raises(InputError, match=message) as error:
        parse_link({"url": URL, **keys})
    assert "hunter2" not in str(error.value)


def test_the_heartbeat_may_not_share_a_node_with_an_input():
    link = parse_link({"url": URL, "heartbeat": tag("F"), "tags": {"F": tag("F")}})
    with pytest.raises(InputError, match=r"heartbeat\.node: is written as tags\.F too"):
        link.points("plc", ["F"])


@pytest.mark.parametrize(
    ("kind", "fits", "beyond"),
    [
        ("bool", 1, 2),
        ("int8", -128, 127.6),
        ("uint16", 65535, -0.6),
        ("int64", -(2.0**63), 2.0**63),
        ("float32", 2.0**127, 2.0**128),
    ],
)
def test_a_value_beyond_the_type_is_refused_not_wrapped(kind, fits, beyond):
    assert NumberType(kind).nearest(fits) == fits
    with pytest.raises(OverflowError, match=kind):
        NumberType(kind).nearest(beyond)
