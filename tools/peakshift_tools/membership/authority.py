"""A community's certificate authority, in memory. `peakshift_tools.membership.register` keeps one on disk."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from peakshift.files import write_output
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.tls import TlsFiles, member_uri

AUTHORITY_DAYS = 30 * 365
MEMBER_DAYS = 2 * 365
BACKDATING = timedelta(days=366)
"""A Raspberry Pi has no clock battery: until it reaches a time server it lives on the day it last ran."""

PEM = serialization.Encoding.PEM
SECRET = 0o600
PUBLIC = 0o644


@dataclass(frozen=True)
class Authority:
    """The key and certificate that sign a community's certificates, revocation list and updates.

    It keeps no record of what it has signed; `Register` does.
    """

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, name: str = "Peakshift community") -> "Authority":
        key = new_key()
        now = datetime.now(UTC)
        # The random part keeps two communities of one name apart, so each calls the other unknown.
        subject = _name(name, f"authority {secrets.token_hex(8)}")
        certificate = (
            _builder(subject, subject, key.public_key(), now - BACKDATING, now + timedelta(AUTHORITY_DAYS))
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(authority=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(key, certificate)

    def certify(
        self, member: str, public_key: ec.EllipticCurvePublicKey, days: float = MEMBER_DAYS
    ) -> x509.Certificate:
        """A certificate for a home or `COORDINATOR`. Negative `days` make one that has already expired."""
        subject = _name("coordinator", "coordinator") if member == COORDINATOR else _name(member, "home")
        return self._certify(subject, member_uri(member), public_key, days)

    def certify_client(self, public_key: ec.EllipticCurvePublicKey) -> x509.Certificate:
        """For handing over an update. It names no member, so it opens no link, and it lasts a day."""
        return self._certify(_name("organiser", "organiser"), "peakshift:organiser", public_key, 1)

    def sign(self, message: bytes) -> bytes:
        return self.key.sign(message, ec.ECDSA(hashes.SHA256()))

    def _certify(
        self, subject: x509.Name, uri: str, public_key: ec.EllipticCurvePublicKey, days: float
    ) -> x509.Certificate:
        now = datetime.now(UTC)
        expires = min(now + timedelta(days), self.certificate.not_valid_after_utc)
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        holder = x509.UniformResourceIdentifier(uri)
        return (
            _builder(subject, self.certificate.subject, public_key, min(now, expires) - BACKDATING, expires)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.SubjectAlternativeName([holder]), critical=False)
            .add_extension(self._key_identifier(), critical=False)
            .sign(self.key, hashes.SHA256())
        )

    def revocation_list(self, revoked: Mapping[int, datetime] | None = None) -> bytes:
        """`revoked.pem`, from serial numbers and when each was revoked.

        It is valid for as long as the authority. OpenSSL refuses every peer once a list is out of date, so
        a short life would stop the street whenever its organiser went on holiday.
        """
        entries = [
            x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(moment).build()
            for serial, moment in (revoked or {}).items()
        ]
        return (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(self.certificate.subject)
            .last_update(self.certificate.not_valid_before_utc)
            .next_update(self.certificate.not_valid_after_utc)
            .add_extension(self._key_identifier(), critical=False)
            .add_extension(x509.CRLNumber(len(entries)), critical=False)
            .sign(self.key, hashes.SHA256())
            .public_bytes(PEM)
        )

    def equip(self, member: str, folder: Path, days: float = MEMBER_DAYS) -> TlsFiles:
        """Write a new member's four files, for a community that lasts one run. Nothing is registered."""
        key = new_key()
        files = TlsFiles.in_folder(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_output(files.key, key_pem(key), SECRET)
        write_output(
            files.certificate, self.certify(member, key.public_key(), days).public_bytes(PEM), PUBLIC
        )
        write_output(files.authority, self.certificate.public_bytes(PEM), PUBLIC)
        write_output(files.revoked, self.revocation_list(), PUBLIC)
        return files

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _name(common: str, unit: str) -> x509.Name:
    """For people to read. A common name holds 64 bytes, too few for some ids, so peers never use it."""
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, unit),
            x509.NameAttribute(NameOID.COMMON_NAME, common.encode()[:64].decode(errors="ignore")),
        ]
    )


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey, start: datetime, end: datetime
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(end)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _key_usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
