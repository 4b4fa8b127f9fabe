//! Reading the saved state back. Only signatures and order are checked here. Evidence was
//! checked before a frame was saved, unless the log's header says otherwise of its snapshot.

use scopegate_protocol::{
    Timestamp,
    feed::{Change, Frame, Message, Position},
};

use super::{FrameRejection, LoadedState, Pages, Proof, Replica, evidence};
use crate::trust::disk::{self, Reader};

impl Replica {
    pub(super) fn load(
        &self,
        mut reader: Reader,
    ) -> Result<LoadedState, Box<dyn std::error::Error>> {
        let apply = |changes: &[Change], proof| {
            changes.iter().for_each(|change| self.trust.entries.apply(change, proof));
        };
        let mut pages = Pages::default();
        let (mut position, mut latest_head) = loop {
            let bytes = reader.next()?.ok_or("its snapshot is incomplete")?;
            let frame = self.keys.open(&bytes, Timestamp::default())?;
            let page = pages.next(&frame.message)?;
            apply(page.changes, reader.proof);
            if page.is_last {
                break (page.at, page.head.clone());
            }
        };

        let snapshot_bytes = reader.length();
        let snapshot_sequence = position.sequence;
        let mut frames_since_snapshot = 0;
        while let Some(bytes) = reader.next()? {
            let Message::Changes { from, to, head, changes } =
                self.keys.open(&bytes, Timestamp::default())?.message
            else {
                return Err(FrameRejection::OutOfOrder.into());
            };
            // The first frames after a compaction repeat changes that its snapshot already has.
            let overlaps =
                position.sequence == snapshot_sequence && from.sequence < snapshot_sequence;
            if from != position && !overlaps {
                return Err(FrameRejection::OutOfOrder.into());
            }
            if to.sequence > position.sequence {
                apply(
                    changes.get((position.sequence - from.sequence) as usize..).unwrap_or_default(),
                    Proof::Checked,
                );
                position = to;
            }
            latest_head = head;
            frames_since_snapshot += 1;
        }
        let head = evidence::signed_head(&latest_head, &self.keys.published)?;
        Ok(LoadedState {
            snapshot_bytes,
            frames_since_snapshot,
            ..LoadedState::new(position, head, reader.into_log())
        })
    }

    /// A heartbeat from beyond the log's end shows that the log has lost changes.
    pub(super) fn load_heartbeat(&mut self, position: Position, now: Timestamp) {
        if let Some(bytes) = disk::read_heartbeat(&self.dir)
            && let Ok(Frame { message: Message::Heartbeat { at, time, cosigned }, .. }) =
                self.keys.open(&bytes, Timestamp::default())
            && at.sequence <= position.sequence
        {
            self.trust.witness(&cosigned);
            self.freshness.confirm(time, now);
        }
    }
}
