"""Verifies a Scopegate log from the specifications alone.

Usage: verify_log.py LOG_URL AGENT_DIR AGENT_ID WITNESS_KEY
"""

import base64
import hashlib
import json
import ssl
import struct
import sys
import urllib.request
from pathlib import Path

import cbor2
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

LOG_URL, AGENT_DIR, AGENT_ID, WITNESS_KEY = sys.argv[1:]
TLS = ssl.create_default_context(cafile=f"{AGENT_DIR}/ca.pem")


def get(path: str) -> bytes:
    with urllib.request.urlopen(LOG_URL + path, context=TLS, timeout=30) as response:
        return response.read()


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def unbase64url(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")


def verify_ed25519(key: bytes, signature: bytes, message: bytes) -> None:
    ed25519.Ed25519PublicKey.from_public_bytes(key).verify(signature, message)


KEYS = {key["kid"]: key for key in json.loads(get("/keys"))["keys"]}
BY_ROLE = {key["role"]: key for key in KEYS.values()}


def open_cose(data: bytes) -> tuple[dict, dict]:
    """Checks a COSE_Sign1 and its encoding, and returns its header and payload."""
    tagged = cbor2.loads(data)
    protected, _, payload, signature = tagged.value
    header, body = cbor2.loads(protected), cbor2.loads(payload)
    assert tagged.tag == 18 and header[1] == -8
    assert cbor2.dumps(header, canonical=True) == protected
    assert cbor2.dumps(body, canonical=True) == payload
    key = unbase64url(KEYS[header[4].decode()]["x"])
    verify_ed25519(key, signature, cbor2.dumps(["Signature1", protected, b"", payload]))
    return header, body


def split(size: int) -> int:
    return 1 << (size - 1).bit_length() - 1


def root_from_path(index: int, size: int, leaf: bytes, path: list[bytes]) -> bytes:
    if size == 1:
        assert not path
        return leaf
    k, (*rest, sibling) = split(size), path
    if index < k:
        return sha256(b"\1" + root_from_path(index, k, leaf, rest) + sibling)
    return sha256(b"\1" + sibling + root_from_path(index - k, size - k, leaf, rest))


def roots_from_proof(m: int, n: int, path: list[bytes]) -> tuple[bytes, bytes]:
    """The old and new roots, for an old size that is not a power of two."""
    if m == n:
        (shared,) = path
        return shared, shared
    k, (*rest, sibling) = split(n), path
    if m <= k:
        old, new = roots_from_proof(m, k, rest)
        return old, sha256(b"\1" + new + sibling)
    old, new = roots_from_proof(m - k, n - k, rest)
    return sha256(b"\1" + sibling + old), sha256(b"\1" + sibling + new)


def check_receipt() -> dict:
    """Returns the head inside the agent's receipt."""
    header, proof = open_cose(get(f"/agents/{AGENT_ID}/receipt"))
    assert header[3] == "application/scitt-receipt+cose"
    assert header["verifiable-data-structure"] == "RFC9162_SHA256"
    index, size = proof["leaf-index"], proof["tree-size"]
    (entry,) = cbor2.loads(get(f"/entries?start={index}&end={index + 1}"))
    assert sha256(entry) == header["agtp-statement-hash"]
    _, head = open_cose(header["agtp-signed-tree-head"])
    root = root_from_path(index, size, sha256(b"\0" + entry), proof["audit-path"])
    assert (root, size) == (head["root-hash"], head["tree-size"])

    header, payload = open_cose(entry)
    assert header[3] == "application/agtp-log-statement+cbor"
    assert header["agtp-event-type"] == "agent-genesis-issued"
    assert header["agtp-subject"] == sha256(payload["agent-genesis"])
    assert header["agtp-subject"].hex() == AGENT_ID
    assert payload["log-position"] == payload["previous-tree-size"] == index
    print(f"receipt for entry {index}")
    return head


def check_consistency(old: dict, new: dict) -> None:
    m, n = old["tree-size"], new["tree-size"]
    reply = get(f"/proofs/consistency?first-tree-size={m}&second-tree-size={n}")
    roots = roots_from_proof(m, n, cbor2.loads(reply)["consistency-path"])
    assert roots == (old["root-hash"], new["root-hash"])
    print(f"consistent from {m} to {n}")


def check_genesis() -> None:
    def canonical(document: dict) -> bytes:
        return json.dumps(document, sort_keys=True, separators=(",", ":")).encode()

    genesis = json.loads(get(f"/agents/{AGENT_ID}/genesis"))
    signature = unbase64url(genesis.pop("signature"))
    key = unbase64url(BY_ROLE["governance"]["x"])
    verify_ed25519(key, signature, canonical(genesis))
    receipt = unbase64url(genesis.pop("log_inclusion_proof"))
    assert receipt == get(f"/agents/{AGENT_ID}/receipt")
    assert sha256(canonical(genesis)).hex() == AGENT_ID
    assert genesis["log_uri"] == LOG_URL
    print("genesis")


def elements(der: bytes) -> list[tuple[bytes, bytes]]:
    """Splits DER into (whole element, its content) pairs."""
    found = []
    while der:
        start = 2 + (der[1] & 0x7F if der[1] & 0x80 else 0)
        end = start + (int.from_bytes(der[2:start], "big") if start > 2 else der[1])
        found.append((der[:end], der[start:end]))
        der = der[end:]
    return found


def wrap(tag: int, content: bytes) -> bytes:
    assert len(content) > 255
    return struct.pack(">BBH", tag, 0x82, len(content)) + content


def check_sct() -> None:
    def to_be_signed(pem: str) -> list[tuple[bytes, bytes]]:
        ((_, certificate),) = elements(ssl.PEM_cert_to_DER_cert(pem))
        return elements(elements(certificate)[0][1])

    end = "-----END CERTIFICATE-----"
    chain = Path(AGENT_DIR, "cert.pem").read_text().split(end)[:2]
    leaf, issuer = (to_be_signed(pem.strip() + "\n" + end) for pem in chain)
    *others, (_, last) = elements(elements(leaf[-1][1])[0][1])
    (_, oid), (_, sct) = elements(last)
    assert oid.hex() == "69838fd8cdffa7d5b2f9e9a29290acc8c3bcab45"
    extensions = wrap(0xA3, wrap(0x30, b"".join(whole for whole, _ in others)))
    precert = wrap(0x30, b"".join(whole for whole, _ in leaf[:-1]) + extensions)

    point = b"\4" + unbase64url(BY_ROLE["sct"]["x"]) + unbase64url(BY_ROLE["sct"]["y"])
    key = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
    spki = key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    version, log_id, timestamp, *rest = struct.unpack(">B32s8sHBBH", sct[:47])
    assert (version, log_id, rest) == (0, sha256(spki), [0, 4, 3, len(sct) - 47])
    entry = sha256(issuer[6][0]) + len(precert).to_bytes(3, "big") + precert
    signed = b"\0\0" + timestamp + b"\0\1" + entry + b"\0\0"
    key.verify(sct[47:], signed, ec.ECDSA(hashes.SHA256()))
    print("sct")


def check_checkpoint(head: dict) -> None:
    body, lines = get("/checkpoint").decode().split("\n\n")
    _, size, root = body.split("\n")
    assert (int(size), base64.b64decode(root)) == (head["tree-size"], head["root-hash"])
    keys = [BY_ROLE["log"]["vkey"], WITNESS_KEY]
    for line, vkey in zip(lines.splitlines(), keys, strict=True):
        name, _, material = vkey.split("+", 2)
        key, signature = base64.b64decode(material), base64.b64decode(line.split()[2])
        assert line.startswith(f"— {name} ")
        assert signature[:4] == sha256(name.encode() + b"\n" + key)[:4]
        time = int.from_bytes(signature[4:-64], "big")
        prefix = {1: "", 4: f"cosignature/v1\ntime {time}\n"}[key[0]]
        verify_ed25519(key[1:], signature[-64:], f"{prefix}{body}\n".encode())
    print("cosigned checkpoint")


def main() -> None:
    _, latest = open_cose(get("/sth"))
    print(f"head of {latest['tree-size']} entries")
    check_consistency(check_receipt(), latest)
    check_genesis()
    check_sct()
    check_checkpoint(latest)


if __name__ == "__main__":
    main()
