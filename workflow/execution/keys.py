"""The keys of one run. A Dask scheduler or worker runs any code that it is sent, so each demands them of its peers."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

CLOCK_SKEW = timedelta(days=1)
"""A node whose clock is behind the driver's must not find the certificate too young."""
LIFETIME = timedelta(days=3650)


class Keys(NamedTuple):
    """Both in PEM. The certificate signs itself, and is the only one that the run trusts."""

    private_key: str
    certificate: str


def new_keys() -> Keys:
    """On the curve P-256, whose keys are far quicker to make than RSA's, and which hosts in FIPS mode accept."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "gridworth")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_SKEW)
        .not_valid_after(now + LIFETIME)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private_key = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Keys(private_key.decode(), certificate.public_bytes(pem).decode())
