"""Prints a CRL: make_crl.py CA_PATH_WITHOUT_SUFFIX NUMBER SECONDS_OF_LIFE [SERIAL...]."""

import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization


def make_crl(ca: str, number: str, life: str, *serials: str) -> str:
    issuer = x509.load_pem_x509_certificate(Path(f"{ca}.pem").read_bytes())
    key = serialization.load_pem_private_key(Path(f"{ca}.key").read_bytes(), None)
    now = datetime.now(UTC)
    crl = x509.CertificateRevocationListBuilder(
        issuer.subject,
        now - timedelta(minutes=60 - int(number)),
        now + timedelta(seconds=int(life)),
    ).add_extension(x509.CRLNumber(int(number)), critical=False)
    for serial in serials:
        crl = crl.add_revoked_certificate(
            x509.RevokedCertificateBuilder(int(serial, 16), now).build()
        )
    return (
        crl.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()
    )


if __name__ == "__main__":
    print(make_crl(*sys.argv[1:]))
