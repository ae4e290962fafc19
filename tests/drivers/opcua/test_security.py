import asyncio
import logging

import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from structlog.testing import capture_logs

from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.drivers.interface import Demand, Outcome
from stirloop.drivers.opcua.pki import fingerprint, self_signed
from tests.drivers.opcua.peers import Plc, until

PASSWORD = "corr\u00e9ct horse"
LOGIN = {"user": "operator", "password_env": "PLC_PASSWORD"}


@pytest.fixture(autouse=True)
def _password(monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)


def refusals(logs):
    return [line["reason"] for line in logs if line["event"] == "OPC UA client refused"]


async def secure_plc(bench, identity, policy="Basic256Sha256_SignAndEncrypt"):
    plc = Plc()
    plc.certificate, plc.private_key = identity
    await bench.plc(plc, policies=[ua.SecurityPolicyType[policy]])
    await plc.add("T", 330.0)
    return plc


async def test_each_side_refuses_the_other_until_told_to_trust_it(bench):
    plant = bench.machine("plant")
    served = await bench.serve(security="encrypt")
    control = bench.machine("control")
    theirs = plant.identity().certificate
    with pytest.raises(PlantUnreachableError, match=f"not trusted.*{fingerprint(theirs)}"):
        await bench.link(served.url, security="encrypt")

    control.trust(theirs)
    with capture_logs() as logs:
        for _ in range(2):
            with pytest.raises(PlantUnreachableError, match="does not accept our certificate"):
                await bench.link(served.url, security="encrypt")
    ((path, rejected),) = plant.held("rejected").items()
    (reason,) = refusals(logs)
    assert f"is not trusted; check it with `stirloop certificate trust {path}`" in reason

    plant.trust(rejected)
    link = await bench.link(served.url, security="encrypt")
    assert (await link.read(("T",), 0))[0].value == 332
    assert not plant.held("rejected")


@pytest.mark.parametrize("security", ["sign", "encrypt"])
async def test_a_password_is_never_on_the_wire_or_in_a_log(bench, caplog, security):
    caplog.set_level(logging.DEBUG)
    bench.machine("both")
    with capture_logs() as logs:
        served = await bench.serve(security=security, **LOGIN)
        network = await bench.network(served.url)
        link = await bench.link(network.url, security=security, **LOGIN)
        assert (await link.write([Demand("F", 0.3)], 0, False))[0].outcome is Outcome.APPLIED
    assert (b"urn:pilot" in network.traffic) == (security == "sign")
    assert b"horse" not in network.traffic
    assert "horse" not in caplog.text + str(logs)


async def test_a_wrong_login_is_named_on_both_sides(bench, monkeypatch):
    bench.machine("both")
    served = await bench.serve(security="encrypt", **LOGIN)
    monkeypatch.setenv("WRONG", "battery staple")
    for login, on_client, on_server in [
        ({**LOGIN, "password_env": "WRONG"}, "password of user 'operator'", "wrong password"),
        ({**LOGIN, "user": "admin"}, "password of user 'admin'", "unknown user name"),
        ({}, "refused anonymous clients", "takes a name and password"),
    ]:
        with capture_logs() as logs, pytest.raises(PlantUnreachableError, match=on_client) as error:
            await bench.link(served.url, security="encrypt", **login)
        assert on_server in refusals(logs)[0]
        assert "staple" not in str(logs) + str(error.value)


async def test_login_by_certificate_takes_that_certificate_alone(bench):
    operator, visitor = (
        {"user_certificate": pki.certificate_path, "user_key": pki.key_path}
        for pki in map(bench.machine, ("operator", "visitor"))
    )
    bench.machine("both")
    served = await bench.serve(security="encrypt", **operator)
    link = await bench.link(served.url, security="encrypt", **operator)
    assert (await link.read(("T",), 0))[0].value == 332
    with pytest.raises(PlantUnreachableError, match="refused the user certificate"):
        await bench.link(served.url, security="encrypt", **visitor)
    with pytest.raises(PlantUnreachableError, match="offers no login by name"):
        await bench.link(served.url, security="encrypt", **LOGIN)
    with pytest.raises(InputError, match="is not the key of"):
        await bench.link(
            served.url, security="sign", **operator | {"user_key": visitor["user_key"]}
        )


