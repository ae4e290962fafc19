"""The certificate folder: our own certificate and key, and the peers' certificates we trust."""

import ipaddress
import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import platformdirs
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from stirloop.base.errors import InputError
from stirloop.base.files import cannot_create, cannot_read

_KEY_BITS = 2048  # the one size that every current policy and small PLC accepts
_MOST_REJECTED = 100
_LARGEST_FILE = 1 << 20


class Identity(NamedTuple):
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def subject(certificate: x509.Certificate) -> str:
    try:
        return certificate.subject.rfc4514_string()
    except ValueError:  # such as a name in Latin-1, which does no harm to a connection
        return ""


def application_uri(certificate: x509.Certificate) -> str:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (
        x509.ExtensionNotFound,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
        ValueError,
    ):
        return ""
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), "")


def defect(certificate: x509.Certificate) -> str:
    """Why nobody should accept the certificate today, in words that follow "it"."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        start = certificate.not_valid_before_utc
        return f"is not valid before {start:%Y-%m-%d %H:%M} UTC (check both clocks)"
    key = _rsa_key(certificate)
    if key is None or key.key_size < _KEY_BITS:
        return f"has no RSA key of at least {_KEY_BITS} bits"
    return ""


def parse_certificate(data: bytes) -> x509.Certificate:
    """The first certificate of PEM text or of a DER chain. Raises ValueError."""
    try:
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificate(data)
        # A certificate opens with four bytes, the last two of which give the length of the rest.
        return x509.load_der_x509_certificate(data[: 4 + int.from_bytes(data[2:4])])
    except x509.InvalidVersion as error:
        raise ValueError(str(error)) from None


def read_certificate(path: Path) -> x509.Certificate:
    try:
        return parse_certificate(_read(path))
    except InputError:
        raise
    except ValueError:
        raise InputError("is not a certificate in DER or PEM form", file=str(path)) from None


def read_identity(certificate_path: Path, key_path: Path) -> Identity:
    certificate, data = read_certificate(certificate_path), _read(key_path)
    is_pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(data, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise InputError("is not an RSA private key without a passphrase", file=str(key_path))
    if key.public_key() != _rsa_key(certificate):
        raise InputError(f"is not the key of {certificate_path}", file=str(key_path))
    if trouble := defect(certificate):
        raise InputError(f"{trouble}; replace it and its key", file=str(certificate_path))
    return Identity(certificate, key)


def _default_folder() -> Path:
    chosen = os.environ.get("STIRLOOP_PKI")
    return Path(chosen) if chosen else platformdirs.user_config_path("stirloop", False) / "pki"


@dataclass(frozen=True)
class Pki:
    """Trust is by exact certificate. The folder is read at each connection."""

    folder: Path = field(default_factory=_default_folder)

    @property
    def certificate_path(self) -> Path:
        return self.folder / "own" / "certificate.der"

    @property
    def key_path(self) -> Path:
        return self.folder / "own" / "key.pem"

    def identity(self) -> Identity:
        if not self.certificate_path.exists():
            raise InputError(
                f"needs a certificate of our own, and {self.folder} has none; "
                "run `stirloop certificate create`",
                "security",
            )
        return read_identity(self.certificate_path, self.key_path)

    def create(self, days: int, hosts: Iterable[str] = ()) -> x509.Certificate:
        for path in (self.certificate_path, self.key_path):
            if path.exists():
                raise InputError(
                    "already exists and is never overwritten; to replace the certificate, "
                    f"remove {path.parent} and have each peer trust the new one",
                    file=str(path),
                )
        certificate, key = self_signed(days, hosts)
        pem = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        _write_new(self.key_path, pem, 0o600)
        _write_new(self.certificate_path, _der(certificate))
        return certificate

    def held(self, store: str) -> dict[Path, x509.Certificate]:
        """The certificates in "own", "trusted" or "rejected". Other files are passed over."""
        found = {}
        for path in sorted((self.folder / store).glob("*")):
            with suppress(InputError):
                found[path] = read_certificate(path)
        return found

    def trusts(self, certificate: x509.Certificate) -> bool:
        """Our own counts too: a peer that can use it holds our key."""
        return any(certificate in self.held(store).values() for store in ("own", "trusted"))

    def trust(self, certificate: x509.Certificate) -> Path:
        path = self._place("trusted", certificate)
        if not path.exists():
            _write_new(path, _der(certificate))
        self._place("rejected", certificate).unlink(missing_ok=True)
        return path

    def reject(self, certificate: x509.Certificate) -> Path | None:
        """Keep a stranger's certificate, if there is room, so that the user can trust it."""
        path = self._place("rejected", certificate)
        if len(list(path.parent.glob("*"))) < _MOST_REJECTED:
            with suppress(InputError):
                _write_new(path, _der(certificate))
        return path if path.exists() else None

    def _place(self, store: str, certificate: x509.Certificate) -> Path:
        return self.folder / store / f"{fingerprint(certificate)}.der"


def self_signed(days: int, hosts: Iterable[str] = ()) -> Identity:
    """An application instance certificate (OPC UA part 6, 6.2.2), for client and server use."""
    machine = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    key = rsa.generate_private_key(65537, _KEY_BITS)
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"stirloop@{machine}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "stirloop"),
            x509.NameAttribute(NameOID.DOMAIN_COMPONENT, machine),
        ]
    )
    names = [x509.UniformResourceIdentifier(f"urn:{machine}:stirloop")]
    places = map(_host_name, dict.fromkeys([machine, "localhost", "127.0.0.1", *hosts]))
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    now, public = datetime.now(UTC), key.public_key()
    certificate = (
        x509.CertificateBuilder(name, name, public, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))  # a PLC's clock is often hours out
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName([*names, *places]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), critical=False)
        .sign(key, hashes.SHA256())
    )
    return Identity(certificate, key)


def _host_name(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host))
    if not (host.isascii() and host.replace("-", "").replace(".", "").replace("_", "").isalnum()):
        raise InputError(f"{host!r} is not a host name or an IP address")
    return x509.DNSName(host)


def _rsa_key(certificate: x509.Certificate) -> rsa.RSAPublicKey | None:
    try:
        key = certificate.public_key()
    except (UnsupportedAlgorithm, ValueError):
        return None
    return key if isinstance(key, rsa.RSAPublicKey) else None


def _der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_LARGEST_FILE)
    except (OSError, ValueError) as error:
        raise cannot_read(path, error) from None


def _write_new(path: Path, data: bytes, mode: int = 0o644) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
    except OSError as error:
        raise cannot_create(path, error) from None
