use std::fs;

use scopegate_protocol::{
    api::RevocationReason,
    cert::Serial,
    feed::{Evidence, Revocation},
    genesis::{Birth, Unsigned},
    key::{PrivateKey, VerifyingKey},
};
use tempfile::TempDir;

use super::*;

/// A stand-in for the control plane, with one registered agent, and the directory of its gateway.
struct Fixture {
    dir: TempDir,
    key: PrivateKey,
    agent_id: AgentId,
    genesis: String,
    head: Position,
}

fn now() -> Timestamp {
    Timestamp::from_seconds(1_800_000_000)
}

impl Fixture {
    fn new() -> (Self, Replica) {
        let key = PrivateKey::generate_ed25519().unwrap();
        let birth = Birth {
            name: &"payer".parse().unwrap(),
            owner_id: &"alice".parse().unwrap(),
            scope: &"a:b".parse().unwrap(),
            governance_zone: None,
            archetype: None,
            agent_public_key: None,
            issuer: "https://localhost",
            issued_at: now(),
        };
        let unsigned = Unsigned::new(&birth, &VerifyingKey::of(&key).unwrap());
        let (agent_id, genesis) = (unsigned.agent_id(), unsigned.sign(&key).unwrap());
        let fixture = Self {
            dir: TempDir::new().unwrap(),
            key,
            agent_id,
            genesis,
            head: Position::default().advance(b""),
        };
        let mut replica = fixture.restart().unwrap();
        replica.take(&fixture.snapshot(vec![fixture.registered()]), now()).unwrap();
        replica.take(&fixture.heartbeat(now()), now()).unwrap();
        (fixture, replica)
    }

    fn restart(&self) -> Result<Replica, FileError> {
        let key = VerifyingKey::of(&self.key).unwrap();
        let keys = PlatformKeys { governance: key, feed: key };
        Replica::open(self.dir.path(), keys, Arc::default(), Arc::default(), now())
    }

    fn seal(&self, message: &Message) -> Vec<u8> {
        Frame::seal(message, &Evidence { genesis: vec![self.genesis.clone()] }, &self.key).unwrap()
    }

    fn snapshot(&self, changes: Vec<Change>) -> Vec<u8> {
        self.seal(&Message::Snapshot {
            at: self.head,
            id: Digest::default(),
            page: 0,
            last: true,
            changes,
        })
    }

    fn heartbeat(&self, time: Timestamp) -> Vec<u8> {
        self.seal(&Message::Heartbeat { at: self.head, time })
    }

    fn changes(&mut self, changes: Vec<Change>) -> Vec<u8> {
        let from = self.head;
        self.head = changes.iter().fold(from, |position, _| position.advance(b""));
        self.seal(&Message::Changes { from, to: self.head, changes })
    }

    fn registered(&self) -> Change {
        Change::Registered { agent_id: self.agent_id, status: Status::Active }
    }

    fn status(&self, status: Status) -> Change {
        Change::Status { agent_id: self.agent_id, status }
    }

    fn status_in(&self, replica: &Replica) -> Option<Status> {
        replica.trust.agents.get(&self.agent_id).map(|status| *status)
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
        replica.take(&fixture.changes(vec![impostor]), now()),
        Err(Rejected::Genesis(..))
    ));

    (fixture.head, fixture.genesis) = (held, fixture.genesis.replace("a:b", "a:c"));
    let frame = fixture.changes(vec![fixture.registered()]);
    assert!(matches!(replica.take(&frame, now()), Err(Rejected::Genesis(..))));
    assert_eq!((replica.position(), replica.trust.agents.len()), (Some(held), 1));
}

#[test]
fn a_heartbeat_counts_from_its_signing_and_only_at_its_position() {
    let (mut fixture, mut replica) = Fixture::new();
    let later = now() + Duration::from_secs(100);
    replica.take(&fixture.heartbeat(now()), later).unwrap();
    replica.take(&fixture.heartbeat(later + MAX_CLOCK_LEAD * 2), later).unwrap();
    assert_eq!(replica.trust.age(later), Duration::from_secs(100));

    let _withheld = fixture.changes(vec![fixture.status(Status::Revoked)]);
    assert!(matches!(replica.take(&fixture.heartbeat(later), later), Err(Rejected::OutOfOrder)));
    assert_eq!(fixture.restart().unwrap().trust.confirmed_at(), now());
}

#[test]
fn nothing_undoes_a_revocation() {
    let (mut fixture, mut replica) = Fixture::new();
    let (agent_id, serial) = (fixture.agent_id, Serial::random());
    let issued =
        Change::Issued { agent_id, serial, fingerprint: Digest::default(), not_after: now() };
    let revoked = Change::Notify(Revocation {
        subject_agent_id: agent_id,
        certificate_serial: serial,
        revocation_reason: RevocationReason::Unspecified,
        effective_at: now(),
    });
    let retired = fixture.status(Status::Revoked);
    let undone = [issued.clone(), fixture.status(Status::Active), fixture.registered()];
    replica.take(&fixture.changes([[issued, revoked, retired], undone].concat()), now()).unwrap();
    for replica in [replica, fixture.restart().unwrap()] {
        assert!(replica.trust.certificates.get(&serial).unwrap().revoked);
        assert_eq!(fixture.status_in(&replica), Some(Status::Revoked));
    }
}

#[test]
fn a_write_torn_by_a_crash_is_dropped_and_written_over() {
    let (mut fixture, mut replica) = Fixture::new();
    let frame = fixture.changes(vec![fixture.status(Status::Suspended)]);
    replica.take(&frame, now()).unwrap();
    let saved = fs::read(fixture.log()).unwrap();
    fs::write(fixture.log(), &saved[..saved.len() - 10]).unwrap();

    let mut replica = fixture.restart().unwrap();
    assert_eq!(fixture.status_in(&replica), Some(Status::Active));
    replica.take(&frame, now()).unwrap();
    assert_eq!(fs::read(fixture.log()).unwrap(), saved);
}

#[test]
fn an_edited_or_shortened_log_is_not_served_on() {
    let (mut fixture, mut replica) = Fixture::new();
    let before = fs::read(fixture.log()).unwrap();
    replica.take(&fixture.changes(vec![fixture.status(Status::Suspended)]), now()).unwrap();
    replica.take(&fixture.heartbeat(now() + Duration::from_secs(1)), now()).unwrap();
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
    replica.take(&fixture.changes(vec![fixture.status(Status::Active); 3000]), now()).unwrap();

    let stranger =
        Change::Registered { agent_id: AgentId(Digest::of(b"other")), status: Status::Active };
    let mut compaction = replica.begin_compaction().unwrap().unwrap();
    let refused = replica.compact(&mut compaction, &fixture.snapshot(vec![stranger]), now());
    assert!(matches!(refused, Err(Rejected::Unannounced)));
    drop(compaction);

    // The snapshot falls between the two changes of one frame, which has not arrived yet.
    let mut compaction = replica.begin_compaction().unwrap().unwrap();
    let before = fixture.head;
    fixture.head = before.advance(b"");
    let page = fixture.snapshot(vec![fixture.registered()]);
    fixture.head = before;
    assert!(!replica.compact(&mut compaction, &page, now()).unwrap());
    replica
        .take(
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
