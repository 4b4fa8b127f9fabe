//! Checking the evidence that a snapshot came without.
//!
//! Its entries grant nothing until this is done for them, and the saved log says that it holds such
//! entries until it is done for all.

use std::sync::Arc;

use scopegate_protocol::{
    Timestamp,
    feed::{Change, Evidence, EvidenceQuery, Message},
    log::SignedHead,
};

use super::{FrameRejection, Replica, State, evidence};
use crate::trust::{disk::FIRST_FRAME, entries::Proof, keys::Keys};

/// Some announcements, with all that is needed to check their evidence on another thread.
pub(in crate::trust) struct PendingChanges {
    pub(in crate::trust) query: EvidenceQuery,
    head: SignedHead,
    keys: Arc<Keys>,
    era: u64,
}

/// Only [`PendingChanges::check`] makes one.
pub(in crate::trust) struct Proved {
    changes: Vec<Change>,
    era: u64,
}

/// A pass over the pages of the saved snapshot.
pub(in crate::trust) struct Pass {
    /// Where in the log the next page is, if there is one.
    next: Option<u64>,
    era: u64,
}

impl PendingChanges {
    /// A reply has a limited size, so `evidence` may be for the first few only.
    pub(in crate::trust) fn check(self, evidence: &Evidence) -> Result<Proved, FrameRejection> {
        let mut changes = self.query.changes;
        changes.truncate(evidence.statements.len().max(1));
        evidence::check_changes(&changes, &self.head, evidence, &self.keys.published)?;
        Ok(Proved { changes, era: self.era })
    }
}

impl Replica {
    /// Those of `changes` that still need their evidence, if any do.
    pub(in crate::trust) fn pending_among(&self, changes: &[Change]) -> Option<PendingChanges> {
        let is_pending = |it: &&Change| self.trust.entries.proof_of(it) == Some(Proof::Pending);
        let changes: Vec<_> = changes.iter().filter(is_pending).cloned().collect();
        let (_, head) = self.held().filter(|_| !changes.is_empty())?;
        let query = EvidenceQuery { log_size: head.root().size, changes };
        Some(PendingChanges { query, head: head.clone(), keys: self.keys.clone(), era: self.era })
    }

    /// What was proved in a history that has since been dropped counts for nothing.
    pub(in crate::trust) fn accept(&self, proved: &Proved) {
        if proved.era == self.era {
            proved.changes.iter().for_each(|change| self.trust.entries.mark_checked(change));
            self.trust.changed.notify_waiters();
        }
    }

    /// Whether the saved snapshot may hold an entry whose evidence has not been checked.
    pub(in crate::trust) fn has_pending_proofs(&self) -> bool {
        matches!(&self.state, State::Following(held) if held.log.proof() == Proof::Pending)
    }

    /// Begins a pass, if one is needed.
    pub(in crate::trust) fn begin_pass(&self) -> Option<Pass> {
        self.has_pending_proofs().then_some(Pass { next: Some(FIRST_FRAME), era: self.era })
    }

    /// The changes on the next page, or `None` after the last.
    pub(in crate::trust) fn next_page(
        &self,
        pass: &mut Pass,
    ) -> Result<Option<Vec<Change>>, FrameRejection> {
        let (State::Following(held), Some(offset), true) =
            (&self.state, pass.next, pass.era == self.era)
        else {
            return Ok(None);
        };
        let (bytes, end) = held.log.frame_at(offset)?;
        let Message::Snapshot { changes, last, .. } =
            self.keys.open(&bytes, Timestamp::default())?.message
        else {
            return Err(FrameRejection::OutOfOrder);
        };
        pass.next = (!last).then_some(end);
        Ok(Some(changes))
    }

    /// Ends a pass that has left nothing pending on any page.
    pub(in crate::trust) fn finish_pass(&mut self, pass: &Pass) -> Result<(), FrameRejection> {
        match &mut self.state {
            State::Following(held) if pass.era == self.era && pass.next.is_none() => {
                Ok(held.log.mark_checked()?)
            }
            _ => Err(FrameRejection::OutOfOrder),
        }
    }
}
