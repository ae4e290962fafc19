import io
import os
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
from asyncua import ua
from cryptography.hazmat.primitives.serialization import Encoding

from stirloop.drivers.opcua.pki import fingerprint, self_signed
from tests.drivers.opcua.peers import Plc, free_port


async def test_what_browse_prints_works_as_a_link(bench, plc, command):
    odd = 'a "b";\\\n[c]\x1b'
    await plc.add(odd, 2, "Int16", uri="urn:x;y")
    await plc.add("Name", "text", "String")
    folder = await plc.library.nodes.objects.add_folder(2, "Jacket")
    await folder.add_variable("ns=2;i=77", "2:T", 290.0)
    await folder.add_reference(folder, "i=47", bidirectional=False)  # a loop
    result = await command("browse", plc.url)
    assert result.status == 0
    assert "\x1b" not in result.out
    assert "# Name: the node holds a String" in result.out
    table = tomllib.loads(result.out)["links"]["plc"]
    link = await bench.link(**table, inputs=())
    readings = await link.read(tuple(table["tags"]), 0)
    assert sorted(each.value for each in readings) == [0.2, 2, 290, 330]
    assert not plc.writes

    part = await command("browse", plc.url, "--json", "--under", folder.nodeid.to_string())
    assert part.json["variables"] == [
        {
            "path": ["T"],
            "node": "nsu=urn:pilot;i=77",
            "type": "float64",
            "writable": False,
            "value": 290,
            "quality": "good",
            "reason": "",
        }
    ]
    assert (await command("browse", plc.url, "--under", "ns=2;s=Nowhere")).status == 2


async def test_browse_says_when_it_stops_early(plc, command, monkeypatch):
    monkeypatch.setattr("stirloop.base.capacity.TAGS", 1)
    result = await command("browse", plc.url, "--json")
    assert (result.json["complete"], len(result.json["variables"])) == (False, 1)
    assert "--under" in result.err


def test_browse_tells_bad_input_from_an_unreachable_server(cli):
    url = f"opc.tcp://127.0.0.1:{free_port()}"
    assert cli("browse", url)[::2] == (3, f"error: {url}: connection refused\n")
    for arguments, message in [
        (["127.0.0.1"], "URL: should be opc.tcp://"),
        ([url, "--timeout", "3"], "--timeout: "),
        ([url, "--security", "high"], "--security: "),
        ([url, "--under", "T"], "--under: "),
    ]:
        result = cli("browse", *arguments)
        assert (result.status, message in result.err) == (2, True), result


async def test_create_trust_and_browse_a_secured_server(bench, command, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "correct horse")
    plant = bench.machine("plant")
    served = await bench.serve(security="encrypt", user="operator", password_env="PLC_PASSWORD")
    browse = ["browse", served.url, "--security", "encrypt", "--user", "operator"]
    browse += ["--password-env", "PLC_PASSWORD"]
    control = bench.machine("control", create=False)
    assert "certificate create" in (await command(*browse)).err
    created = await command("certificate", "create", "--json")
    assert "not trusted" in (await command(*browse)).err

    for answer, status in (("", 2), ("n\n", 1), ("y\n", 0)):
        assert not control.held("trusted")
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        asked = await command("certificate", "trust", served.url)
        assert asked.status == status
        assert fingerprint(plant.identity().certificate) in asked.err
    listed = (await command("certificate", "list", "--json")).json["certificates"]
    assert [each["kind"] for each in listed] == ["own", "trusted"]

    bench.machine("plant")
    trust = ["certificate", "trust", created.json["file"], "--fingerprint"]
    for wrong in ("", "00" * 32, created.json["sha256"][:8]):
        assert (await command(*trust, wrong)).status == 2
    assert not plant.held("trusted")
    assert (await command(*trust, bytes.fromhex(created.json["sha1"]).hex(":").upper())).status == 0

    bench.machine("control")
    result = await command(*browse)
    assert 'T = { node = "nsu=urn:pilot;s=T" }  # T: 332\n' in result.out
    assert "horse" not in result.out


async def test_create_keeps_the_key_private_and_never_overwrites(bench, command):
    pki = bench.machine("control", create=False)
    assert (await command("certificate", "create", "--host", "not a name")).status == 2
    assert (await command("certificate", "create", "--host", "192.0.2.7")).status == 0
    key = pki.key_path.read_bytes()
    assert os.name == "nt" or pki.key_path.stat().st_mode & 0o077 == 0
    again = await command("certificate", "create")
    assert (again.status, pki.key_path.read_bytes()) == (2, key)
    assert "never overwritten" in again.err


@pytest.mark.parametrize("kind", ["missing", "text", "expired"])
async def test_trust_refuses_what_could_not_work(bench, command, tmp_path, kind):
    path = tmp_path / "peer.der"
    if kind == "text":
        path.write_text("hello")
    elif kind == "expired":
        path = bench.machine("other").trust(self_signed(days=-1).certificate)
    pki = bench.machine("control", create=False)
    result = await command("certificate", "trust", path)
    assert (result.status, str(path) in result.err, pki.held("trusted")) == (2, True, {})


async def test_trust_takes_the_certificate_that_a_link_would_meet(bench, command):
    plc = Plc()
    plc.certificate, plc.private_key = self_signed(days=1)
    await bench.plc(plc, policies=[ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    elliptic = replace(
        plc.endpoints[0],
        SecurityPolicyUri="http://opcfoundation.org/UA/SecurityPolicy#ECC_nistP256",
        SecurityLevel=255,
        ServerCertificate=self_signed(days=1).certificate.public_bytes(Encoding.DER),
    )
    plc.endpoints.insert(0, elliptic)
    bench.machine("control", create=False)
    wanted = fingerprint(plc.certificate)
    assert (await command("certificate", "trust", plc.url, "--fingerprint", wanted)).status == 0


async def test_a_certificate_that_bends_the_rules_gives_no_traceback(bench, command):
    sound = self_signed(days=1).certificate.public_bytes(Encoding.DER)
    pki = bench.machine("plant", create=False)
    (pki.folder / "rejected").mkdir(parents=True)
    for name, before, after in [
        ("version", "a003020102", "a003020105"),
        ("unknown key", "2a864886f70d010101", "2a864886f70d010163"),
        ("Latin-1 subject", "0c08" + b"stirloop".hex(), "1408" + b"stirl\xf6op".hex()),
        ("extension twice", "0603551d25", "0603551d0f"),
        ("X.400 name", "8209" + b"localhost".hex(), "a3090407" + b"machine".hex()),
    ]:
        odd = sound.replace(bytes.fromhex(before), bytes.fromhex(after))
        assert odd != sound
        (pki.folder / "rejected" / name).write_bytes(odd)
    listed = (await command("certificate", "list", "--json")).json["certificates"]
    problems = {Path(each["file"]).name: each["problem"] for each in listed}
    assert "no RSA key" in problems.pop("unknown key")
    assert problems == dict.fromkeys(("Latin-1 subject", "extension twice", "X.400 name"), "")
