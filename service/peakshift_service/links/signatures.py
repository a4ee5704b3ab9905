"""All that a service asks of X.509: signatures (ECDSA with SHA-256), revocation lists and expiry.

That half of `cryptography` would add a quarter to a service's memory for good, and is needed for a moment
now and then. So `in_child` runs this file as a script, which is why it imports nothing of Peakshift.
"""

import marshal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, TypeVarTuple, cast

_LABEL = b"Peakshift masking key 1\0"
_TIMEOUT_S = 60.0

_Arguments = TypeVarTuple("_Arguments")
_Answer = TypeVar("_Answer")

Signer = tuple[list[str], int, float, float]
"""A certificate's URIs, its serial, and the Unix times between which it is valid."""


def sign(certificate_pem: bytes, key_pem: bytes, masking_key: bytes) -> tuple[bytes, bytes]:
    """The certificate in DER, and the signature. Both are empty if the key is not of the authority's kind."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = serialization.load_pem_private_key(key_pem, None)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        return b"", b""
    der = x509.load_pem_x509_certificate(certificate_pem).public_bytes(serialization.Encoding.DER)
    return der, key.sign(_LABEL + masking_key, ec.ECDSA(hashes.SHA256()))


def signers(authority_pem: bytes, claims: list[tuple[bytes, bytes, bytes]]) -> list[Signer | None]:
    """For each certificate, masking key and signature: who signed, or None if any of them is false."""
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

    authority = x509.load_pem_x509_certificate(authority_pem)
    faults = (InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion, x509.ExtensionNotFound)

    def signer(der: bytes, masking_key: bytes, signature: bytes) -> Signer | None:
        try:
            certificate = x509.load_der_x509_certificate(der)
            certificate.verify_directly_issued_by(authority)
            _verify(certificate.public_key(), _LABEL + masking_key, signature)
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        except (*faults, ValueError, TypeError, KeyError):
            return None
        return (
            names.get_values_for_type(x509.UniformResourceIdentifier),
            certificate.serial_number,
            certificate.not_valid_before_utc.timestamp(),
            certificate.not_valid_after_utc.timestamp(),
        )

    return [signer(*claim) for claim in claims]


def is_genuine(authority_pem: bytes, message: bytes, signature: bytes) -> bool:
    from cryptography import x509
    from cryptography.exceptions import InvalidSignature

    try:
        _verify(x509.load_pem_x509_certificate(authority_pem).public_key(), message, signature)
    except (InvalidSignature, ValueError):
        return False
    return True


def revoked_serials(list_pem: bytes) -> frozenset[int] | None:
    """None if it is no revocation list. OpenSSL checks its signature."""
    from cryptography import x509

    try:
        return frozenset(entry.serial_number for entry in x509.load_pem_x509_crl(list_pem))
    except (ValueError, x509.InvalidVersion):
        return None


def expiry_s(chain_pem: bytes) -> float | None:
    """When the first of these certificates to expire does so, in Unix time. None if there are none."""
    from cryptography import x509

    try:
        return min(
            each.not_valid_after_utc for each in x509.load_pem_x509_certificates(chain_pem)
        ).timestamp()
    except (ValueError, x509.InvalidVersion):
        return None


def _verify(key: object, message: bytes, signature: bytes) -> None:
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec

    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise ValueError("the key is not of the authority's kind")
    key.verify(signature, message, ec.ECDSA(hashes.SHA256()))


def in_child(job: Callable[[*_Arguments], _Answer], *arguments: *_Arguments) -> _Answer:
    """The answer from a process of its own, or from this one if that gives none or would save nothing."""
    if "cryptography.x509" not in sys.modules:
        question = marshal.dumps(cast(tuple[bytes], (job.__name__, *arguments)))
        command = [sys.executable, "-P", __file__]
        with suppress(OSError, subprocess.SubprocessError, ValueError, EOFError):
            done = subprocess.run(
                command, input=question, capture_output=True, timeout=_TIMEOUT_S, check=True
            )
            return cast(_Answer, marshal.loads(done.stdout))
    return job(*arguments)


if __name__ == "__main__":
    name, *given = marshal.load(sys.stdin.buffer)
    marshal.dump(globals()[name](*given), sys.stdout.buffer)
