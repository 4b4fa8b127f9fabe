use coset::cbor::Value;
use proptest::prelude::*;

use super::{
    checkpoint::{AddCheckpoint, Checkpoint, KeyKind, NoteKey, Quorum},
    cose::Envelope,
    merkle::{Frontier, Root, leaf_hash},
    tile::TilePath,
    *,
};
use crate::{
    AgentId, Digest, Timestamp,
    key::{PrivateKey, VerifyingKey},
};

const ISSUER: &str = "https://localhost:8444";

fn key_pair() -> (PrivateKey, VerifyingKey) {
    let key = PrivateKey::generate_ed25519().unwrap();
    let public = VerifyingKey::of(&key).unwrap();
    (key, public)
}

fn statement() -> Statement {
    let event = Event::GenesisIssued(b"{}".into());
    Statement {
        subject: AgentId(Digest::of(b"{}")),
        issuer: ISSUER.into(),
        issued_at: Timestamp::default(),
        position: 0,
        event,
    }
}

/// A genesis statement written by hand, with one header parameter or payload member replaced.
fn altered(key: &PrivateKey, name: &str, value: Value) -> Vec<u8> {
    let mut header = vec![
        ("agtp-event-type", "agent-genesis-issued".into()),
        ("agtp-subject", Digest::of(b"{}").0[..].into()),
        ("agtp-issuer", ISSUER.into()),
        ("agtp-issued-at", "1970-01-01T00:00:00Z".into()),
    ];
    let mut payload = vec![
        ("log-position", 0.into()),
        ("agent-genesis", b"{}"[..].into()),
        ("previous-tree-size", 0.into()),
    ];
    let part = if name.starts_with("agtp-") { &mut header } else { &mut payload };
    part.retain(|(found, _)| *found != name);
    part.push((name, value));
    let payload = cbor::encode(Value::Map(
        payload.into_iter().map(|(name, value)| (name.into(), value)).collect(),
    ));
    Envelope::new(
        &VerifyingKey::of(key).unwrap(),
        "application/agtp-log-statement+cbor",
        header,
        payload,
    )
    .sign(key)
    .unwrap()
}

#[test]
fn each_of_the_six_checks_refuses_by_name() {
    let (key, public) = key_pair();
    let check = |bytes: &[u8]| {
        Statement::admit(bytes, &public, ISSUER).map(|(read, _)| read).map_err(|it| it.code())
    };
    assert_eq!(check(&altered(&key, "log-position", 0.into())), Ok(statement()));
    assert_eq!(check(&statement().sign(&key_pair().0).unwrap()), Err("signature"));
    for (name, value, code) in [
        ("agtp-issuer", "https://elsewhere".into(), "issuer-match"),
        ("agtp-subject", [0u8; 31][..].into(), "subject-format"),
        ("agtp-event-type", "x-improvised".into(), "event-type"),
        ("agtp-event-type", "agent-lifecycle-suspended".into(), "payload-schema"),
        ("agtp-issued-at", "yesterday".into(), "payload-schema"),
        ("previous-tree-size", 7.into(), "payload-schema"),
        ("password", "hunter2".into(), "payload-schema"),
        ("agent-genesis", b"{ }"[..].into(), "genesis-hash"),
    ] {
        assert_eq!(check(&altered(&key, name, value)), Err(code), "{name}");
    }
}

#[test]
fn unprotected_parameters_are_ignored_and_make_no_second_leaf() {
    let (key, public) = key_pair();
    let padded =
        statement().envelope(&public).with_unprotected("note", 1.into()).sign(&key).unwrap();
    assert_eq!(
        Statement::admit(&padded, &public, ISSUER).unwrap().1,
        statement().sign(&key).unwrap()
    );
}

#[test]
fn a_receipt_proves_one_statement_and_is_not_a_head() {
    let (key, public) = key_pair();
    let leaf = statement().sign(&key).unwrap();
    let mut tree = Frontier::default();
    [&leaf[..], b"other"].iter().for_each(|entry| tree.push(leaf_hash(entry)));
    let head = SignedHead::sign(tree.root(), Timestamp::default(), &key).unwrap();
    let receipt =
        |sibling: &[u8]| Receipt::issue(&leaf, 0, vec![leaf_hash(sibling)], &head, &key).unwrap();

    let good = Receipt::verify(&receipt(b"other"), &public).unwrap();
    assert_eq!(good.check(&leaf), Ok(()));
    assert!(matches!(good.check(b"other"), Err(LogError::Mismatch(_))));
    assert_eq!(
        Receipt::verify(&receipt(b"wrong"), &public).unwrap().check(&leaf),
        Err(LogError::BadProof)
    );
    assert!(SignedHead::verify(&receipt(b"other"), &public).is_err());
    assert_eq!(SignedHead::verify(head.bytes(), &key_pair().1), Err(LogError::BadSignature));
}

