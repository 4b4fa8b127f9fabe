//! Feed frames. The input is a message, which is signed here, then a line feed and evidence.

#![no_main]

use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use scopegate_fuzz::{ED25519, ED25519_PUBLIC, now};
use scopegate_protocol::{
    AgentId, Blob, Digest, Status,
    api::RevocationReason,
    feed::{Change, Evidence, Frame, FrameError, Included, Message, Position, Revocation},
    key::Signer,
    log::{
        checkpoint::{Checkpoint, KeyKind, NoteKey},
        merkle::Root,
    },
};
use serde_json::json;

fuzz_target!(init: scopegate_fuzz::plant("feed", seeds()), |data: &[u8]| check(data));

fuzz_mutator!(|data: &mut [u8], size: usize, max_size: usize, seed: u32| {
    scopegate_fuzz::json::mutate(data, size, max_size, seed, 0)
});

fn check(data: &[u8]) {
    let unsigned = Frame::open(data, &ED25519_PUBLIC);
    assert!(matches!(unsigned, Err(FrameError::Truncated | FrameError::BadSignature)));

    let length = data.iter().position(|&byte| byte == b'\n').unwrap_or(data.len());
    let signature = ED25519.sign(&[b"scopegate trust feed 1\n", &data[..length]].concat()).unwrap();
    let bytes = [&signature[..], &(length as u32).to_be_bytes(), data].concat();
    let frame = match Frame::open(&bytes, &ED25519_PUBLIC) {
        Ok(frame) => frame,
        Err(error) => return assert!(matches!(error, FrameError::Unreadable(_))),
    };
    assert_eq!([frame.signed, &data[length..]].concat(), bytes);
    if let Message::Heartbeat { cosigned, .. } = &frame.message {
        for checkpoint in cosigned.iter().filter(|it| it.is_from(&log_key())) {
            assert_eq!(checkpoint.root, Root::empty());
        }
    }

    let evidence = frame.evidence().unwrap_or_default();
    let sealed = Frame::seal(&frame.message, &evidence, &*ED25519).unwrap();
    let again = Frame::open(&sealed, &ED25519_PUBLIC).unwrap();
    assert_eq!(again.evidence().unwrap(), evidence);
    assert_eq!(again.message, frame.message);
}

fn log_key() -> NoteKey {
    NoteKey::new("log.test", KeyKind::Log, *ED25519_PUBLIC).unwrap()
}

fn seeds() -> [String; 3] {
    let (hash, blob, at) = (Digest::of(b""), Blob(vec![1, 2]), Position::default());
    let (agent_id, serial) = (AgentId(hash), "7ac6".parse().unwrap());
    let revocation = Change::Notify(Revocation {
        subject_agent_id: agent_id,
        certificate_serial: serial,
        revocation_reason: RevocationReason::KeyCompromise,
        effective_at: now(),
    });
    let changes = vec![
        Change::Registered { agent_id, status: Status::Active },
        Change::Status { agent_id, status: Status::Suspended },
        Change::Anchor { agent_id, is_lost: true },
        Change::Issued { agent_id, serial, fingerprint: hash, log_index: 1, not_after: now() },
    ];
    let evidence = Evidence {
        genesis: vec!["{}".into()],
        statements: vec![Included { statement: blob.clone(), path: blob.clone() }],
        consistency: vec![vec![hash]],
    };
    let checkpoint = Checkpoint::sign(Root::empty(), &log_key(), &*ED25519).unwrap();
    [
        Message::Changes { from: at, to: at, head: blob.clone(), changes: vec![revocation] },
        Message::Snapshot { at, id: hash, head: blob, page: 0, last: true, changes },
        Message::Heartbeat { at, time: now(), cosigned: vec![checkpoint] },
    ]
    .map(|message| format!("{}\n{}", json!(message), json!(evidence)))
}
