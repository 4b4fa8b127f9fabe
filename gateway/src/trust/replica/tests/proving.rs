use super::*;

impl Fixture {
    /// A new gateway that has taken `changes` as a snapshot without evidence.
    fn deferring(&self, changes: Vec<Change>) -> Replica {
        let _ = fs::remove_file(self.log());
        let (sealed, mut replica) = (self.snapshot(changes), self.restart().unwrap());
        replica.apply_frame(Frame::open(&sealed, &self.keys.feed).unwrap().signed, now()).unwrap();
        replica
    }

    fn evidence(&self, changes: &[Change]) -> Evidence {
        Frame::open(&self.snapshot(changes.to_vec()), &self.keys.feed).unwrap().evidence().unwrap()
    }
}

fn proofs(replica: &Replica, changes: &[Change]) -> Vec<Proof> {
    changes.iter().filter_map(|change| replica.trust.entries.proof_of(change)).collect()
}

#[test]
fn entries_stay_pending_across_restarts_until_a_whole_pass_has_ended() {
    let (fixture, _) = Fixture::new();
    let changes = vec![fixture.registered(), fixture.issued(Digest::default())];
    let mut replica = fixture.deferring(changes.clone());
    let mut pass = replica.begin_pass().unwrap();
    assert!(replica.finish_pass(&pass).is_err());
    assert_eq!(replica.next_page(&mut pass).unwrap().unwrap(), changes);

    for proved in 1..=2 {
        let evidence = fixture.evidence(&changes[proved - 1..proved]);
        replica.accept(&replica.pending_among(&changes).unwrap().check(&evidence).unwrap());
        let checked = proofs(&replica, &changes).into_iter().filter(|it| *it == Proof::Checked);
        assert_eq!(checked.count(), proved);
        assert_eq!(proofs(&fixture.restart().unwrap(), &changes), [Proof::Pending; 2]);
    }
    assert!(fs::read(fixture.log()).unwrap().starts_with(b"scopegate trust state, format 2\n"));

    assert!(
        replica.pending_among(&changes).is_none()
            && replica.next_page(&mut pass).unwrap().is_none()
    );
    replica.finish_pass(&pass).unwrap();
    assert_eq!(proofs(&fixture.restart().unwrap(), &changes), [Proof::Checked; 2]);
    assert!(fs::read(fixture.log()).unwrap().starts_with(b"scopegate trust state, format 1\n"));
}

#[test]
fn no_evidence_or_that_of_another_certificate_proves_nothing() {
    let (fixture, _) = Fixture::new();
    let forged = [fixture.issued(Digest::of(b"forged"))];
    let replica = fixture.deferring(forged.to_vec());
    for evidence in [Evidence::default(), fixture.evidence(&forged)] {
        let checked = replica.pending_among(&forged).unwrap().check(&evidence);
        assert!(matches!(checked, Err(FrameRejection::Unproven(..))));
    }
}

#[test]
fn a_proof_from_a_dropped_history_counts_for_nothing() {
    let (fixture, _) = Fixture::new();
    let changes = [fixture.registered()];
    let mut replica = fixture.deferring(changes.to_vec());
    let proved =
        replica.pending_among(&changes).unwrap().check(&fixture.evidence(&changes)).unwrap();
    let mut pass = replica.begin_pass().unwrap();
    replica.next_page(&mut pass).unwrap();

    replica.state = State::Empty;
    let again = fixture.snapshot(changes.to_vec());
    replica.apply_frame(Frame::open(&again, &fixture.keys.feed).unwrap().signed, now()).unwrap();
    replica.accept(&proved);
    assert_eq!(proofs(&replica, &changes), [Proof::Pending]);
    assert!(replica.finish_pass(&pass).is_err());
}

#[test]
fn compaction_never_turns_a_pending_entry_into_a_checked_one() {
    let (mut fixture, _) = Fixture::new();
    let mut replica = fixture.deferring(vec![fixture.registered()]);
    let many = fixture.changes(vec![fixture.status(Status::Active); 3000]);
    replica.apply_frame(&many, now()).unwrap();
    assert!(replica.begin_compaction().unwrap().is_none());
    assert!(!replica.trust.entries.already_holds(&fixture.registered(), now()));
}
