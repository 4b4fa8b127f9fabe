mod proving;

use std::{fs, time::Duration};

use scopegate_protocol::{
    PlatformKeys,
    ans::log::LogKey,
    api::RevocationReason,
    cert::Serial,
    feed::{Evidence, Included, Revocation},
    genesis::{self, Birth},
    key::{PrivateKey, VerifyingKey},
    log::{
        CertificateIssued, Event, LogKeys, Statement,
        checkpoint::{Checkpoint, KeyKind, NoteKey},
        merkle::{Root, leaf_hash, node_hash},
        sct::SctKey,
    },
};
use tempfile::TempDir;

use super::*;
use crate::trust::MAX_CLOCK_LEAD;

/// A stand-in for the control plane and the directory of its gateway. Its log has two entries:
/// one agent, and that agent's certificate.
struct Fixture {
    dir: TempDir,
    key: PrivateKey,
    keys: PlatformKeys,
    agent_id: AgentId,
    serial: Serial,
    genesis: String,
    statements: [Vec<u8>; 2],
    root: Root,
    head: Position,
}

fn now() -> Timestamp {
    Timestamp::from_seconds(1_800_000_000)
}

impl Fixture {
    fn new() -> (Self, Replica) {
        let key = PrivateKey::generate_ed25519().unwrap();
        let public = VerifyingKey::of(&key).unwrap();
        let published = LogKeys::new(
            public,
            NoteKey::new("log", KeyKind::Log, public).unwrap(),
            SctKey::of(&PrivateKey::generate_p256().unwrap()).unwrap(),
        );
        let birth = Birth {
            name: &"payer".parse().unwrap(),
            owner_id: &"alice".parse().unwrap(),
            scope: &"a:b".parse().unwrap(),
            governance_zone: None,
            archetype: None,
            agent_public_key: None,
            issuer: "https://localhost",
            log_uri: "https://localhost/agtp",
            issued_at: now(),
            provenance: &Default::default(),
        };
        let hashed = birth.hashed_form(&public);
        let (agent_id, serial) = (AgentId(Digest::of(&hashed)), Serial::random());
        let issued = serde_json::json!({
            "serial": serial, "cert-hash": Digest::default(), "issuer-dn": "CA", "not-before": now(), "not-after": now(),
        });
        let issued: CertificateIssued = serde_json::from_value(issued).unwrap();
        let statements =
            [(0, Event::GenesisIssued(hashed.clone())), (1, Event::CertificateIssued(issued))].map(
                |(position, event)| {
                    Statement {
                        subject: agent_id,
                        issuer: String::new(),
                        issued_at: now(),
                        position,
                        event,
                    }
                    .sign(&key)
                    .unwrap()
                },
            );
        let fixture = Self {
            dir: TempDir::new().unwrap(),
            genesis: genesis::finalise(&hashed, &Blob::default(), &key).unwrap(),
            root: Root {
                size: 2,
                hash: node_hash(&leaf_hash(&statements[0]), &leaf_hash(&statements[1])),
            },
            keys: PlatformKeys {
                feed: public,
                records: public,
                published,
                ans: LogKey { origin: String::new(), public_key: Vec::new() },
            },
            head: Position::default().advance(b""),
            key,
            agent_id,
            serial,
            statements,
        };
        let mut replica = fixture.restart().unwrap();
        replica.apply_frame(&fixture.snapshot(vec![fixture.registered()]), now()).unwrap();
        replica.apply_frame(&fixture.heartbeat(now()), now()).unwrap();
        (fixture, replica)
    }

    fn restart(&self) -> Result<Replica, FileError> {
        Replica::open(
            self.dir.path(),
            Keys::pinned(self.keys.clone(), Vec::new()).into(),
            Arc::default(),
            Arc::default(),
            now(),
        )
    }

    /// Signs `message`, with the evidence that an honest control plane would have for `changes`.
    fn seal(&self, message: &Message, changes: &[Change]) -> Vec<u8> {
        let included = |change: &Change| {
            let index = match change {
                Change::Registered { .. } => 0,
                Change::Issued { .. } => 1,
                _ => return None,
            };
            let path = Blob(leaf_hash(&self.statements[1 - index]).0.into());
            Some(Included { statement: Blob(self.statements[index].clone()), path })
        };
        let statements = changes.iter().filter_map(included).collect();
        let evidence = Evidence {
            genesis: vec![self.genesis.clone()],
            statements,
            consistency: vec![Vec::new()],
        };
        Frame::seal(message, &evidence, &self.key).unwrap()
    }

