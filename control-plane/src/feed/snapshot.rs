//! The whole trust state at one position, in pages.

use std::mem;

use scopegate_protocol::{
    Digest, Timestamp,
    feed::{Change, Evidence, Message, Position, Revocation},
    key,
};

use super::{Batch, FRAME_CHANGES};
use crate::{
    error::Result,
    store::{Row, Sql},
};

/// Passes each page to `send`, and returns the position they describe.
///
/// Retired agents and expired certificates are left out: a gateway refuses what it does not know.
pub(super) fn write(
    sql: &Sql,
    with_evidence: bool,
    mut send: impl FnMut(Message, Evidence) -> Result<()>,
) -> Result<Position> {
    let at = super::head(sql)?;
    let id = Digest(key::random());
    let mut pages = 0..;
    let mut flush = |batch: Batch, last| {
        let page = pages.next().unwrap_or(u64::MAX);
        send(Message::Snapshot { at, id, page, last, changes: batch.changes }, batch.evidence)
    };

    let mut batch = Batch::default();
    let mut add = |changes: Vec<Change>| {
        for change in changes {
            if with_evidence {
                batch.gather_evidence(sql, &change)?;
            }
            batch.changes.push(change);
        }
        // A certificate and its revocation stay on one page.
        if batch.is_full() { flush(mem::take(&mut batch), false) } else { Ok(()) }
    };
    let agents = "SELECT id, agent_id, status FROM agents
                  WHERE id > ?1 AND status IN ('active', 'suspended') ORDER BY id LIMIT ?2";
    scan(sql, agents, |row| {
        add(vec![Change::Registered { agent_id: row.at(1)?, status: row.at(2)? }])
    })?;

    let now = Timestamp::now();
    let certificates = "SELECT id, agent_id, serial, fingerprint, not_after, revoked_at, revocation_reason
                        FROM certificates WHERE id > ?1 AND agent_id IS NOT NULL ORDER BY id LIMIT ?2";
    scan(sql, certificates, |row| add(certificate(row, now)?))?;
    flush(batch, true)?;
    Ok(at)
}

/// Visits a table a few rows at a time, so that memory does not grow with it.
fn scan(sql: &Sql, query: &str, mut visit: impl FnMut(&Row<'_>) -> Result<()>) -> Result<()> {
    let mut after = 0u64;
    while let Some(last) =
        sql.all(query, &[&after, &FRAME_CHANGES], |row| visit(row).and(row.at(0)))?.pop()
    {
        after = last;
    }
    Ok(())
}

fn certificate(row: &Row<'_>, now: Timestamp) -> Result<Vec<Change>> {
    let (agent_id, serial, not_after) = (row.at(1)?, row.at(2)?, row.at(4)?);
    if not_after < now {
        return Ok(Vec::new());
    }
    let mut changes = vec![Change::Issued { agent_id, serial, fingerprint: row.at(3)?, not_after }];
    if let Some(effective_at) = row.at(5)? {
        changes.push(Change::Notify(Revocation {
            subject_agent_id: agent_id,
            certificate_serial: serial,
            revocation_reason: row.at(6)?,
            effective_at,
        }));
    }
    Ok(changes)
}
