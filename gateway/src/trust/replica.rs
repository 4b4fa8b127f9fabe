//! The only writer of the trust state. It takes a frame only if the feed key signed it and it
//! continues exactly from what is already held, so the state never goes backwards.

mod compaction;
mod evidence;
mod freshness;
mod load;
mod proving;
#[cfg(test)]
mod tests;
mod unsaved;

use std::{
    io::Read,
    mem,
    path::{Path, PathBuf},
    sync::Arc,
};

use scopegate_os::{
    files,
    files::{Access, AtPath, FileError},
};
use scopegate_protocol::{
    AgentId, Blob, Digest, Status, Timestamp,
    cert::ClientChainVerifier,
    feed::{Change, Frame, FrameError, Message, Position},
    log::{LogError, SignedHead},
    recovery::Reset,
    rotation::Succession,
};

pub(super) use self::compaction::Compaction;
use self::{freshness::Freshness, unsaved::Unsaved};
use super::{
    Trust,
    disk::{self, Log, NewLog, Reader},
    entries::Proof,
    keys::Keys,
};
use crate::{
    recorder::Notice,
    sessions::{Cut, Session, Sessions},
    throttle::WarningThrottle,
};

pub(crate) struct Replica {
    trust: Arc<Trust>,
    sessions: Arc<Sessions>,
    keys: Arc<Keys>,
    dir: PathBuf,
    state: State,
    /// How many snapshots have been begun, which tells work on one from work on the next.
    era: u64,
    freshness: Freshness,
    /// Sessions that a change has cut, which must close before anything more is acknowledged.
    closing: Vec<Arc<Session>>,
    disk_warning: WarningThrottle,
}

enum State {
    Empty,
    Loading(Pages, NewLog),
    Following(LoadedState),
}

struct LoadedState {
    position: Position,
    /// The transparency log's head, which every later one must extend.
    head: SignedHead,
    log: Log,
    unsaved: Unsaved,
    /// The file's length when it last held only a snapshot.
    snapshot_bytes: u64,
    frames_since_snapshot: u64,
}

/// Why a frame was not applied.
#[derive(Debug, thiserror::Error)]
pub(super) enum FrameRejection {
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error("the feed message does not follow from the last one; it is replayed or out of order")]
    OutOfOrder,
    #[error("the log's head does not verify: {0}")]
    Head(LogError),
    #[error(
        "split view: the log has signed a head that does not extend the one this gateway holds"
    )]
    SplitView([String; 2]),
    #[error("what the feed announces for agent {0} is not proved: {1}")]
    Unproven(AgentId, evidence::ProofError),
    #[error("the snapshot holds an agent or certificate that the feed never announced")]
    Unannounced,
    #[error(
        "the control plane has lost a rotation that this gateway followed; stop the gateway, and \
         run `scopegate gateway join --reset` with a token from `scopegate gateway token`"
    )]
    ForeignReset,
    #[error("cannot save the trust state: {0}")]
    Disk(#[from] FileError),
}

/// What applying a frame did.
#[derive(Default)]
pub(super) struct AppliedFrame {
    /// Who has been shut out, for their records.
    pub(super) notices: Vec<Notice>,
    /// Whether it was a heartbeat, so that nothing is left to catch up on.
    pub(super) is_current: bool,
}

impl Replica {
    /// Loads what is saved in `dir`. Damaged state is not used, and is replaced from the feed.
    pub(crate) fn open(
        dir: &Path,
        keys: Arc<Keys>,
        trust: Arc<Trust>,
        sessions: Arc<Sessions>,
        now: Timestamp,
    ) -> Result<Self, FileError> {
        let mut replica = Self {
            freshness: Freshness::of(trust.clone()),
            trust,
            sessions,
            keys,
            dir: dir.to_owned(),
            state: State::Empty,
            era: 0,
            closing: Vec::new(),
            disk_warning: WarningThrottle::default(),
        };
        match Reader::open(dir)?.map(|reader| replica.load(reader)) {
            Some(Ok(held)) => {
                replica.load_heartbeat(held.position, now);
                replica.trust.forget_expired();
                replica.state = State::Following(held);
            }
            Some(Err(error)) => {
                tracing::error!(
                    "the saved trust state is damaged, so all is refused until the control plane replaces it: {error}"
                );
                replica.trust.clear();
            }
            None => {}
        }
        Ok(replica)
    }

