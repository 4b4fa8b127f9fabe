//! The whole trust state at one position, in pages.

use scopegate_protocol::{
    Blob, Digest, Timestamp,
    feed::{Change, Evidence, Message},
    key,
};

use super::{Batch, Progress};
use crate::{
    access, error::Result, feed, platform::Platform, registry,
    registry::certificates::announcements, reputation::anchors, store::Sql,
};

/// Which pages carry their evidence.
pub(super) enum Proofs {
    All,
    /// The gateway asks for the rest once it is serving. A small deployment has no rest.
    FirstPage,
    /// The gateway has proved everything already, and gets back the head that it holds.
    None {
        held_head: Blob,
    },
}

/// Passes each page to `send`, and returns where they bring a gateway.
///
/// Revoked agents and expired certificates are left out: a gateway refuses what it does not know.
pub(super) fn write(
    sql: &Sql,
    platform: &Platform,
    proofs: Proofs,
    mut send: impl FnMut(Message, Evidence) -> Result<()>,
) -> Result<Progress> {
    let (at, log) = (feed::head(sql)?, super::latest_to_send(sql, platform)?);
    let progress = Progress { position: at, log_size: log.head.root().size };
    let proves_later_pages = matches!(proofs, Proofs::All);
    let (head, mut batch) = match proofs {
        Proofs::None { held_head } => (held_head, Batch::new(sql, None)),
        Proofs::All | Proofs::FirstPage => (log.head.bytes().clone(), Batch::new(sql, Some(log))),
    };
    let (id, mut pages) = (Digest(key::random()), 0..);
    let mut flush = |(changes, evidence), last| {
        let page = pages.next().unwrap_or(u64::MAX);
        send(Message::Snapshot { at, id, head: head.clone(), page, last, changes }, evidence)
    };

    let mut add = |changes: Vec<Change>| {
        changes.into_iter().try_for_each(|change| batch.push(change))?;
        // A certificate and its revocation stay on one page.
        if !batch.is_full() {
            return Ok(());
        }
        if !proves_later_pages {
            batch.log = None;
        }
        flush(batch.take(), false)
    };
    registry::scan_unrevoked(sql, |agent_id, status| {
        add(vec![Change::Registered { agent_id, status }])
    })?;
    anchors::scan_lost(sql, |agent_id| add(vec![Change::Anchor { agent_id, is_lost: true }]))?;
    announcements::scan_for_snapshot(sql, Timestamp::now(), &mut add)?;
    // A gateway has no use for these, but keeps them for a control plane that is restored.
    access::scan_revoked(sql, |key| add(vec![Change::KeyWithdrawn { key }]))?;
    flush(batch.take(), true)?;
    Ok(progress)
}
