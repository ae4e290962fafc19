"""Against node-opcua, which shares no code with asyncua."""

import asyncio
import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from stirloop.base.errors import PlantUnreachableError
from stirloop.drivers.interface import Demand, Outcome, Quality
from stirloop.drivers.opcua.pki import Pki, application_uri, read_certificate
from tests.drivers.opcua.peers import free_port, read_until, tag
from tests.tools import require

PEER = Path(__file__).with_name("node_peer")
LOGIN = {"user": "operator", "password_env": "PLC_PASSWORD"}
PASSWORD = "correct horse"


class NodePlc(NamedTuple):
    url: str
    certificate: Path
    pki: Pki
    """Ours, which it trusts."""


@pytest.fixture(autouse=True)
def _password(monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)


def start_node(script, folder, trusted, *arguments):
    require(shutil.which("node") and (PEER / "node_modules/node-opcua").is_dir(), "node-opcua")
    path = folder / "trusted" / "certs" / "stirloop.pem"
    path.parent.mkdir(parents=True)
    path.write_bytes(trusted.identity().certificate.public_bytes(Encoding.PEM))
    return subprocess.Popen(
        ["node", PEER / script, str(arguments[0]), folder, *arguments[1:]],
        env={**os.environ, "XDG_CONFIG_HOME": str(folder / "config"), "PLC_PASSWORD": PASSWORD},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def result_of(process):
    said = []
    for line in process.stdout:
        if line.startswith("RESULT "):
            return json.loads(line.removeprefix("RESULT "))
        said.append(line)
    pytest.fail("".join(said))


@pytest.fixture(scope="module")
def node_plc(tmp_path_factory):
    pki, port = Pki(tmp_path_factory.mktemp("ours")), free_port()
    pki.create(days=30)
    with start_node("server.mjs", tmp_path_factory.mktemp("node"), pki, port) as process:
        try:
            certificate = Path(result_of(process)["certificate"])
            pki.trust(read_certificate(certificate))
            yield NodePlc(f"opc.tcp://127.0.0.1:{port}", certificate, pki)
        finally:
            process.kill()


@pytest.fixture
def url(node_plc, monkeypatch):
    monkeypatch.setenv("STIRLOOP_PKI", str(node_plc.pki.folder))
    return node_plc.url


@pytest.mark.parametrize(
    ("keys", "flow"),
    [({}, 0.125), ({"security": "sign", **LOGIN}, 0.5), ({"security": "encrypt", **LOGIN}, 0.75)],
    ids=["plain", "signed", "encrypted"],
)
async def test_our_client_reads_and_writes_its_server(bench, url, keys, flow):
    names = ("T", "F", "Speed", "Doubtful", "Broken")
    tags = {name: tag(name) for name in names}
    link = await bench.link(url, tags, ["F", "Speed", "T"], heartbeat=tag("Beat"), **keys)
    written = await link.write([Demand("F", flow), Demand("Speed", -80 * flow)], 0, True)
    assert [each.outcome for each in written] == [Outcome.APPLIED] * 2
    *usable, broken = await link.read(names, 0)
    assert [each.value for each in usable] == [330, flow, -80 * flow, 7]
    assert (usable[-1].quality, broken.quality) == (Quality.UNCERTAIN, Quality.BAD)
    probed = await link.probe()
    assert (probed["heartbeat"][0].value, probed["tags.T"][1]) == (1, "the node is read-only")


@pytest.mark.parametrize("keys", [{}, {"security": "encrypt", **LOGIN}], ids=["plain", "encrypted"])
async def test_poor_network_does_not_fill_its_two_sessions(bench, url, keys):
    network = await bench.network(url)
    link = await bench.link(network.url, **keys)
    for _ in range(3):
        network.break_unnoticed()
        assert (await link.read(("T",), 0))[0].quality is Quality.BAD
        await read_until(link, "T", lambda reading: reading.value == 330)
    await bench.link(url)
    with pytest.raises(PlantUnreachableError, match="no free session"):
        await bench.link(url)


async def test_its_refusals_are_named(bench, node_plc, url, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "wrong")
    with pytest.raises(PlantUnreachableError, match="refused the name or password"):
        await bench.link(url, security="encrypt", **LOGIN)
    bench.machine("stranger").trust(read_certificate(node_plc.certificate))
    with pytest.raises(PlantUnreachableError, match="our certificate"):
        await bench.link(url, security="encrypt")


def test_browse_lists_its_variables_page_by_page(cli, url, monkeypatch):
    monkeypatch.setattr("stirloop.drivers.opcua.session._MOST_PER_REQUEST", 2)
    found = cli("browse", url, "--security", "encrypt", "--timeout", "20 s", "--json").json
    by_node = {each["node"]: each for each in found["variables"]}
    assert len(by_node) == 6
    flow = by_node["nsu=urn:pilot;s=F"]
    assert (flow["path"], flow["type"], flow["writable"]) == (["Reactor", "F"], "float32", True)
    assert by_node["nsu=urn:pilot;s=Broken"]["value"] is None


@pytest.mark.parametrize("keys", [{}, {"security": "encrypt", **LOGIN}], ids=["plain", "encrypted"])
async def test_its_client_browses_reads_writes_and_subscribes(bench, tmp_path, keys):
    theirs, ours = bench.machine("node"), bench.machine("plant")
    identity = []
    if keys:
        certificate, pem = theirs.identity().certificate, tmp_path / "node.pem"
        ours.trust(certificate)
        pem.write_bytes(certificate.public_bytes(Encoding.PEM))
        identity = [pem, theirs.key_path, application_uri(certificate)]
    tags = {"T": tag("T"), "cA": tag("cA"), "F": tag("F", type="float32")}
    failure = {"at": "0 s", "fault": {"kind": "bad", "signal": "cA"}}
    server, plant, url = await bench.serve(tags, [failure], **keys)
    with start_node("client.mjs", tmp_path / "store", ours, url, *identity) as process:
        finishing = asyncio.create_task(asyncio.to_thread(result_of, process))
        try:
            async with asyncio.timeout(120):
                while not finishing.done():
                    await server.refresh()
                    await asyncio.sleep(0.05)
        finally:
            process.kill()
    assert finishing.result() == {
        "names": ["Server", "T", "cA", "F"],
        "type": "Float",
        "T": 332,
        "cA": "BadSensorFailure",
        "writeT": "BadNotWritable",
        "writeF": "Good",
        "notified": 0.375,
    }
    assert plant.commands == {"F": 0.375}
