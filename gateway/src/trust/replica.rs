//! The only writer of the trust state. It takes a frame only if the feed key signed it and it
//! continues exactly from what is already held, so the state never goes backwards.

mod compaction;
#[cfg(test)]
mod tests;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use scopegate_client::files::FileError;
use scopegate_protocol::{
    AgentId, Digest, PlatformKeys, Status, Timestamp,
    feed::{Change, Frame, FrameError, Message, Position},
    genesis::Genesis,
};

pub(super) use self::compaction::Compaction;
use super::{
    Trust,
    disk::{self, Log, NewLog, Reader},
};
use crate::sessions::{Cut, Session, Sessions};

/// How far ahead of ours the control plane's clock may be.
const MAX_CLOCK_LEAD: Duration = Duration::from_secs(300);

pub(crate) struct Replica {
    trust: Arc<Trust>,
    sessions: Arc<Sessions>,
    keys: PlatformKeys,
    dir: PathBuf,
    state: State,
}

enum State {
    Empty,
    Loading(Pages, NewLog),
    Following(Held),
}

struct Held {
    position: Position,
    log: Log,
    /// The log's length when it last held only a snapshot.
    snapshot_bytes: u64,
    frames_since_snapshot: u64,
}

/// Why a frame was not taken.
#[derive(Debug, thiserror::Error)]
pub(super) enum Rejected {
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error("the feed message does not follow from the last one; it is replayed or out of order")]
    OutOfOrder,
    #[error("the Genesis of agent {0} does not verify: {1}")]
    Genesis(AgentId, String),
    #[error("the snapshot holds an agent or certificate that the feed never announced")]
    Unannounced,
    #[error("cannot save the trust state: {0}")]
    Disk(#[from] FileError),
}

/// What taking a frame did.
#[derive(Default)]
pub(super) struct Taken {
    /// The sessions to wait for before acknowledging.
    pub(super) cut: Vec<Arc<Session>>,
    /// Whether it was a heartbeat, so that nothing is left to catch up on.
    pub(super) is_current: bool,
}

