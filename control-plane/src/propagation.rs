//! Sending the feed to gateways, and waiting until they have applied it.

mod followers;
mod relay;
mod shared_reads;
mod snapshot;
mod stream;
mod update;

use std::mem;

use scopegate_protocol::{
    Digest,
    feed::{Change, Evidence, EvidenceQuery, Message, Position},
    log::merkle::Subtrees,
};

pub(crate) use self::{
    followers::Followers,
    relay::run_relay,
    stream::{FeedRequest, FeedServer, FeedTip},
};
use crate::{
    error::{Error, Result},
    feed,
    log::{AGTP, View, losses::KnownHead},
    platform::Platform,
    registry,
    store::Sql,
};

/// The most changes in a frame.
const FRAME_CHANGES: usize = 512;
/// A frame is closed once its evidence passes this size, well short of the limit on frames.
const FRAME_EVIDENCE_BYTES: usize = 1024 * 1024;

/// How far a gateway has been brought.
#[derive(Clone, Copy, PartialEq)]
struct Progress {
    position: Position,
    /// The size of the last head it was given.
    log_size: u64,
}

/// The next frame's worth of changes after `from`, with where they lead.
fn changes_after(
    sql: &Sql,
    platform: &Platform,
    from: Progress,
) -> Result<Option<(Progress, Message, Evidence)>> {
    let rows = feed::after(sql, from.position, FRAME_CHANGES)?;
    if rows.is_empty() {
        return Ok(None);
    }
    let log = latest_to_send(sql, platform)?;
    let head = log.head.bytes().clone();
    let mut to = Progress { log_size: log.head.root().size, ..from };
    let mut batch = Batch::new(sql, Some(log));
    for (position, change) in rows {
        // A change that the follower cannot read is passed over, and still moves its position.
        change.map_or(Ok(()), |change| batch.push(change))?;
        to.position = position;
        if batch.is_full() {
            break;
        }
    }
    let (changes, mut evidence) = batch.take();
    evidence.consistency.push(consistency(sql, from.log_size, to.log_size)?);
    Ok(Some((
        to,
        Message::Changes { from: from.position, to: to.position, head, changes },
        evidence,
    )))
}

/// The evidence for the first changes of `query`: as many as a frame would hold.
fn evidence_for(sql: &Sql, platform: &Platform, query: EvidenceQuery) -> Result<Evidence> {
    let mut batch = Batch::new(sql, Some(View::of_size(sql, &platform.keys(), query.log_size)?));
    for change in query.changes {
        batch.push(change)?;
        if batch.is_full() {
            break;
        }
    }
    Ok(batch.take().1)
}

/// The log at its latest head. A head that a gateway is sent is remembered first, because the
/// replica that signed it may have died before it could be.
fn latest_to_send<'a>(sql: &'a Sql, platform: &Platform) -> Result<View<'a>> {
    let log = View::latest(sql, &platform.keys())?;
    if platform.is_shared {
        let head = KnownHead::signed(AGTP, log.head.head());
        platform.log_guard.remember(AGTP, head, log.head.bytes());
    }
    Ok(log)
}

/// The proof between two sizes of the log, whichever is the smaller.
fn consistency(sql: &Sql, a: u64, b: u64) -> Result<Vec<Digest>> {
    AGTP.tiles(sql).consistency_path(a.min(b), a.max(b))
}

/// The contents of a frame in the making.
struct Batch<'a> {
    sql: &'a Sql,
    /// What to prove the changes against, if evidence is wanted.
    log: Option<View<'a>>,
    changes: Vec<Change>,
    evidence: Evidence,
    evidence_bytes: usize,
}

impl<'a> Batch<'a> {
    fn new(sql: &'a Sql, log: Option<View<'a>>) -> Self {
        Self { sql, log, changes: Vec::new(), evidence: Evidence::default(), evidence_bytes: 0 }
    }

    fn push(&mut self, change: Change) -> Result<()> {
        let included = match (&change, &mut self.log) {
            (Change::Registered { agent_id, .. }, Some(log)) => {
                let genesis = registry::genesis::load(self.sql, &mut log.tiles, *agent_id)?;
                self.evidence_bytes += genesis.document.len();
                self.evidence.genesis.push(genesis.document);
                Some(log.included(genesis.log_position)?)
            }
            (Change::Issued { log_index, .. }, Some(log)) => Some(log.included(*log_index)?),
            _ => None,
        };
        self.evidence_bytes += included.as_ref().map_or(0, |it| it.statement.len() + it.path.len());
        self.evidence.statements.extend(included);
        self.changes.push(change);
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.changes.len() >= FRAME_CHANGES || self.evidence_bytes >= FRAME_EVIDENCE_BYTES
    }

    fn take(&mut self) -> (Vec<Change>, Evidence) {
        self.evidence_bytes = 0;
        (mem::take(&mut self.changes), mem::take(&mut self.evidence))
    }
}

fn diverged() -> Error {
    Error::conflict(
        "feed-diverged",
        "the control plane lacks changes that the gateway has applied; its database may have been \
         restored from an older copy, and may lack revocations",
    )
}
