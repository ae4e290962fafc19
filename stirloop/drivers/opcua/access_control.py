"""Whom the server lets in. asyncua by itself trusts every certificate and checks no password."""

# mypy: allow-subclassing-any

import hmac
from datetime import UTC, datetime

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from stirloop.base.logs import log
from stirloop.drivers.opcua import pki
from stirloop.drivers.opcua.endpoints import MODES
from stirloop.drivers.opcua.settings import OpcUaSettings, Security


class AccessControl(UserManager):
    """The link's own security and login are the only ones that the server accepts."""

    def __init__(self, link: OpcUaSettings) -> None:
        self.mode = MODES[link.security]
        self._link = link
        self._pki = pki.Pki()
        self.identity = None if link.security is Security.NONE else self._pki.identity()
        self._password = link.password()
        self._user_certificate = None
        self.token: type = ua.UserNameIdentityToken if link.user else ua.AnonymousIdentityToken
        if link.user_certificate:
            self._user_certificate = pki.read_certificate(link.user_certificate)
            self.token = ua.X509IdentityToken
        self._last_refusal = ""

    def check_certificate(self, data: bytes) -> None:
        certificate = pki.parse_certificate(data)
        name = f"its certificate (SHA-256 {pki.fingerprint(certificate)})"
        if trouble := pki.defect(certificate):
            code = ua.StatusCodes.BadCertificateTimeInvalid
            if (
                certificate.not_valid_before_utc
                < datetime.now(UTC)
                < certificate.not_valid_after_utc
            ):
                code = ua.StatusCodes.BadCertificatePolicyCheckFailed
            raise self.refusal(f"{name} {trouble}", code)
        if not self._pki.trusts(certificate):
            kept = self._pki.reject(certificate)
            advice = f"; check it with `stirloop certificate trust {kept}`" if kept else ""
            code = ua.StatusCodes.BadCertificateUntrusted
            raise self.refusal(f"{name} is not trusted{advice}", code)

    def check_mode(self, mode: ua.MessageSecurityMode | None) -> None:
        if mode != self.mode:
            cause = f'it does not use security = "{self._link.security}"'
            raise self.refusal(cause, ua.StatusCodes.BadSecurityModeRejected)

    def check_token(self, token: object) -> None:
        if isinstance(token, ua.ExtensionObject):  # an empty token means anonymous
            token = ua.AnonymousIdentityToken()
        if not isinstance(token, self.token):
            wanted = "a user certificate" if self._user_certificate else "no login"
            cause = f"this server takes {'a name and password' if self._link.user else wanted}"
            raise self.refusal(cause, ua.StatusCodes.BadIdentityTokenRejected)

    def get_user(
        self,
        iserver: object,
        username: str | None = None,
        password: str | None = None,
        certificate: bytes | None = None,
    ) -> User:
        """The library has checked by now that a certificate's sender holds its key."""
        denied = ua.StatusCodes.BadUserAccessDenied
        if self._link.user:
            # A wrong name is not logged: it is often a password typed in the wrong field.
            if username != self._link.user:
                raise self.refusal("unknown user name", denied)
            if not hmac.compare_digest((password or "").encode(), self._password.encode()):
                raise self.refusal(f"wrong password for user {username!r}", denied)
        elif self._user_certificate:
            if pki.parse_certificate(certificate or b"") != self._user_certificate:
                raise self.refusal("its user certificate is not the link's", denied)
            if trouble := pki.defect(self._user_certificate):
                raise self.refusal(f"its user certificate {trouble}", denied)
        self._last_refusal = ""
        return User(UserRole.User, username)

    def refusal(self, cause: str, code: int) -> ServiceError:
        if cause != self._last_refusal:  # a refused client tries again every few seconds
            log.warning("OPC UA client refused", reason=cause)
        self._last_refusal = cause
        return ServiceError(code)