impl Replica {
    /// Loads what is saved in `dir`. Damaged state is not used, and is replaced from the feed.
    pub(crate) fn open(
        dir: &Path,
        keys: PlatformKeys,
        trust: Arc<Trust>,
        sessions: Arc<Sessions>,
        now: Timestamp,
    ) -> Result<Self, FileError> {
        let mut replica = Self { trust, sessions, keys, dir: dir.to_owned(), state: State::Empty };
        match Reader::open(dir)?.map(|reader| replica.load(reader)) {
            Some(Ok(held)) => {
                replica.trust.forget_expired(now);
                replica.load_heartbeat(held.position, now);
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

    /// Where to resume the feed, if there is anything to resume.
    pub(super) fn position(&self) -> Option<Position> {
        match &self.state {
            State::Following(held) => Some(held.position),
            State::Empty | State::Loading(..) => None,
        }
    }

    /// Checks a frame, applies it, cuts the sessions it affects, and saves it.
    pub(super) fn take(&mut self, bytes: &[u8], now: Timestamp) -> Result<Taken, Rejected> {
        let frame = Frame::open(bytes, &self.keys.feed)?;
        let taken = match (&frame.message, self.position()) {
            (Message::Changes { from, to, changes }, Some(held))
                if *from == held && to.sequence > held.sequence =>
            {
                self.check_evidence(&frame, changes)?;
                let cut = self.apply(changes);
                self.save(&frame, *to)?;
                Taken { cut, is_current: false }
            }
            (Message::Heartbeat { at, time }, Some(held)) if *at == held => {
                self.take_heartbeat(&frame, *time, now);
                Taken { cut: Vec::new(), is_current: true }
            }
            (Message::Snapshot { .. }, None) => {
                self.take_page(&frame).map(|()| Taken::default())?
            }
            _ => return Err(Rejected::OutOfOrder),
        };
        self.trust.changed.notify_waiters();
        Ok(taken)
    }

    /// CERT 3.1.2: an Agent-ID counts only once its Genesis has been verified.
    fn check_evidence(&self, frame: &Frame<'_>, changes: &[Change]) -> Result<(), Rejected> {
        let evidence = frame.evidence()?;
        let mut documents = evidence.genesis.iter();
        for change in changes {
            if let Change::Registered { agent_id, .. } = *change {
                let refuse = |why: &dyn ToString| Rejected::Genesis(agent_id, why.to_string());
                let json = documents.next().ok_or_else(|| refuse(&"it was not sent"))?;
                let genesis =
                    Genesis::verify(json, &self.keys.governance).map_err(|error| refuse(&error))?;
                if genesis.agent_id != agent_id {
                    return Err(refuse(&"it is another agent's"));
                }
            }
        }
        Ok(())
    }

    /// The state changes before sessions are looked up, and a handshake registers its session
    /// before it reads the state, so neither can miss the other.
    fn apply(&self, changes: &[Change]) -> Vec<Arc<Session>> {
        changes.iter().for_each(|change| self.trust.apply(change));
        let cut = |change: &Change| match change {
            Change::Status { agent_id, status } => {
                self.sessions.cut_agent(*agent_id, |_| match status {
                    Status::Active => Cut::AgentReinstated,
                    Status::Suspended => Cut::AgentSuspended,
                    Status::Deprecated | Status::Revoked => Cut::AgentRevoked,
                })
            }
            Change::Notify(revocation) => {
                self.sessions.cut_agent(revocation.subject_agent_id, |serial| {
                    match serial == revocation.certificate_serial {
                        true => Cut::CertificateRevoked,
                        false => Cut::OtherCertificateRevoked,
                    }
                })
            }
            Change::Registered { .. } | Change::Issued { .. } => Vec::new(),
        };
        changes.iter().flat_map(cut).collect()
    }

    /// If the disk fails, the changes stay in force but the position does not move: they are not
    /// acknowledged, no heartbeat matches, and the gateway goes stale rather than forget them.
    fn save(&mut self, frame: &Frame<'_>, to: Position) -> Result<(), Rejected> {
        if let State::Following(held) = &mut self.state {
            held.log.append(frame.signed).inspect_err(|_| disk::withdraw_heartbeat(&self.dir))?;
            held.position = to;
            held.frames_since_snapshot += 1;
        }
        Ok(())
    }

    fn take_heartbeat(&self, frame: &Frame<'_>, time: Timestamp, now: Timestamp) {
        if self.confirm(time, now)
            && let Err(error) = disk::write_heartbeat(&self.dir, frame.signed)
        {
            tracing::warn!("cannot save the heartbeat: {error}");
        }
    }

    /// Age counts from when a heartbeat was signed, so replaying one gains nothing.
    fn confirm(&self, signed: Timestamp, now: Timestamp) -> bool {
        if signed > now + MAX_CLOCK_LEAD {
            tracing::warn!(
                "ignoring a heartbeat signed at {signed}, because it is {now} here; fix the clocks"
            );
            return false;
        }
        // The second case is our own clock having been set back.
        let last = self.trust.confirmed_at();
        let is_news = signed > last || last > now;
        if is_news {
            self.trust.confirm(signed.min(now));
        }
        is_news
    }

    fn take_page(&mut self, frame: &Frame<'_>) -> Result<(), Rejected> {
        let (mut pages, mut log) =
            match (std::mem::replace(&mut self.state, State::Empty), &frame.message) {
                (_, Message::Snapshot { page: 0, .. }) => {
                    self.trust.clear();
                    disk::withdraw_heartbeat(&self.dir);
                    (Pages::default(), NewLog::create(&self.dir)?)
                }
                (State::Loading(pages, log), _) => (pages, log),
                _ => return Err(Rejected::OutOfOrder),
            };
        let (changes, end) = pages.next(&frame.message)?;
        self.check_evidence(frame, changes)?;
        log.push(frame.signed)?;
        self.apply(changes);
        self.state = match end {
            Some(position) => State::Following(Held::new(position, log.install()?)),
            None => State::Loading(pages, log),
        };
        Ok(())
    }

    /// Evidence was checked before these frames were saved, so only their signatures are now.
    fn load(&self, mut reader: Reader) -> Result<Held, Box<dyn std::error::Error>> {
        let apply = |changes: &[Change]| changes.iter().for_each(|change| self.trust.apply(change));
        let mut pages = Pages::default();
        let mut position = loop {
            let bytes = reader.next()?.ok_or("its snapshot is incomplete")?;
            let frame = Frame::open(&bytes, &self.keys.feed)?;
            let (changes, end) = pages.next(&frame.message)?;
            apply(changes);
            if let Some(position) = end {
                break position;
            }
        };

        let (snapshot_bytes, snapshot_sequence) = (reader.length(), position.sequence);
        let mut frames_since_snapshot = 0;
        while let Some(bytes) = reader.next()? {
            let Message::Changes { from, to, changes } =
                Frame::open(&bytes, &self.keys.feed)?.message
            else {
                return Err(Rejected::OutOfOrder.into());
            };
            // The first frames after a compaction repeat changes that its snapshot already has.
            let overlaps =
                position.sequence == snapshot_sequence && from.sequence < snapshot_sequence;
            if from != position && !overlaps {
                return Err(Rejected::OutOfOrder.into());
            }
            if to.sequence > position.sequence {
                apply(
                    changes.get((position.sequence - from.sequence) as usize..).unwrap_or_default(),
                );
                position = to;
            }
            frames_since_snapshot += 1;
        }
        Ok(Held { position, log: reader.into_log(), snapshot_bytes, frames_since_snapshot })
    }

    /// A heartbeat from beyond the log's end shows that the log has lost changes.
    fn load_heartbeat(&self, position: Position, now: Timestamp) {
        if let Some(bytes) = disk::read_heartbeat(&self.dir)
            && let Ok(Frame { message: Message::Heartbeat { at, time }, .. }) =
                Frame::open(&bytes, &self.keys.feed)
            && at.sequence <= position.sequence
        {
            self.confirm(time, now);
        }
    }
}

impl Held {
    fn new(position: Position, log: Log) -> Self {
        Self { position, snapshot_bytes: log.length(), log, frames_since_snapshot: 0 }
    }
}

/// Checks that pages are those of one snapshot, in order.
#[derive(Default)]
struct Pages {
    snapshot: Option<Digest>,
    expected: u64,
}

impl Pages {
    /// The page's changes and, if it is the last, the snapshot's position.
    fn next<'a>(
        &mut self,
        message: &'a Message,
    ) -> Result<(&'a [Change], Option<Position>), Rejected> {
        match message {
            Message::Snapshot { at, id, page, last, changes }
                if *page == self.expected && self.snapshot.get_or_insert(*id) == id =>
            {
                self.expected += 1;
                Ok((changes, last.then_some(*at)))
            }
            _ => Err(Rejected::OutOfOrder),
        }
    }
}
