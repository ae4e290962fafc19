"""The security that we speak, and choosing among the endpoints that a server offers."""

from contextlib import suppress

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509

from stirloop.drivers.opcua import pki
from stirloop.drivers.opcua.settings import Security
from stirloop.drivers.transport import LinkError

MODES = {
    Security.NONE: ua.MessageSecurityMode.None_,
    Security.SIGN: ua.MessageSecurityMode.Sign,
    Security.ENCRYPT: ua.MessageSecurityMode.SignAndEncrypt,
}
POLICIES = {
    policy.URI: policy
    for policy in (
        security_policies.SecurityPolicyAes256Sha256RsaPss,
        security_policies.SecurityPolicyAes128Sha256RsaOaep,
        security_policies.SecurityPolicyBasic256Sha256,
        security_policies.SecurityPolicyNone,
    )
}
"""Strongest first. The two policies that rest on SHA-1 are left out."""
NO_POLICY = security_policies.SecurityPolicyNone.URI


def choose(endpoints: list[ua.EndpointDescription], wanted: Security) -> ua.EndpointDescription:
    offered = _strongest(endpoints)
    if wanted in offered:
        return offered[wanted]
    choices = " or ".join(f'"{security}"' for security in offered)
    advice = f"use {choices}" if offered else "enable Basic256Sha256 or a newer policy on it"
    raise LinkError(f'the server does not offer security = "{wanted}"; {advice}')


def server_certificate(endpoints: list[ua.EndpointDescription]) -> x509.Certificate:
    """A server may have one for each policy. This is the one that a secured link would meet."""
    offered = _strongest(endpoints)
    secured = [offered[each] for each in (Security.ENCRYPT, Security.SIGN) if each in offered]
    for endpoint in secured or endpoints:
        with suppress(ValueError):
            return pki.parse_certificate(endpoint.ServerCertificate or b"")
    raise LinkError("the server shows no readable certificate")


def _strongest(endpoints: list[ua.EndpointDescription]) -> dict[Security, ua.EndpointDescription]:
    offered: dict[Security, ua.EndpointDescription] = {}
    for uri in POLICIES:
        for security, mode in MODES.items():
            for endpoint in endpoints:
                is_match = (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (uri, mode)
                if is_match and (uri == NO_POLICY) == (security is Security.NONE):
                    offered.setdefault(security, endpoint)
    return offered