async def test_a_secured_server_has_no_weaker_way_in(bench):
    pki = bench.machine("both")
    served = await bench.serve(security="encrypt")
    for weaker in ("none", "sign"):
        with pytest.raises(
            PlantUnreachableError, match=f'offer security = "{weaker}"; use "encrypt"'
        ):
            await bench.link(served.url, security=weaker)
    # The library's client does not look at what is offered before it tries.
    with pytest.raises(ua.uaerrors.BadSecurityModeRejected):
        await Client(served.url, timeout=20).connect()
    signing = Client(served.url, timeout=20)
    certificate, key = pki.certificate_path, pki.key_path
    await signing.set_security(
        SecurityPolicyBasic256Sha256,
        certificate,
        key,
        None,
        certificate,
        ua.MessageSecurityMode.Sign,
    )
    with pytest.raises(ua.uaerrors.BadSecurityChecksFailed):
        await signing.connect()


async def test_the_client_never_falls_back_to_less_security(bench, plc):
    ours = bench.machine("control")
    with pytest.raises(PlantUnreachableError, match='does not offer security = "encrypt"'):
        await bench.link(plc.url, security="encrypt", **LOGIN)
    outdated = await secure_plc(bench, ours.identity(), "Basic128Rsa15_SignAndEncrypt")
    with pytest.raises(PlantUnreachableError, match="enable Basic256Sha256"):
        await bench.link(outdated.url, security="encrypt")


async def test_a_password_is_withheld_from_a_server_that_wants_it_in_clear(bench):
    plc = await secure_plc(bench, bench.machine("both").identity(), "Basic256Sha256_Sign")
    for token in plc.endpoints[0].UserIdentityTokens:
        token.SecurityPolicyUri = "http://opcfoundation.org/UA/SecurityPolicy#None"
    network = await bench.network(plc.url)
    with pytest.raises(PlantUnreachableError, match="would take the password in clear"):
        await bench.link(network.url, security="sign", **LOGIN)
    assert b"horse" not in network.traffic


async def test_an_expired_certificate_is_refused_on_both_sides_though_trusted(bench):
    pki, expired = bench.machine("both"), self_signed(days=-1)
    pki.trust(expired.certificate)
    plc = await secure_plc(bench, expired)
    with pytest.raises(PlantUnreachableError, match="the server's certificate expired on"):
        await bench.link(plc.url, security="encrypt")

    served = await bench.serve(security="encrypt")
    client = Client(served.url, timeout=20)
    client.security_policy = SecurityPolicyBasic256Sha256(
        pki.identity().certificate, *expired, ua.MessageSecurityMode.SignAndEncrypt
    )
    client.uaclient.set_security(client.security_policy)
    with capture_logs() as logs, pytest.raises(ua.uaerrors.BadCertificateTimeInvalid):
        await client.connect()
    assert "expired on" in refusals(logs)[0]


async def test_a_server_replaced_during_a_run_is_not_trusted(bench):
    plc = await secure_plc(bench, bench.machine("control").identity())
    link = await bench.link(plc.url, security="encrypt")
    stranger = Plc()
    stranger.certificate, stranger.private_key = self_signed(days=1)
    await plc.halt()
    policy = ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt
    await bench.plc(stranger, port=plc.port, policies=[policy])
    await link.read(("T",), 0)
    await until(lambda: "not trusted" in link.trouble)


async def test_the_channel_is_renewed_without_a_gap(bench, monkeypatch):
    monkeypatch.setattr("stirloop.drivers.opcua.connection._CHANNEL_LIFE_S", 1.5)
    plc = await secure_plc(bench, bench.machine("both").identity())
    link = await bench.link(plc.url, security="encrypt")
    channel = link._transport._session.client.uaclient.protocol._connection
    first = channel.security_token.TokenId
    async with asyncio.timeout(30):
        while channel.security_token.TokenId < first + 2:
            assert (await link.read(("T",), 0))[0].value == 330


async def test_what_is_missing_on_our_side_is_bad_input(bench, monkeypatch):
    bench.machine("bare", create=False)
    with pytest.raises(InputError, match=r"security: .*stirloop certificate create"):
        await bench.serve(security="encrypt")
    bench.machine("bare")
    monkeypatch.delenv("PLC_PASSWORD")
    with pytest.raises(InputError, match=r"password_env: .*empty or not set"):
        await bench.serve(security="encrypt", **LOGIN)