    fn log_head(&self) -> Blob {
        SignedHead::sign(self.root, now(), &self.key).unwrap().bytes().clone()
    }

    fn snapshot(&self, changes: Vec<Change>) -> Vec<u8> {
        let (at, id, head) = (self.head, Digest::default(), self.log_head());
        self.seal(
            &Message::Snapshot { at, id, head, page: 0, last: true, changes: changes.clone() },
            &changes,
        )
    }

    fn heartbeat(&self, time: Timestamp) -> Vec<u8> {
        self.seal(&Message::Heartbeat { at: self.head, time, cosigned: Vec::new() }, &[])
    }

    fn changes(&mut self, changes: Vec<Change>) -> Vec<u8> {
        let from = self.head;
        self.head = changes.iter().fold(from, |position, _| position.advance(b""));
        self.seal(
            &Message::Changes {
                from,
                to: self.head,
                head: self.log_head(),
                changes: changes.clone(),
            },
            &changes,
        )
    }

    fn issued(&self, fingerprint: Digest) -> Change {
        Change::Issued {
            agent_id: self.agent_id,
            serial: self.serial,
            fingerprint,
            log_index: 1,
            not_after: now(),
        }
    }

    fn registered(&self) -> Change {
        Change::Registered { agent_id: self.agent_id, status: Status::Active }
    }

    fn status(&self, status: Status) -> Change {
        Change::Status { agent_id: self.agent_id, status }
    }

    fn status_in(&self, replica: &Replica) -> Option<Status> {
        replica.trust.entries.agents.get(&self.agent_id).map(|agent| agent.status)
    }

    fn log(&self) -> PathBuf {
        self.dir.path().join("trust.log")
    }
}

#[test]
fn an_agent_is_taken_only_with_its_own_valid_genesis() {
    let (mut fixture, mut replica) = Fixture::new();
    let held = fixture.head;
    let impostor =
        Change::Registered { agent_id: AgentId(Digest::of(b"other")), status: Status::Active };
    assert!(matches!(
        replica.apply_frame(&fixture.changes(vec![impostor]), now()),
        Err(FrameRejection::Unproven(..))
    ));

    (fixture.head, fixture.genesis) = (held, fixture.genesis.replace("a:b", "a:c"));
    let frame = fixture.changes(vec![fixture.registered()]);
    assert!(matches!(replica.apply_frame(&frame, now()), Err(FrameRejection::Unproven(..))));
    assert_eq!((replica.position(), replica.trust.entries.agents.len()), (Some(held), 1));
}

#[test]
fn the_feed_key_alone_announces_no_certificate() {
    let (mut fixture, mut replica) = Fixture::new();
    let held = fixture.head;
    let other_bytes = fixture.changes(vec![fixture.issued(Digest::of(b"forged"))]);
    assert!(matches!(replica.apply_frame(&other_bytes, now()), Err(FrameRejection::Unproven(..))));

    // A statement that matches, and is not under the head.
    (fixture.head, fixture.statements[0]) = (held, b"another sibling".into());
    let unlogged = fixture.changes(vec![fixture.issued(Digest::default())]);
    assert!(matches!(replica.apply_frame(&unlogged, now()), Err(FrameRejection::Unproven(..))));
    assert_eq!(replica.trust.entries.certificates.len(), 0);
}

#[test]
fn a_forked_log_grants_nothing_but_can_still_revoke() {
    let (mut fixture, mut replica) = Fixture::new();
    let held = fixture.head;
    fixture.root.hash = Digest::of(b"another history");
    let checkpoint =
        Checkpoint::sign(fixture.root, &fixture.keys.published.log, &fixture.key).unwrap();
    let heartbeat = fixture
        .seal(&Message::Heartbeat { at: held, time: now(), cosigned: vec![checkpoint] }, &[]);
    assert!(matches!(replica.apply_frame(&heartbeat, now()), Err(FrameRejection::SplitView(_))));

    let frame =
        fixture.changes(vec![fixture.issued(Digest::default()), fixture.status(Status::Suspended)]);
    assert!(matches!(replica.apply_frame(&frame, now()), Err(FrameRejection::SplitView(_))));
    assert_eq!(
        (replica.position(), fixture.status_in(&replica)),
        (Some(held), Some(Status::Suspended))
    );
    assert_eq!(replica.trust.entries.certificates.len(), 0);
    // The suspension was not saved, so a restart must not serve.
    assert_eq!(fixture.restart().unwrap().trust.age(now()), Duration::MAX);
}

