"""TLS: settings under which each side of a connection must show a certificate.

The certificate is made for one run, or comes from a user's TLS folder. That holds cert.pem and key.pem, and ca.pem
unless the certificate signs itself.
"""

import functools
import ssl
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

from mcs_sweep.errors import InputError

# A node's clock may lag. Dask's own temporary certificate is valid only from the moment of its making.
_VALID_BEFORE = timedelta(days=365)
_VALID_AFTER = timedelta(days=3650)


class TlsFiles(NamedTuple):
    """The paths of the files in a TLS folder."""

    authority: str
    certificate: str
    key: str


def tls_files(folder: str | Path) -> TlsFiles:
    """Find the files of a TLS folder."""
    folder = Path(folder).expanduser().absolute()
    certificate = folder / "cert.pem"
    authority = folder / "ca.pem"
    if not authority.exists():
        authority = certificate
    return TlsFiles(str(authority), str(certificate), str(folder / "key.pem"))


def _new_certificate() -> tuple[str, str]:
    """Make a certificate that signs itself, and return it and its key as PEM text."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mcs-sweep")])
    now = datetime.now(UTC)
    unsigned = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _VALID_BEFORE,
        not_valid_after=now + _VALID_AFTER,
    )
    pem = serialization.Encoding.PEM
    certificate_bytes = unsigned.sign(key, hashes.SHA256()).public_bytes(pem)
    key_bytes = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate_bytes.decode(), key_bytes.decode()


def write_tls_folder(folder: str) -> None:
    """Make a TLS folder that only its owner can enter, with a new certificate. standing.sh calls this."""
    Path(folder).mkdir(mode=0o700)
    files = tls_files(folder)
    certificate, key = _new_certificate()
    Path(files.certificate).write_text(certificate)
    Path(files.key).touch(mode=0o600)
    Path(files.key).write_text(key)


def temporary_security() -> Security:
    """Settings with a new certificate, which is held in memory."""
    certificate, key = _new_certificate()
    return _security(certificate, certificate, key)


def load_security(folder: str | Path) -> Security:
    """Settings with the certificate of a TLS folder."""
    files = tls_files(folder)
    try:
        context = ssl.create_default_context(cafile=files.authority)
        # The empty password turns the prompt for an encrypted key, which no batch job could answer, into an error.
        context.load_cert_chain(files.certificate, files.key, password="")
    except OSError as error:
        raise InputError(
            f"{folder} must hold a certificate, cert.pem, and its unencrypted key, key.pem ({error.strerror}). "
            "The script that `mcs-sweep init make-tls` prints writes them."
        ) from None
    return _security(files.authority, files.certificate, files.key)


def _security(authority: str, certificate: str, key: str) -> Security:
    """Settings under which Dask demands a certificate at both ends of a connection. It takes paths or PEM text."""
    security = Security(
        require_encryption=True,
        tls_ca_file=authority,
        tls_client_cert=certificate,
        tls_client_key=key,
        tls_scheduler_cert=certificate,
        tls_scheduler_key=key,
        tls_worker_cert=certificate,
        tls_worker_key=key,
    )
    for side in (security.get_listen_args("scheduler"), security.get_connection_args("client")):
        context = side.get("ssl_context")
        demands_certificate = context and context.verify_mode == ssl.CERT_REQUIRED
        if not (demands_certificate and side.get("require_encryption")):
            raise InputError("This version of Dask would not demand certificates. Install another `distributed`.")
    keep_errors_apart()
    return security


@functools.cache
def keep_errors_apart() -> None:
    """Keep one broken TLS connection from breaking the others of its thread, on the Pythons where it would.

    From 3.12 on, Python leaves a system error in OpenSSL's queue, where the next read of any socket finds it
    (python/cpython#148594). One worker that left would cut a scheduler off from its clients.
    """
    if sys.version_info >= (3, 12):
        for name in ("do_handshake", "read", "send"):
            method = getattr(ssl.SSLSocket, name)
            setattr(ssl.SSLSocket, name, _clearing_errors(method))


def _clearing_errors(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method of a socket, so that it empties OpenSSL's queue of errors after a system error."""

    @functools.wraps(method)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        try:
            return method(*arguments, **options)
        except ssl.SSLError:
            raise
        except OSError:
            with suppress(ssl.SSLError):  # Python has no call that empties the queue, but this failure does it
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("no-such-cipher")
            raise

    return wrapped