#[test]
fn a_quorum_is_the_size_that_enough_distinct_witnesses_reached() {
    let named = |name, kind| {
        let (key, public) = key_pair();
        (NoteKey::new(name, kind, public).unwrap(), key)
    };
    let (log, witnesses) =
        (named("log", KeyKind::Log), ["a", "b", "c"].map(|name| named(name, KeyKind::Witness)));
    let cosigned = |size, (name, key): &(NoteKey, PrivateKey)| {
        let checkpoint =
            Checkpoint::sign(Root { size, hash: Digest::default() }, &log.0, &log.1).unwrap();
        format!("{checkpoint}{}", checkpoint.cosign(name, key, Timestamp::default()).unwrap())
            .parse::<Checkpoint>()
            .unwrap()
    };
    let mut checkpoints =
        vec![cosigned(9, &witnesses[0]), cosigned(8, &witnesses[0]), cosigned(5, &witnesses[1])];
    checkpoints.push(
        cosigned(5, &witnesses[2]).to_string().replacen("\n5\n", "\n9\n", 1).parse().unwrap(),
    );
    assert!(checkpoints[0].is_from(&log.0) && !checkpoints[3].is_from(&log.0));

    let keys: Vec<NoteKey> =
        witnesses.iter().map(|(name, _)| name.to_string().parse().unwrap()).collect();
    let sizes = [1, 2, 3].map(|needed| {
        Quorum::new(keys.clone(), Some(needed)).unwrap().witnessed_size(&checkpoints)
    });
    assert_eq!(sizes, [9, 5, 0]);
    let alias = NoteKey::new("alias", KeyKind::Witness, keys[0].key()).unwrap();
    for (keys, needed) in [
        (keys.clone(), 0),
        (keys.clone(), 4),
        (vec![keys[0].clone(), alias], 2),
        (vec![log.0.clone()], 1),
    ] {
        assert!(Quorum::new(keys, Some(needed)).is_err());
    }
}

#[test]
fn a_tile_has_one_path() {
    let path = |level, index, width| Ok(TilePath { level, index, width });
    assert_eq!("0/x001/x234/067".parse(), path(Some(0), 1_234_067, 256));
    assert_eq!("entries/000.p/17".parse(), path(None, 0, 17));
    for bad in [
        "0/0",
        "00/000",
        "64/000",
        "0/x000/001",
        "0/001/002",
        "0/000.p/0",
        "0/000.p/256",
        "0/000.p/01",
        "0/+01",
    ] {
        assert!(bad.parse::<TilePath>().is_err(), "{bad}");
    }
    let within = |text: &str| text.parse::<TilePath>().unwrap().is_within(70_000);
    assert!(within("0/273.p/112") && within("1/001.p/17") && within("2/000.p/1"));
    assert!(!within("0/273.p/113") && !within("1/001") && !within("63/000.p/1"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_changed_byte_never_leaves_a_statement_admissible(at: prop::sample::Index, mask in 1..=255u8) {
        let (key, public) = key_pair();
        let mut bytes = statement().sign(&key).unwrap();
        *at.get_mut(&mut bytes) ^= mask;
        prop_assert!(Statement::admit(&bytes, &public, ISSUER).is_err());
    }

    #[test]
    fn a_witness_request_survives_text_and_nothing_else_passes_for_it(
        old_size: u64, size: u64, path in prop::collection::vec(any::<[u8; 32]>(), 0..4), cut: prop::sample::Index,
    ) {
        let (key, public) = key_pair();
        let log = NoteKey::new("log", KeyKind::Log, public).unwrap();
        let checkpoint = Checkpoint::sign(Root { size, hash: Digest::default() }, &log, &key).unwrap();
        let request = AddCheckpoint { old_size, path: path.into_iter().map(Digest).collect(), checkpoint };
        let text = request.to_string();
        prop_assert_eq!(text.parse(), Ok(request));
        prop_assert!(text[..text.floor_char_boundary(cut.index(text.len()))].parse::<AddCheckpoint>().is_err());
    }
}