#[test]
fn a_heartbeat_counts_from_its_signing_and_only_at_its_position() {
    let (mut fixture, mut replica) = Fixture::new();
    let later = now() + Duration::from_secs(100);
    replica.apply_frame(&fixture.heartbeat(now()), later).unwrap();
    replica.apply_frame(&fixture.heartbeat(later + MAX_CLOCK_LEAD * 2), later).unwrap();
    assert_eq!(replica.trust.age(later), Duration::from_secs(100));

    let _withheld = fixture.changes(vec![fixture.status(Status::Revoked)]);
    assert!(matches!(
        replica.apply_frame(&fixture.heartbeat(later), later),
        Err(FrameRejection::OutOfOrder)
    ));
    assert_eq!(fixture.restart().unwrap().trust.confirmed_at(), now());
}

#[test]
fn changes_are_taken_only_in_their_turn_even_under_one_head() {
    let (mut fixture, mut replica) = Fixture::new();
    let [suspended, reinstated, again, early] =
        [Status::Suspended, Status::Active, Status::Suspended, Status::Active]
            .map(|status| fixture.changes(vec![fixture.status(status)]));
    replica.apply_frame(&suspended, now()).unwrap();
    assert!(matches!(replica.apply_frame(&early, now()), Err(FrameRejection::OutOfOrder)));
    replica.apply_frame(&reinstated, now()).unwrap();
    replica.apply_frame(&again, now()).unwrap();
    assert!(matches!(replica.apply_frame(&reinstated, now()), Err(FrameRejection::OutOfOrder)));
    assert_eq!(fixture.status_in(&replica), Some(Status::Suspended));
}

#[test]
fn nothing_undoes_a_revocation() {
    let (mut fixture, mut replica) = Fixture::new();
    let (agent_id, serial) = (fixture.agent_id, fixture.serial);
    let issued = fixture.issued(Digest::default());
    let revoked = Change::Notify(Revocation {
        subject_agent_id: agent_id,
        certificate_serial: serial,
        revocation_reason: RevocationReason::Unspecified,
        effective_at: now(),
    });
    let retired = fixture.status(Status::Revoked);
    let undone = [issued.clone(), fixture.status(Status::Active), fixture.registered()];
    replica
        .apply_frame(&fixture.changes([[issued, revoked, retired], undone].concat()), now())
        .unwrap();
    for replica in [replica, fixture.restart().unwrap()] {
        assert!(replica.trust.entries.certificates.get(&serial).unwrap().revoked);
        assert_eq!(fixture.status_in(&replica), Some(Status::Revoked));
    }
}

#[test]
fn a_write_torn_by_a_crash_is_dropped_and_written_over() {
    let (mut fixture, mut replica) = Fixture::new();
    let frame = fixture.changes(vec![fixture.status(Status::Suspended)]);
    replica.apply_frame(&frame, now()).unwrap();
    let saved = fs::read(fixture.log()).unwrap();
    fs::write(fixture.log(), &saved[..saved.len() - 10]).unwrap();

    let mut replica = fixture.restart().unwrap();
    assert_eq!(fixture.status_in(&replica), Some(Status::Active));
    replica.apply_frame(&frame, now()).unwrap();
    assert_eq!(fs::read(fixture.log()).unwrap(), saved);
}