    /// Takes on the keys that `successions` lead to, and returns them, if they are new.
    pub(super) fn rotate(
        &mut self,
        successions: Vec<Succession>,
    ) -> Result<Option<Arc<Keys>>, FrameRejection> {
        // Frames under the new keys cannot be read, so this gateway would fall behind.
        let learnt = self.keys.learn(&self.dir, successions);
        let Some(keys) = learnt.inspect_err(|_| self.freshness.fall_behind())? else {
            return Ok(None);
        };
        self.trust.replace_roots(ClientChainVerifier::new(&keys.roots).at(&self.dir)?);
        self.keys = keys.into();
        Ok(Some(self.keys.clone()))
    }

    /// Where to resume the feed and the log head held there, if there is anything to resume.
    pub(super) fn held(&self) -> Option<(Position, &SignedHead)> {
        match &self.state {
            State::Following(held) => Some((held.position, &held.head)),
            State::Empty | State::Loading(..) => None,
        }
    }

    pub(super) fn position(&self) -> Option<Position> {
        self.held().map(|(position, _)| position)
    }

    /// The position to acknowledge, once the sessions in [`Replica::closing`] have closed. There is
    /// none while a change is held only in memory.
    pub(super) fn saved_position(&self) -> Option<Position> {
        match &self.state {
            State::Following(held) if held.unsaved.is_empty() => Some(held.position),
            _ => None,
        }
    }

    /// The sessions that have been cut and are still open, whichever stream brought the change.
    pub(super) fn closing(&mut self) -> Vec<Arc<Session>> {
        self.closing.retain(|session| !session.is_closed());
        self.closing.clone()
    }

