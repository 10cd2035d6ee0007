"""Keys and certificates. A certificate is trusted because the agreement holds it, so each is signed by its own key."""

import os
import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from opfdist.errors import InputError
from opfdist.formats.text import read_bytes

_PEM = serialization.Encoding.PEM
_LARGEST_FILE = 1 << 16
_CLOCK_SKEW = timedelta(days=1)


@dataclass(frozen=True)
class Certificate:
    path: Path
    content: x509.Certificate

    @classmethod
    def read(cls, path: Path) -> "Certificate":
        data = read_bytes(path, _LARGEST_FILE)
        try:
            content = x509.load_pem_x509_certificate(data)
            content.public_key()
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise InputError(f"{path}: this is not a certificate. `opfdist keys NAME` writes one, NAME.crt.") from None
        try:
            content.verify_directly_issued_by(content)
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            raise InputError(f"{path}: the certificate must be signed by its own key. Use `opfdist keys`.") from None
        return cls(path, content)

    @property
    def pem(self) -> bytes:
        return self.content.public_bytes(_PEM)

    @property
    def fingerprint(self) -> str:
        return self.content.fingerprint(hashes.SHA256()).hex()

    @property
    def host(self) -> str:
        """The name that TLS will look for in it. It need not be that of any computer."""
        for extension in self.content.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                for name in extension.value.get_values_for_type(x509.DNSName):
                    return name
        names = self.content.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        return str(names[0].value) if names else ""

    def lapse(self) -> str:
        """Return why it is not valid today, if so."""
        first, last, now = self.content.not_valid_before_utc, self.content.not_valid_after_utc, datetime.now(UTC)
        if now > last:
            return f"expired on {last:%Y-%m-%d}. Its owner must make new keys, and give everyone the new certificate."
        return f"is not valid until {first:%Y-%m-%d}. Check this computer's clock." if now < first else ""


class PrivateKey:
    def __init__(self, path: Path) -> None:
        self.path, data = path, read_bytes(path, _LARGEST_FILE)
        try:
            self._key = serialization.load_pem_private_key(data, password=None)
        except TypeError:
            raise InputError(f"{path}: the key has a password, which opfdist cannot ask for.") from None
        except (ValueError, UnsupportedAlgorithm):
            raise InputError(f"{path}: this is not a private key. `opfdist keys NAME` writes one, NAME.key.") from None

    @property
    def pem(self) -> bytes:
        return _private_pem(self._key)

    def fits(self, certificate: Certificate) -> bool:
        return bool(self._key.public_key() == certificate.content.public_key())


def fingerprint_of(pem: bytes) -> str:
    return x509.load_pem_x509_certificate(pem).fingerprint(hashes.SHA256()).hex()


def write_keys(name: str, folder: Path, days: float) -> tuple[Path, Certificate]:
    """Write NAME.key, which only its owner can read, and NAME.crt. Neither replaces a file."""
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise InputError(f"The name of a key must be letters, digits, _, . and -, not {name!r}.")
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    host = f"opfdist-{secrets.token_hex(8)}"  # a handshake may show it to a stranger, so it does not name the owner
    subject, until = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, host)]), now + timedelta(days=days)
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(min(now, until) - _CLOCK_SKEW)
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(host)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .sign(key, hashes.SHA256())
    )
    private, public = folder / f"{name}.key", folder / f"{name}.crt"
    for path in (private, public):
        if os.path.lexists(path):
            raise InputError(f"{path} exists already. Move it away, or choose another name.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content, mode in (
            (private, _private_pem(key), 0o600),
            (public, certificate.public_bytes(_PEM), 0o644),
        ):
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"{folder}: the keys cannot be written here ({error.strerror}).") from None
    return private, Certificate(public, certificate)


def _private_pem(key: Any) -> bytes:
    return bytes(key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