#[test]
fn an_edited_or_shortened_log_is_not_served_on() {
    let (mut fixture, mut replica) = Fixture::new();
    let before = fs::read(fixture.log()).unwrap();
    replica.apply_frame(&fixture.changes(vec![fixture.status(Status::Suspended)]), now()).unwrap();
    replica.apply_frame(&fixture.heartbeat(now() + Duration::from_secs(1)), now()).unwrap();
    assert_eq!(fixture.restart().unwrap().trust.age(now()), Duration::ZERO);

    let mut edited = fs::read(fixture.log()).unwrap();
    *edited.last_mut().unwrap() ^= 1;
    for damaged in [edited, before, b"rubbish".to_vec(), Vec::new()] {
        fs::write(fixture.log(), damaged).unwrap();
        assert_eq!(fixture.restart().unwrap().trust.age(now()), Duration::MAX);
    }
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let (fixture, _) = Fixture::new();
    fs::write(fixture.log(), "scopegate trust state, format 99\n").unwrap();
    assert!(fixture.restart().err().unwrap().to_string().contains("format 99"));
    assert_eq!(fs::read(fixture.log()).unwrap(), b"scopegate trust state, format 99\n");
}

#[test]
fn compaction_keeps_what_arrived_meanwhile_and_admits_nothing_new() {
    let (mut fixture, mut replica) = Fixture::new();
    assert!(replica.begin_compaction().unwrap().is_none());
    replica
        .apply_frame(&fixture.changes(vec![fixture.status(Status::Active); 3000]), now())
        .unwrap();

    let stranger =
        Change::Registered { agent_id: AgentId(Digest::of(b"other")), status: Status::Active };
    let mut compaction = replica.begin_compaction().unwrap().unwrap();
    let refused = replica.compact(&mut compaction, &fixture.snapshot(vec![stranger]), now());
    assert!(matches!(refused, Err(FrameRejection::Unannounced)));
    drop(compaction);

    // The snapshot falls between the two changes of one frame, which has not arrived yet.
    let mut compaction = replica.begin_compaction().unwrap().unwrap();
    let before = fixture.head;
    fixture.head = before.advance(b"");
    let page = fixture.snapshot(vec![fixture.registered()]);
    fixture.head = before;
    assert!(!replica.compact(&mut compaction, &page, now()).unwrap());
    replica
        .apply_frame(
            &fixture
                .changes(vec![fixture.status(Status::Active), fixture.status(Status::Suspended)]),
            now(),
        )
        .unwrap();
    assert!(replica.compact(&mut compaction, &page, now()).unwrap());
    replica.finish_compaction(compaction).unwrap();

    assert!(fs::metadata(fixture.log()).unwrap().len() < 2000);
    let restarted = fixture.restart().unwrap();
    assert_eq!(
        (restarted.position(), fixture.status_in(&restarted)),
        (Some(fixture.head), Some(Status::Suspended))
    );
}

#[test]
fn a_gateway_that_knows_it_is_behind_is_stale_until_it_moves_on() {
    let (mut fixture, mut replica) = Fixture::new();
    let replayed = fixture.heartbeat(now());
    let next = fixture.changes(vec![fixture.status(Status::Suspended)]);
    assert!(replica.apply_frame(&fixture.heartbeat(now()), now()).is_err());
    replica.apply_frame(&replayed, now()).unwrap();
    assert_eq!(replica.trust.age(now()), Duration::MAX);
    replica.apply_frame(&next, now()).unwrap();
    assert_eq!(replica.trust.age(now()), Duration::ZERO);

    let unproven = fixture.changes(vec![fixture.issued(Digest::of(b"forged"))]);
    assert!(replica.apply_frame(&unproven, now()).is_err());
    assert_eq!(replica.trust.age(now()), Duration::MAX);
}

#[test]
fn setting_the_clock_back_makes_the_state_no_younger() {
    let (fixture, mut replica) = Fixture::new();
    let (age, day) = (Duration::from_secs(100), Duration::from_secs(86_400));
    replica.apply_frame(&fixture.heartbeat(now() + day), now() + day + age).unwrap();
    replica.correct_age(now());
    assert!(replica.trust.age(now()) >= age);
}

#[test]
fn a_history_is_dropped_only_for_a_reset_that_names_its_position() {
    let (fixture, mut replica) = Fixture::new();
    let reset = |position| Reset::sign(position, 0, &fixture.key).unwrap();
    assert!(replica.reset(&reset(fixture.head.advance(b""))).is_err());
    assert_eq!(replica.position(), Some(fixture.head));

    replica.reset(&reset(fixture.head)).unwrap();
    for replica in [replica, fixture.restart().unwrap()] {
        assert_eq!((replica.position(), replica.trust.age(now())), (None, Duration::MAX));
    }
}
