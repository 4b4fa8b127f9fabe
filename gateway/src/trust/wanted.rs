//! The certificates whose evidence a handshake is waiting for.

use std::mem;

use foldhash::HashSet;
use parking_lot::Mutex;
use scopegate_protocol::cert::Serial;
use tokio::sync::Notify;

/// A handshake that finds no room asks again at the next change or heartbeat.
const MAX_WANTED: usize = 4096;

#[derive(Default)]
pub(super) struct Wanted {
    serials: Mutex<HashSet<Serial>>,
    added: Notify,
}

impl Wanted {
    pub(super) fn add(&self, serial: Serial) {
        let mut serials = self.serials.lock();
        if serials.len() < MAX_WANTED && serials.insert(serial) {
            self.added.notify_one();
        }
    }

    /// Waits until one has been added, and takes them all.
    pub(super) async fn take(&self) -> HashSet<Serial> {
        self.added.notified().await;
        mem::take(&mut self.serials.lock())
    }
}
