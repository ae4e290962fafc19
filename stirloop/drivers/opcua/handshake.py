"""Opening and closing a session: checking the server's certificate, and logging in."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from asyncua import ua

from stirloop.drivers.opcua import pki
from stirloop.drivers.opcua.connection import Connection
from stirloop.drivers.opcua.endpoints import NO_POLICY, POLICIES, choose, server_certificate
from stirloop.drivers.opcua.settings import OpcUaSettings, Security
from stirloop.drivers.opcua.statuses import explain, no_reply
from stirloop.drivers.transport import LinkError

_SECURE_STEP_S = 10.0  # a small PLC needs seconds for each RSA operation
_CLOSE_TIMEOUT_S = 1.0
_LOGIN_REFUSALS = (
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadIdentityTokenRejected,
    ua.StatusCodes.BadIdentityTokenInvalid,
    ua.StatusCodes.BadUserSignatureInvalid,
)


class Handshake:
    def __init__(self, link: OpcUaSettings) -> None:
        """Raises InputError if the password or one of our own certificates is missing."""
        self._link = link
        self._pki = pki.Pki()
        self._identity = None if link.security is Security.NONE else self._pki.identity()
        self._password = link.password()
        self._user = None
        if link.user_certificate and link.user_key:
            self._user = pki.read_identity(link.user_certificate, link.user_key)
        self._step_s = max(link.timeout, _SECURE_STEP_S) if self._identity else link.timeout
        self._abandoned: Connection | None = None

    async def endpoints(self) -> list[ua.EndpointDescription]:
        client = Connection(self._link, self._link.timeout)
        try:
            with _explained(self._link.timeout):
                await self._open_channel(client)
                endpoints = await client.get_endpoints() or []
                await client.close_secure_channel()
        finally:
            await client.drop()
        return [each for each in endpoints if (each.EndpointUrl or "").startswith("opc.tcp")]

    async def open(self) -> Connection:
        """A client with an activated session. Raises LinkError."""
        endpoint = choose(await self.endpoints(), self._link.security)
        client = Connection(self._link, self._step_s)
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

    async def close(self, client: Connection, gracefully: bool = True) -> None:
        """Bounded. A session that cannot be closed now is closed by the next `open`."""
        token = client.uaclient.session.authentication_token
        if _is_unique(token):
            self._abandoned = client
        try:
            if gracefully and not token.is_null():
                with suppress(Exception):  # closing must not fail; the session times out
                    await self._end_session(client)
        finally:
            await client.drop()

    async def _end_session(self, client: Connection) -> None:
        if protocol := client.uaclient.protocol:
            request = ua.CloseSessionRequest(DeleteSubscriptions=True)
            with suppress(ua.UaStatusCodeError):
                await protocol.send_request(request, min(self._link.timeout, _CLOSE_TIMEOUT_S))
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
            await client.drop()

    async def _open_channel(self, client: Connection) -> None:
        await client.exchange_hello()
        try:
            await client.open_secure_channel()
        except Exception as error:
            if client.security_policy.URI == NO_POLICY or isinstance(error, ua.UaStatusCodeError):
                raise
            # Servers refuse a stranger by silence, by closing, or with a fault asyncua cannot read.
            cause = no_reply(self._step_s) if isinstance(error, TimeoutError) else "refused"
            raise LinkError(
                f"no secure channel ({cause}); add our certificate, "
                f"{self._pki.certificate_path}, to the server's trust list"
            ) from None

    def _secure(self, client: Connection, endpoint: ua.EndpointDescription) -> None:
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
        policy = POLICIES[endpoint.SecurityPolicyUri]
        client.security_policy = policy(theirs, *self._identity, endpoint.SecurityMode)
        client.uaclient.set_security(client.security_policy)
        client.application_uri = pki.application_uri(self._identity.certificate)
        if self._user:
            client.user_certificate, client.user_private_key = self._user

    async def _log_in(self, client: Connection) -> None:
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
        is_in_clear = policy.SecurityPolicyUri == NO_POLICY and link.security is Security.SIGN
        if link.user and is_in_clear:
            raise LinkError('the server would take the password in clear; use security = "encrypt"')
        try:
            await client.activate_session(link.user, self._password, client.user_certificate)
        except ua.UaStatusCodeError as error:
            if error.code not in _LOGIN_REFUSALS:
                raise
            raise LinkError(f"the server refused {who} ({type(error).__name__})") from None


def _is_unique(token: ua.NodeId) -> bool:
    """A token that merely counts up may be another client's after the server restarts."""
    return not (isinstance(token.Identifier, int) and token.Identifier < 2**16)


@contextmanager
def _explained(timeout: float) -> Iterator[None]:
    try:
        yield
    except LinkError:
        raise
    except Exception as error:  # a strange peer can make the library raise anything
        raise LinkError(explain(error, timeout)) from None
