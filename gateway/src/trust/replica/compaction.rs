//! Keeping the log on disk in proportion to the state.
//!
//! Only the control plane can sign a shorter log, so the gateway fetches a snapshot while it goes
//! on following the feed. Revocations never wait for it.

use scopegate_protocol::{
    Blob, Timestamp,
    feed::{Message, Position},
};

use super::{FrameRejection, LoadedState, NewLog, Pages, Proof, Replica, State};

const MIN_BYTES: u64 = 256 * 1024;
/// Each frame costs a signature check at start-up.
const MAX_FRAMES: u64 = 10_000;

/// A snapshot on its way to disk.
pub(in crate::trust) struct Compaction {
    pages: Pages,
    log: NewLog,
    /// The old log's position and length before the snapshot was asked for.
    began_at: (Position, u64),
    /// The head held then. The snapshot must carry this one, which has been checked.
    pub(in crate::trust) head: Blob,
    is_complete: bool,
}

impl Compaction {
    /// Whether the last page has been taken.
    pub(in crate::trust) fn is_complete(&self) -> bool {
        self.is_complete
    }
}

impl Replica {
    /// Begins a compaction if the log has outgrown its snapshot, or has been displaced by a
    /// successor that is gone. A snapshot that is still being proved has to stay.
    pub(in crate::trust) fn begin_compaction(&self) -> Result<Option<Compaction>, FrameRejection> {
        let State::Following(held) = &self.state else {
            return Ok(None);
        };
        let grown = held.log.length() - held.snapshot_bytes;
        let is_short = grown < MIN_BYTES.max(held.snapshot_bytes / 4)
            && held.frames_since_snapshot < MAX_FRAMES;
        let must_wait = !held.unsaved.is_empty() || self.has_pending_proofs();
        if (is_short && !held.log.is_displaced()) || must_wait {
            return Ok(None);
        }
        let began_at = (held.position, held.log.length());
        Ok(Some(Compaction {
            pages: Pages::default(),
            log: NewLog::create(&self.dir)?,
            began_at,
            head: held.head.bytes().clone(),
            is_complete: false,
        }))
    }

    /// Takes a page, or returns `false` if the feed must first catch up with it.
    ///
    /// The page comes without evidence, so it may hold only what the feed has already proved.
    pub(in crate::trust) fn compact(
        &self,
        compaction: &mut Compaction,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<bool, FrameRejection> {
        let frame = self.keys.open(bytes, now)?;
        let Message::Snapshot { at, .. } = frame.message else {
            return Err(FrameRejection::OutOfOrder);
        };
        if at.sequence < compaction.began_at.0.sequence {
            return Err(FrameRejection::OutOfOrder);
        }
        if self.position().is_none_or(|held| held.sequence < at.sequence) {
            return Ok(false);
        }
        let page = compaction.pages.next(&frame.message)?;
        if *page.head != compaction.head
            || !page.changes.iter().all(|change| self.trust.entries.already_holds(change, now))
        {
            return Err(FrameRejection::Unannounced);
        }
        compaction.log.push(frame.signed, Proof::Checked)?;
        compaction.is_complete = page.is_last;
        Ok(true)
    }

    /// Adds the changes that arrived meanwhile, and puts the new log in place of the old.
    pub(in crate::trust) fn finish_compaction(
        &mut self,
        mut compaction: Compaction,
    ) -> Result<(), FrameRejection> {
        let (State::Following(held), true) = (&mut self.state, compaction.is_complete) else {
            return Err(FrameRejection::OutOfOrder);
        };
        held.unsaved.save(&mut held.log)?;
        compaction.log.push_tail(&held.log, compaction.began_at.1)?;
        *held = LoadedState::new(held.position, held.head.clone(), compaction.log.install()?);
        self.trust.forget_revoked();
        Ok(())
    }
}
