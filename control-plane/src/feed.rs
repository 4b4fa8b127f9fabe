//! The trust feed as the store holds it: a numbered list of changes, each chained to the last.

mod followers;
mod snapshot;
mod stream;

use scopegate_protocol::feed::{Change, Evidence, Message, Position};

pub(crate) use self::{followers::Followers, stream::Feed};
use crate::{
    error::{Error, Result},
    registry,
    store::{Json, Row, Sql},
};

/// The most changes in a frame.
const FRAME_CHANGES: usize = 512;
/// A frame is closed once its evidence passes this size, well short of the limit on frames.
const FRAME_EVIDENCE_BYTES: usize = 1024 * 1024;

/// Appends `change`, as part of the transaction that made it.
pub(crate) fn publish(sql: &Sql, change: &Change) -> Result<()> {
    let json = serde_json::to_string(change).map_err(Error::store)?;
    let next = head(sql)?.advance(json.as_bytes());
    sql.execute("INSERT INTO feed VALUES (?1, ?2, ?3)", &[&next.sequence, &next.history, &json])
        .map(drop)
}

pub(crate) fn head(sql: &Sql) -> Result<Position> {
    let query = "SELECT sequence, history FROM feed ORDER BY sequence DESC LIMIT 1";
    Ok(sql.optional(query, &[], position)?.unwrap_or_default())
}

/// Refuses a position that this feed never passed through.
fn check_position(sql: &Sql, claimed: Position) -> Result<()> {
    let query = "SELECT sequence, history FROM feed WHERE sequence = ?1";
    if sql.optional(query, &[&claimed.sequence], position)?.unwrap_or_default() == claimed {
        return Ok(());
    }
    let message = format!(
        "the gateway has applied {} changes, and they are not this control plane's; its database \
         may have been restored from an older copy, and may lack revocations",
        claimed.sequence,
    );
    Err(Error::conflict("feed-diverged", message))
}

/// The next frame's worth of changes after `from`, with the position they lead to.
fn changes_after(sql: &Sql, from: Position) -> Result<Option<(Position, Message, Evidence)>> {
    let rows = sql.all(
        "SELECT sequence, history, change FROM feed WHERE sequence > ?1 ORDER BY sequence LIMIT ?2",
        &[&from.sequence, &FRAME_CHANGES],
        |row| Ok((position(row)?, row.get::<Json<Change>>("change")?.0)),
    )?;
    let mut batch = Batch::default();
    let mut to = from;
    for (position, change) in rows {
        batch.gather_evidence(sql, &change)?;
        batch.changes.push(change);
        to = position;
        if batch.is_full() {
            break;
        }
    }
    Ok((to != from).then_some((
        to,
        Message::Changes { from, to, changes: batch.changes },
        batch.evidence,
    )))
}

fn position(row: &Row<'_>) -> Result<Position> {
    Ok(Position { sequence: row.get("sequence")?, history: row.get("history")? })
}

/// The contents of a frame in the making.
#[derive(Default)]
struct Batch {
    changes: Vec<Change>,
    evidence: Evidence,
    evidence_bytes: usize,
}

impl Batch {
    fn gather_evidence(&mut self, sql: &Sql, change: &Change) -> Result<()> {
        if let Change::Registered { agent_id, .. } = change {
            let genesis = registry::genesis(sql, *agent_id)?;
            self.evidence_bytes += genesis.len();
            self.evidence.genesis.push(genesis);
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.changes.len() >= FRAME_CHANGES || self.evidence_bytes >= FRAME_EVIDENCE_BYTES
    }
}
