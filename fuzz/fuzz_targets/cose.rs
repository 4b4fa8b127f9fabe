//! Every COSE_Sign1 that we read. The input is a protected header, an unprotected header and a
//! payload, end to end, which are signed here.

#![no_main]

use std::sync::LazyLock;

use coset::{
    CborSerializable, CoseSign1, TaggedCborSerializable,
    cbor::{self, Value},
};
use libfuzzer_sys::fuzz_target;
use scopegate_fuzz::{ED25519, ED25519_PUBLIC, P256, now};
use scopegate_protocol::{
    AgentId, Digest, Status,
    ans::{
        self, Uuid,
        card::{self, TrustCard},
        event::Standing,
        log::{Inclusion, LogKey, LogKeys, LogSigner, StatusToken},
    },
    api::RevocationReason,
    cert::{Purpose, Subject, Template},
    key::Signer,
    log::{
        CertificateIssued, CertificateRevoked, Event, Lifecycle, Receipt, SignedHead, Statement,
        merkle::{Root, leaf_hash, node_hash},
    },
    vac::{self, Encoding, Signing},
};
use serde_json::json;

const ISSUER: &str = "https://log.test";
const ANS_NAME: &str = "ans://v1.0.0.a.test";

static ANS_KEYS: LazyLock<LogKeys> = LazyLock::new(|| {
    LogKeys(vec![LogKey { origin: "log.test".into(), public_key: P256.public_key().into() }])
});
static CERTIFICATE: LazyLock<[rustls_pki_types::CertificateDer<'static>; 1]> =
    LazyLock::new(|| {
        let name = || "a".parse().unwrap();
        let template = Template {
            serial: "01".parse().unwrap(),
            subject: Subject { name: name(), organization: name(), zone: None, email: None },
            public_key: P256.public_key().into(),
            not_before: now(),
            not_after: now(),
            extensions: Purpose::Client.extensions(),
        };
        [template.sign(None, &*ED25519).unwrap()]
    });
static LOGGED: LazyLock<Vec<u8>> = LazyLock::new(|| statement(Event::GenesisIssued(b"{}".into())));

fuzz_target!(init: scopegate_fuzz::plant("cose", seeds()), |data: &[u8]| {
    assert!(Statement::read(data).is_err() || data[0] != 0x84, "an envelope must be tagged");
    if let Some(signed) = sign(data) {
        check_log(&signed);
        check_ans(&signed);
        check_record(&signed);
    }
});

fn check_log(bytes: &[u8]) {
    let key = &*ED25519_PUBLIC;
    if let Ok((statement, leaf)) = Statement::admit(bytes, key, ISSUER) {
        assert_eq!(statement.sign(&*ED25519).unwrap(), leaf, "a statement has one leaf");
    }
    let (statement, head, receipt) = (
        Statement::verify(bytes, key),
        SignedHead::verify(bytes, key),
        Receipt::verify(bytes, key),
    );
    assert!(
        [statement.is_ok(), head.is_ok(), receipt.is_ok()].map(u8::from).iter().sum::<u8>() < 2
    );
    if let Ok(statement) = statement {
        assert_eq!(Statement::read(&statement.sign(&*ED25519).unwrap()), Ok(statement));
    }
    if let Ok(receipt) = receipt
        && receipt.check(&LOGGED).is_ok()
    {
        assert_eq!((receipt.position, receipt.head.root()), (0, tree(&LOGGED).root));
    }
}

fn check_ans(bytes: &[u8]) {
    if let Ok(token) = ANS_KEYS.verify_status_token(bytes, now()) {
        let again = ans_log().status_token(token.clone()).unwrap();
        assert_eq!(ANS_KEYS.verify_status_token(&again, now()).unwrap(), token);
    }
    if let Ok(proven) = ANS_KEYS.verify_receipt(bytes) {
        assert!(proven.index < proven.root.size);
    }
    if let Ok(verified) = TrustCard::verify(bytes, &ANS_KEYS, now()) {
        assert_eq!(verified.content["ansName"], ANS_NAME);
        assert_eq!(card::content(bytes), Some(verified.content));
    }
}

fn check_record(bytes: &[u8]) {
    let Ok(envelope) = vac::Envelope::read(bytes) else { return };
    if let Ok(signer) = envelope.signer(&*CERTIFICATE) {
        assert_eq!(signer.fingerprint, Digest::of(&CERTIFICATE[0]));
    }
    // Signatures cost most of the time, so those of other formats are not checked again.
    if envelope.payload().is_some_and(|payload| vac::Record::read(payload).is_ok())
        && let Ok((_, hash)) = envelope.verify(P256.public_key(), None)
    {
        assert_eq!(Some(hash), envelope.payload().map(Digest::of));
    }
}

/// Headers go in as they are, so that encodings which we would never write are tried too.
fn sign(data: &[u8]) -> Option<Vec<u8>> {
    let mut payload = data;
    let mut header = || {
        let start = payload;
        let value: Value = cbor::from_reader(&mut payload).ok()?;
        Some((value, &start[..start.len() - payload.len()]))
    };
    let ((parameters, protected), (_, unprotected)) = (header()?, header()?);
    let message =
        encode(vec![Value::from("Signature1"), protected.into(), b""[..].into(), payload.into()]);
    let signature = match parameters.as_map()?.contains(&(1.into(), (-7).into())) {
        true => fixed_width(&P256.sign(&message).unwrap()),
        false => ED25519.sign(&message).unwrap(),
    };
    let tagged_array = b"\xd2\x84";
    Some(
        [tagged_array, &*encode(protected), unprotected, &encode(payload), &encode(signature)]
            .concat(),
    )
}

fn encode(value: impl Into<Value>) -> Vec<u8> {
    let mut bytes = Vec::new();
    cbor::into_writer(&value.into(), &mut bytes).unwrap();
    bytes
}

/// An ECDSA signature as COSE writes it, from DER.
fn fixed_width(der: &[u8]) -> Vec<u8> {
    let (r, s) = der[4..].split_at(der[3].into());
    let padded = |number: &[u8]| [&[0; 32], number].concat().split_off(number.len());
    [padded(r), padded(&s[2..])].concat()
}

fn ans_log() -> LogSigner<'static> {
    LogSigner { public: &ANS_KEYS.0[0], key: &*P256, now: now() }
}

