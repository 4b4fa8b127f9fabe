"""Verifies records from the specifications alone, and validates them against VAC's CDDL.

Usage: verify_record.py SPECIFICATION signed COSE_FILE PUBLIC_KEY DETACHED_RECORD
       verify_record.py SPECIFICATION bundle BUNDLE LOG_KEY CA
"""

import base64
import hashlib
import itertools
import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import cbor2
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, utils
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

SPECIFICATION, KIND, FILE, KEY, OTHER = sys.argv[1:]
TEXT = Path(SPECIFICATION).read_text()
RULES = TEXT[TEXT.index("; RFC 3339 string OR") : TEXT.index("Figure 1: CDDL")]
# The validator does not look up a key that is given by name.
RULES = RULES.replace("? trace-metadata-key =>", "? 100 =>")


def follows(rule: str, data: bytes) -> bool:
    """Takes CBOR, because in JSON the validator misreads `* tstr => any`."""
    Path("rules.cddl").write_text(f"start = {rule}\n{RULES}")
    Path("data").write_bytes(data)
    command = "cddl --ci validate --cddl rules.cddl --cbor data"
    return (
        subprocess.run(command.split(), check=False, stdout=sys.stderr).returncode == 0
    )


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def check_signature(cose: bytes, key: PublicKeyTypes, payload: bytes) -> None:
    protected, _, _, signature = cbor2.loads(cose).value
    message = cbor2.dumps(["Signature1", protected, b"", payload])
    if isinstance(key, ed25519.Ed25519PublicKey):
        assert cbor2.loads(protected)[1] == -8
        key.verify(signature, message)
    else:
        assert cbor2.loads(protected)[1] == -7
        r, s = (int.from_bytes(half) for half in (signature[:32], signature[32:]))
        key.verify(utils.encode_dss_signature(r, s), message, ec.ECDSA(hashes.SHA256()))


def open_cose(cose: bytes, key: PublicKeyTypes) -> tuple[Mapping, Mapping]:
    protected, _, payload, _ = cbor2.loads(cose).value
    check_signature(cose, key, payload)
    return cbor2.loads(protected), cbor2.loads(payload)


def check_record(cose: bytes, key: PublicKeyTypes, payload: bytes) -> Mapping:
    check_signature(cose, key, payload)
    protected, unprotected, _, _ = cbor2.loads(cose).value
    assert unprotected[100]["content-hash"] == sha256(payload).hex()
    is_json = cbor2.loads(protected)[3] == "application/json"
    record = json.loads(payload) if is_json else cbor2.loads(payload)
    assert follows("signed-agent-record", cose)
    assert follows(
        "verifiable-agent-record", cbor2.dumps(record) if is_json else payload
    )
    broken = {
        **record,
        "session": {**record["session"], "entries": [{"type": "robot"}]},
    }
    assert not follows("verifiable-agent-record", cbor2.dumps(broken))
    return record


def root_from(entry: bytes, index: int, size: int, path: list[bytes]) -> bytes:
    """RFC 9162 section 2.1.3.2."""
    node, last = sha256(b"\0" + entry), size - 1
    for sibling in path:
        if index & 1 or index == last:
            node = sha256(b"\1" + sibling + node)
            while index and not index & 1:
                index, last = index >> 1, last >> 1
        else:
            node = sha256(b"\1" + node + sibling)
        index, last = index >> 1, last >> 1
    assert last == 0
    return node


def check_bundle(log_key: PublicKeyTypes) -> None:
    root = x509.load_pem_x509_certificate(Path(OTHER).read_bytes())
    previous, entries = None, 0
    for number, line in enumerate(Path(FILE).read_text().splitlines()[1:]):
        segment = json.loads(line)
        cose, receipt = (
            base64.urlsafe_b64decode(segment[it] + "==") for it in ("record", "receipt")
        )
        protected, _, payload, _ = cbor2.loads(cose).value
        chain = [
            x509.load_der_x509_certificate(der) for der in cbor2.loads(protected)[33]
        ]
        for certificate, issuer in itertools.pairwise([*chain, root]):
            certificate.verify_directly_issued_by(issuer)
        record = check_record(cose, chain[0].public_key(), payload)
        assert record["scopegate"]["segment"] == number
        assert record["scopegate"]["previous"] == previous
        previous = sha256(payload).hex()
        entries += len(record["session"]["entries"])

        header, proof = open_cose(receipt, log_key)
        _, head = open_cose(header["agtp-signed-tree-head"], log_key)
        place = (proof["leaf-index"], head["tree-size"], proof["audit-path"])
        assert root_from(sha256(cose), *place) == head["root-hash"]
    print(entries, "entries")


public_key = serialization.load_pem_public_key(Path(KEY).read_bytes())
if KIND == "bundle":
    check_bundle(public_key)
else:
    signed = Path(FILE).read_bytes()
    check_record(
        signed, public_key, cbor2.loads(signed).value[2] or Path(OTHER).read_bytes()
    )