    /// Checks a frame, applies it, cuts the sessions it affects, and saves it.
    pub(super) fn apply_frame(
        &mut self,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<AppliedFrame, FrameRejection> {
        let frame = self.keys.open(bytes, now).inspect_err(|error| {
            // The frame is signed, and may hold a kind of change that only a later release knows.
            if matches!(error, FrameError::Unreadable(_)) {
                self.fall_behind();
            }
        })?;
        let taken = match (&frame.message, self.held()) {
            (Message::Changes { from, to, head, changes }, Some((position, held)))
                if *from == position && to.sequence > position.sequence =>
            {
                // Taking trust away needs no proof, so a bad log must not hold up a revocation.
                let head = self.check(&frame, changes, head, held).inspect_err(|_| {
                    let restrictions: Vec<_> =
                        changes.iter().filter(|change| is_restriction(change)).cloned().collect();
                    self.apply(&restrictions, Proof::Pending);
                    self.fall_behind();
                })?;
                self.apply(changes, Proof::Checked);
                self.advance(&frame, *to, head).inspect_err(|_| self.fall_behind())?;
                self.freshness.catch_up();
                AppliedFrame {
                    notices: changes.iter().filter_map(notice).collect(),
                    is_current: false,
                }
            }
            (Message::Heartbeat { at, time, cosigned }, Some((position, held)))
                if *at == position =>
            {
                evidence::check_cosigned(held, cosigned, &frame.evidence()?, &self.keys.published)?;
                self.trust.witness(cosigned);
                self.apply_heartbeat(&frame, *time, now);
                AppliedFrame { is_current: true, ..AppliedFrame::default() }
            }
            (Message::Snapshot { .. }, None) => {
                self.apply_page(&frame)?;
                AppliedFrame::default()
            }
            (Message::Changes { to: at, .. } | Message::Heartbeat { at, .. }, Some((held, _)))
                if at.sequence > held.sequence =>
            {
                self.freshness.fall_behind();
                return Err(FrameRejection::OutOfOrder);
            }
            _ => return Err(FrameRejection::OutOfOrder),
        };
        self.trust.changed.notify_waiters();
        Ok(taken)
    }

    /// A signed change cannot be taken, and later revocations cannot get past it.
    fn fall_behind(&self) {
        self.freshness.fall_behind();
        disk::withdraw_heartbeat(&self.dir);
    }

    /// Stops vouching for the state, now and after a restart, until the next heartbeat.
    pub(super) fn withdraw(&mut self) {
        self.freshness.withdraw();
        disk::withdraw_heartbeat(&self.dir);
    }

    /// Keeps the state from looking younger than it is, when the clock has been set back.
    pub(super) fn correct_age(&self, now: Timestamp) {
        self.freshness.correct(now);
    }

    /// All that is held, for a control plane that has lost part of it.
    pub(super) fn history(&self) -> Result<impl Read + Send + use<>, FileError> {
        let unsaved = match &self.state {
            State::Following(held) => held.unsaved.records(),
            State::Empty | State::Loading(..) => Vec::new(),
        };
        Ok(super::saved_history(&self.dir)?.chain(std::io::Cursor::new(unsaved)))
    }

    /// Drops a history that the control plane has lost, and refuses all until a snapshot arrives.
    pub(super) fn reset(&mut self, reset: &Reset) -> Result<(), FrameRejection> {
        if !self.position().is_some_and(|position| reset.is_for(position, &self.keys.published)) {
            return Err(FrameRejection::ForeignReset);
        }
        disk::abandon(&self.dir)?;
        self.state = State::Empty;
        self.freshness.withdraw();
        self.trust.clear();
        // The other history may have suspended any of their agents, and a snapshot cuts nobody.
        for session in self.sessions.all() {
            session.cut(Cut::NoLongerTrusted);
            self.closing.push(session);
        }
        Ok(())
    }

    /// Keeps two signed heads that are not of one history, and returns where.
    pub(super) fn save_evidence(
        &self,
        [held, offered]: &[String; 2],
    ) -> Result<PathBuf, FileError> {
        let path = self.dir.join(format!("split-view-{:.16}.json", Digest::of(offered.as_bytes())));
        if !path.exists() {
            files::create(
                &path,
                serde_json::json!({ "held": held, "offered": offered }).to_string(),
                Access::Public,
            )?;
        }
        Ok(path)
    }

    fn check(
        &self,
        frame: &Frame<'_>,
        changes: &[Change],
        head: &Blob,
        held: &SignedHead,
    ) -> Result<SignedHead, FrameRejection> {
        let keys = &self.keys.published;
        let evidence = frame.evidence()?;
        let head = evidence::signed_head(head, keys)?;
        evidence::check_growth(held, &head, &evidence)?;
        evidence::check_changes(changes, &head, &evidence, keys)?;
        Ok(head)
    }

    /// The state changes before sessions are looked up, and a handshake registers its session
    /// before it reads the state, so neither can miss the other.
    fn apply(&mut self, changes: &[Change], proof: Proof) {
        changes.iter().for_each(|change| self.trust.entries.apply(change, proof));
        let cut = |change: &Change| match change {
            Change::Status { agent_id, status } => {
                self.sessions.cut_agent(*agent_id, |session| match status {
                    Status::Active => Some(Cut::AgentReinstated),
                    Status::Suspended => Some(Cut::AgentSuspended),
                    Status::Deprecated if session.ans_name.is_some() => None,
                    Status::Deprecated | Status::Revoked => Some(Cut::AgentRevoked),
                })
            }
            Change::Notify(revocation) => {
                self.sessions.cut_agent(revocation.subject_agent_id, |session| {
                    Some(match session.serial == revocation.certificate_serial {
                        true => Cut::CertificateRevoked,
                        false => Cut::OtherCertificateRevoked,
                    })
                })
            }
            Change::Anchor { agent_id, .. } => {
                self.sessions.cut_agent(*agent_id, |_| Some(Cut::TierChanged))
            }
            Change::Registered { .. } | Change::Issued { .. } | Change::KeyWithdrawn { .. } => {
                Vec::new()
            }
        };
        self.closing.extend(changes.iter().flat_map(cut));
    }

    /// If the disk fails, the gateway goes on following in memory, so that later revocations still
    /// reach it. It acknowledges nothing, and a restart would not serve on the old file.
    fn advance(
        &mut self,
        frame: &Frame<'_>,
        to: Position,
        head: SignedHead,
    ) -> Result<(), FrameRejection> {
        if let State::Following(held) = &mut self.state {
            // No heartbeat arrives while a frame is being refused, so room is made here.
            let _ = held.unsaved.save(&mut held.log);
            held.unsaved.push(frame.signed).at(&self.dir)?;
            held.position = to;
            held.head = head;
            held.frames_since_snapshot += 1;
        }
        if !self.save() {
            disk::withdraw_heartbeat(&self.dir);
        }
        Ok(())
    }

    /// Returns whether the file that a restart would read now holds every change.
    fn save(&mut self) -> bool {
        let State::Following(held) = &mut self.state else {
            return false;
        };
        match held.unsaved.save(&mut held.log) {
            // A displaced file's new owner adds the changes to its own copy.
            Ok(()) => !held.log.is_displaced(),
            Err(error) => {
                self.warn_of_disk(&error);
                false
            }
        }
    }

    fn apply_heartbeat(&mut self, frame: &Frame<'_>, time: Timestamp, now: Timestamp) {
        let is_news = self.freshness.confirm(time, now);
        if self.save()
            && is_news
            && let Err(error) = disk::write_heartbeat(&self.dir, frame.signed)
        {
            self.warn_of_disk(&error);
        }
    }

    fn warn_of_disk(&mut self, error: &FileError) {
        if self.disk_warning.should_warn() {
            tracing::error!(
                "cannot save the trust state, so changes take effect and are not acknowledged; \
                 free some space: {error}"
            );
        }
    }

    fn apply_page(&mut self, frame: &Frame<'_>) -> Result<(), FrameRejection> {
        let (mut pages, mut log) =
            match (mem::replace(&mut self.state, State::Empty), &frame.message) {
                (_, Message::Snapshot { page: 0, .. }) => {
                    self.trust.clear();
                    self.era += 1;
                    disk::withdraw_heartbeat(&self.dir);
                    (Pages::default(), NewLog::create(&self.dir)?)
                }
                (State::Loading(pages, log), _) => (pages, log),
                _ => return Err(FrameRejection::OutOfOrder),
            };
        let page = pages.next(&frame.message)?;
        let (keys, evidence) = (&self.keys.published, frame.evidence()?);
        let head = evidence::signed_head(page.head, keys)?;
        let proof = match evidence.statements.is_empty() && page.changes.iter().any(needs_evidence)
        {
            true => Proof::Pending,
            false => evidence::check_changes(page.changes, &head, &evidence, keys)
                .map(|()| Proof::Checked)?,
        };
        log.push(frame.signed, proof)?;
        self.apply(page.changes, proof);
        self.state = match page.is_last {
            true => State::Following(LoadedState::new(page.at, head, log.install()?)),
            false => State::Loading(pages, log),
        };
        Ok(())
    }
}

fn notice(change: &Change) -> Option<Notice> {
    let (agent_id, serial, why) = match change {
        Change::Status { agent_id, status: Status::Suspended } => {
            (*agent_id, None, Cut::AgentSuspended)
        }
        Change::Status { agent_id, status: Status::Revoked } => {
            (*agent_id, None, Cut::AgentRevoked)
        }
        Change::Notify(it) => {
            (it.subject_agent_id, Some(it.certificate_serial), Cut::CertificateRevoked)
        }
        _ => return None,
    };
    Some(Notice { agent_id, serial, event: why.code() })
}

fn needs_evidence(change: &Change) -> bool {
    matches!(change, Change::Registered { .. } | Change::Issued { .. })
}

fn is_restriction(change: &Change) -> bool {
    match change {
        Change::Status { status, .. } => *status != Status::Active,
        Change::Anchor { is_lost, .. } => *is_lost,
        Change::Notify(_) => true,
        Change::Registered { .. } | Change::Issued { .. } | Change::KeyWithdrawn { .. } => false,
    }
}

impl LoadedState {
    fn new(position: Position, head: SignedHead, log: Log) -> Self {
        let (snapshot_bytes, unsaved) = (log.length(), Unsaved::default());
        Self { position, head, log, unsaved, snapshot_bytes, frames_since_snapshot: 0 }
    }
}

/// Checks that pages are those of one snapshot, in order.
#[derive(Default)]
struct Pages {
    snapshot: Option<(Digest, Blob)>,
    expected: u64,
}

struct Page<'a> {
    at: Position,
    head: &'a Blob,
    changes: &'a [Change],
    is_last: bool,
}

impl Pages {
    fn next<'a>(&mut self, message: &'a Message) -> Result<Page<'a>, FrameRejection> {
        let Message::Snapshot { at, id, head, page, last, changes } = message else {
            return Err(FrameRejection::OutOfOrder);
        };
        let (first_id, first_head) = self.snapshot.get_or_insert_with(|| (*id, head.clone()));
        if *page != self.expected || first_id != id || first_head != head {
            return Err(FrameRejection::OutOfOrder);
        }
        self.expected += 1;
        Ok(Page { at: *at, head, changes, is_last: *last })
    }
}