fn statement(event: Event) -> Vec<u8> {
    let subject = AgentId(Digest::of(b"{}"));
    let statement =
        Statement { subject, issuer: ISSUER.into(), issued_at: now(), position: 0, event };
    statement.sign(&*ED25519).unwrap()
}

/// The first leaf of two.
fn tree(leaf: &[u8]) -> Inclusion {
    let sibling = leaf_hash(b"");
    let root = Root { size: 2, hash: node_hash(&leaf_hash(leaf), &sibling) };
    Inclusion { leaf: leaf.into(), index: 0, path: vec![sibling], root }
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let log = br#"{"role":"user","message":{"content":"a"}}"#;
    let record = vac::import::import(log).unwrap().records.remove(0);
    let signing =
        Signing { key: &*P256, chain: &*CERTIFICATE, issuer: "a", is_detached: false, now: now() };
    let records = [Encoding::Json, Encoding::Cbor].map(|encoding| {
        signing.sign(record.to_bytes(encoding), &record.json()["session"]).unwrap()
    });

    log_seeds().into_iter().chain(ans_seeds()).chain(records).map(|signed| {
        let CoseSign1 { protected, unprotected, payload, .. } =
            CoseSign1::from_tagged_slice(&signed).unwrap();
        [protected.original_data, unprotected.to_vec().ok(), payload].map(Option::unwrap).concat()
    })
}

fn log_seeds() -> [Vec<u8>; 6] {
    let (serial, cert_hash) = ("7ac6".parse().unwrap(), Digest::of(b""));
    let Inclusion { path, root, .. } = tree(&LOGGED);
    let head = SignedHead::sign(root, now(), &*ED25519).unwrap();
    [
        LOGGED.clone(),
        statement(Event::Lifecycle(Lifecycle {
            reason: "a".into(),
            previous_state: Status::Active,
            new_state: Status::Suspended,
        })),
        statement(Event::CertificateIssued(CertificateIssued {
            serial,
            cert_hash,
            issuer_dn: "CN=a".into(),
            not_before: now(),
            not_after: now(),
            owner_id: "a@a.test".parse().ok(),
            governance_zone: "zone:a".parse().ok(),
            trust_tier: 2.try_into().ok(),
            archetype: "executor".parse().ok(),
            activation_certificate_id: Some(cert_hash),
            platform_role: None,
        })),
        statement(Event::CertificateRevoked(CertificateRevoked {
            serial,
            cert_hash,
            reason: RevocationReason::KeyCompromise,
            effective_at: now(),
        })),
        head.bytes().0.clone(),
        Receipt::issue(&LOGGED, 0, path, &head, &*ED25519).unwrap(),
    ]
}

fn ans_seeds() -> [Vec<u8>; 3] {
    let identity = Digest::of(&CERTIFICATE[0]);
    let attested = json!({ "fingerprint": ans::fingerprint(identity), "type": "X509-OV-CLIENT" });
    let event = json!({
        "ansId": Uuid::nil(), "ansName": ANS_NAME, "eventType": "AGENT_REGISTERED", "raId": "a",
        "agent": { "host": "a.test", "name": "a", "version": "v1.0.0" },
        "attestations": { "domainValidation": "a", "identityCert": attested, "serverCert": attested },
        "expiresAt": now(), "issuedAt": now(), "timestamp": now(),
    });
    let leaf = json!({ "payload": { "logId": Uuid::nil(), "producer": { "event": event } } });
    let receipt = ans_log().receipt(tree(leaf.to_string().as_bytes())).unwrap();
    let content = json!({ "ansName": ANS_NAME });
    let card = TrustCard::sign(&content, &CERTIFICATE[0], receipt.clone(), &*P256).unwrap();
    TrustCard::verify(&card, &ANS_KEYS, now()).expect("the seed reaches the last check");
    let token = StatusToken {
        ans_id: Uuid::nil(),
        ans_name: ANS_NAME.parse().unwrap(),
        status: Standing::Active,
        expires_at: now(),
        identities: vec![identity],
        servers: vec![identity],
        metadata_hashes: [("MCP".into(), "a".into())].into(),
    };
    [receipt, card, ans_log().status_token(token).unwrap()]
}
