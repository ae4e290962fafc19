"""Opening a session: choosing an endpoint, checking the server's certificate, logging in."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from stirloop.drivers.opcua import pki
from stirloop.drivers.opcua.settings import OpcUaLink, Security
from stirloop.drivers.opcua.statuses import explain, no_reply
from stirloop.drivers.transport import LinkError

MODES = {
    Security.NONE: ua.MessageSecurityMode.None_,
    Security.SIGN: ua.MessageSecurityMode.Sign,
    Security.ENCRYPT: ua.MessageSecurityMode.SignAndEncrypt,
}
# Strongest first. The two policies that rest on SHA-1 are left out.
POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyBasic256Sha256,
)
_NO_POLICY = security_policies.SecurityPolicyNone.URI
_SECURE_STEP_S = 10.0  # a small PLC needs seconds for each RSA operation
_SHORTEST_SESSION_S = 10.0
_LONGEST_GOODBYE_S = 1.0
_LOGIN_REFUSALS = (
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadIdentityTokenRejected,
    ua.StatusCodes.BadIdentityTokenInvalid,
    ua.StatusCodes.BadUserSignatureInvalid,
)


class Handshake:
    """Takes the steps of `Client.connect` itself, so that none of the library's own tasks run."""

    def __init__(self, link: OpcUaLink) -> None:
        """Raises InputError if the password or one of our own certificates is missing."""
        self._link = link
        self._pki = pki.Pki()
        self._identity = None if link.security is Security.NONE else self._pki.identity()
        self._password = link.password()
        self._user = None
        if link.user_certificate and link.user_key:
            self._user = pki.read_identity(link.user_certificate, link.user_key)
        self._step_s = max(link.timeout, _SECURE_STEP_S) if self._identity else link.timeout
        self._abandoned: Client | None = None

    async def endpoints(self) -> list[ua.EndpointDescription]:
        client = self._new_client(self._link.timeout)
        try:
            with _explained(self._link.timeout):
                await self._open_channel(client)
                endpoints = await client.get_endpoints() or []
                await client.close_secure_channel()
        finally:
            await _drop(client)
        return [each for each in endpoints if (each.EndpointUrl or "").startswith("opc.tcp")]

    async def open(self) -> Client:
        """A client with an activated session. Raises LinkError."""
        endpoint = self._choose(await self.endpoints())
        client = self._new_client(self._step_s)
        with _explained(self._step_s):
            self._secure(client, endpoint)
            await self._free_abandoned_session()
            try:
                await self._open_channel(client)
                await client.create_session()
                await self._log_in(client)
            except BaseException:
                await self.close(client)
                raise
        return client

    async def close(self, client: Client, politely: bool = True) -> None:
        """Bounded. A session that cannot be closed now is closed by the next `open`."""
        token = client.uaclient.session.authentication_token
        if _is_unique(token):
            self._abandoned = client
        try:
            if politely and not token.is_null():
                with suppress(Exception):  # closing must not fail; the session times out
                    await self._end_session(client)
        finally:
            await _drop(client)

    async def _end_session(self, client: Client) -> None:
        if protocol := client.uaclient.protocol:
            goodbye = ua.CloseSessionRequest(DeleteSubscriptions=True)
            with suppress(ua.UaStatusCodeError):
                await protocol.send_request(goodbye, min(self._link.timeout, _LONGEST_GOODBYE_S))
            self._abandoned = None
            await client.close_secure_channel()

    async def _free_abandoned_session(self) -> None:
        """A PLC has few sessions, and keeps that of a broken connection until it times out."""
        client, self._abandoned = self._abandoned, None
        if client is None:
            return
        try:
            await self._open_channel(client)
            client.uaclient.session.rebind_authentication_token()
            await self._log_in(client)
            await self._end_session(client)
        except Exception:
            pass  # the server has restarted, or will time the session out
        finally:
            await _drop(client)

    def _new_client(self, timeout: float) -> Client:
        client = Client(self._link.url, timeout)
        client.name = client.description = "stirloop"
        client.product_uri = client.application_uri = "urn:stirloop"
        client.session_timeout = round(1000 * max(_SHORTEST_SESSION_S, 4 * self._link.timeout))
        client.uaclient.pre_request_hook = None
        return client

    async def _open_channel(self, client: Client) -> None:
        with _keeping_cancellation():
            await client.uaclient.connect_socket(*self._link.host_and_port)
        await client.send_hello()
        try:
            await client.open_secure_channel()
        except Exception as error:
            if client.security_policy.URI == _NO_POLICY or isinstance(error, ua.UaStatusCodeError):
                raise
            # Servers refuse a stranger by silence, by closing, or with a fault asyncua cannot read.
            cause = no_reply(self._step_s) if isinstance(error, TimeoutError) else "refused"
            raise LinkError(
                f"no secure channel ({cause}); add our certificate, "
                f"{self._pki.certificate_path}, to the server's trust list"
            ) from None

    def _choose(self, endpoints: list[ua.EndpointDescription]) -> ua.EndpointDescription:
        offered: dict[Security, ua.EndpointDescription] = {}
        for uri in (*(policy.URI for policy in POLICIES), _NO_POLICY):
            for security, mode in MODES.items():
                for endpoint in endpoints:
                    is_match = (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (uri, mode)
                    if is_match and (uri == _NO_POLICY) == (security is Security.NONE):
                        offered.setdefault(security, endpoint)
        if self._link.security in offered:
            return offered[self._link.security]
        choices = " or ".join(f'"{security}"' for security in offered)
        advice = f"use {choices}" if offered else "enable Basic256Sha256 or a newer policy on it"
        raise LinkError(f'the server does not offer security = "{self._link.security}"; {advice}')

    def _secure(self, client: Client, endpoint: ua.EndpointDescription) -> None:
        if self._identity is None:
            return
        theirs = server_certificate([endpoint])
        if trouble := pki.defect(theirs):
            raise LinkError(f"the server's certificate {trouble}")
        if not self._pki.trusts(theirs):
            raise LinkError(
                f"the server's certificate is not trusted (SHA-256 {pki.fingerprint(theirs)}); "
                f"check it with `stirloop certificate trust {self._link.url}`"
            )
        # The channel is keyed to this certificate, so only its owner can answer.
        policy = next(each for each in POLICIES if endpoint.SecurityPolicyUri == each.URI)
        client.security_policy = policy(theirs, *self._identity, endpoint.SecurityMode)
        client.uaclient.set_security(client.security_policy)
        client.application_uri = pki.application_uri(self._identity.certificate)
        if self._user:
            client.user_certificate, client.user_private_key = self._user

    async def _log_in(self, client: Client) -> None:
        link = self._link
        if link.user:
            kind, who = ua.UserTokenType.UserName, f"the name or password of user {link.user!r}"
        elif self._user:
            kind, who = ua.UserTokenType.Certificate, "the user certificate"
        else:
            kind, who = ua.UserTokenType.Anonymous, "anonymous clients; give it a login"
        policy = client.server_policy(kind)
        if policy.PolicyId is None and kind is not ua.UserTokenType.Anonymous:
            raise LinkError(
                f"the server offers no login by {'name' if link.user else 'certificate'}"
            )
        is_in_clear = policy.SecurityPolicyUri == _NO_POLICY and link.security is Security.SIGN
        if link.user and is_in_clear:
            raise LinkError('the server would take the password in clear; use security = "encrypt"')
        try:
            await client.activate_session(link.user, self._password, client.user_certificate)
        except ua.UaStatusCodeError as error:
            if error.code not in _LOGIN_REFUSALS:
                raise
            raise LinkError(f"the server refused {who} ({type(error).__name__})") from None


def server_certificate(endpoints: list[ua.EndpointDescription]) -> x509.Certificate:
    """That of the most secure endpoint."""
    for endpoint in sorted(endpoints, key=lambda each: -each.SecurityLevel):
        with suppress(ValueError):
            return pki.parse_certificate(endpoint.ServerCertificate or b"")
    raise LinkError("the server shows no readable certificate")


def _is_unique(token: ua.NodeId) -> bool:
    """A token that merely counts up may be another client's after the server restarts."""
    return not (isinstance(token.Identifier, int) and token.Identifier < 2**16)


async def _drop(client: Client) -> None:
    """Discard what is not sent yet too, so that no old write reaches the plant later."""
    protocol = client.uaclient.protocol
    if protocol and protocol.transport:
        protocol.transport.abort()
        await asyncio.sleep(0)  # the socket closes in the loop's next round


@contextmanager
def _keeping_cancellation() -> Iterator[None]:
    """Python 3.11's `wait_for` swallows a cancellation that comes just as its wait ends."""
    task = asyncio.current_task()
    before = task.cancelling() if task else 0
    try:
        yield
    finally:
        if task and task.cancelling() > before:
            raise asyncio.CancelledError


@contextmanager
def _explained(timeout: float) -> Iterator[None]:
    try:
        yield
    except LinkError:
        raise
    except Exception as error:  # a strange peer can make the library raise anything
        raise LinkError(explain(error, timeout)) from None
