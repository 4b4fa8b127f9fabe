//! Who is following the feed, and how far each has acknowledged.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use scopegate_protocol::{
    Name,
    api::{Acknowledgement, Propagation},
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout},
};

use crate::error::{Error, Result};

/// How long a change waits for connected gateways.
const PATIENCE: Duration = Duration::from_secs(5);
/// A gateway has more than one stream while a dead one times out, or one process hands over.
const MAX_STREAMS: usize = 16;

/// In the id of a stream that another replica serves.
const ELSEWHERE: u64 = 1 << 63;

/// The sequence number that each of a gateway's open streams has acknowledged.
type Streams = BTreeMap<u64, u64>;

#[derive(Default)]
pub(crate) struct Followers {
    gateways: Mutex<BTreeMap<Name, watch::Sender<Streams>>>,
    next_stream: AtomicU64,
    /// Told when one of this replica's own streams opens, acknowledges or closes.
    pub(super) changed: Arc<Notify>,
}

/// One open stream. Dropping it removes it.
pub(super) struct Follower {
    streams: watch::Sender<Streams>,
    id: u64,
    changed: Option<Arc<Notify>>,
}

impl Followers {
    pub(super) fn join(&self, name: &Name) -> Result<Follower> {
        self.add(name, 0, Some(self.changed.clone())).inspect(|_| self.changed.notify_one())
    }

    /// Stands for all of a gateway's streams at another replica.
    pub(super) fn join_elsewhere(&self, name: &Name) -> Result<Follower> {
        self.add(name, ELSEWHERE, None)
    }

    /// What each gateway that follows this replica has acknowledged here.
    pub(super) fn own(&self) -> BTreeMap<Name, u64> {
        let slowest =
            |streams: &Streams| streams.range(..ELSEWHERE).map(|(_, sequence)| *sequence).min();
        self.gateways
            .lock()
            .iter()
            .filter_map(|(name, streams)| Some((name.clone(), slowest(&streams.borrow())?)))
            .collect()
    }

    fn add(&self, name: &Name, mark: u64, changed: Option<Arc<Notify>>) -> Result<Follower> {
        let mut gateways = self.gateways.lock();
        gateways.retain(|_, streams| !streams.borrow().is_empty() || streams.receiver_count() > 0);
        let streams = gateways.entry(name.clone()).or_default().clone();
        if streams.borrow().len() >= MAX_STREAMS {
            return Err(Error::Busy("too many processes follow the feed as this gateway"));
        }
        let id = self.next_stream.fetch_add(1, Ordering::Relaxed) | mark;
        streams.send_modify(|streams| _ = streams.insert(id, 0));
        Ok(Follower { streams, id, changed })
    }

    /// What a gateway's slowest stream has acknowledged, if it has any open.
    pub(crate) fn acknowledged(&self, name: &Name) -> Option<u64> {
        slowest(&self.gateways.lock().get(name)?.borrow())
    }

    /// Waits until those of `gateways` that are connected have acknowledged `sequence`.
    pub(crate) async fn propagation(&self, gateways: Vec<Name>, sequence: u64) -> Propagation {
        let started = Instant::now();
        let mut propagation = Propagation::default();
        let mut waits = Vec::new();
        for name in gateways {
            let streams = self.gateways.lock().get(&name).map(watch::Sender::subscribe);
            let Some(mut streams) = streams.filter(|streams| !streams.borrow().is_empty()) else {
                propagation.offline.push(name);
                continue;
            };
            waits.push(async move {
                let applied = streams.wait_for(|streams| slowest(streams) >= Some(sequence));
                let in_time = timeout(PATIENCE, applied).await.is_ok_and(|result| result.is_ok());
                (name, in_time.then(|| started.elapsed()))
            });
        }
        for (name, took) in join_all(waits).await {
            match took {
                Some(took) => {
                    let milliseconds = took.as_micros() as f64 / 1000.0;
                    propagation.acknowledged.push(Acknowledgement { name, milliseconds });
                }
                None => propagation.pending.push(name),
            }
        }
        propagation
    }
}

fn slowest(streams: &Streams) -> Option<u64> {
    streams.values().copied().min()
}

impl Follower {
    pub(super) fn acknowledge(&self, sequence: u64) {
        if self
            .streams
            .send_if_modified(|streams| streams.insert(self.id, sequence) != Some(sequence))
        {
            self.changed.iter().for_each(|it| it.notify_one());
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.streams.send_modify(|streams| _ = streams.remove(&self.id));
        self.changed.iter().for_each(|it| it.notify_one());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_gateway_has_acknowledged_only_when_all_its_streams_have() {
        let names: Vec<Name> = ["done", "half", "gone"].map(|name| name.parse().unwrap()).into();
        let followers = Followers::default();
        let streams = [0, 1, 1].map(|index| followers.join(&names[index]).unwrap());
        drop(followers.join(&names[2]));
        for (stream, sequence) in streams.iter().zip([7, 7, 6]) {
            stream.acknowledge(sequence);
        }

        let started = Instant::now();
        let propagation = followers.propagation(names.clone(), 7).await;
        assert_eq!(started.elapsed(), PATIENCE);
        let acknowledged: Vec<_> = propagation.acknowledged.into_iter().map(|it| it.name).collect();
        assert_eq!(
            [acknowledged, propagation.pending, propagation.offline],
            [&names[..1], &names[1..2], &names[2..]]
        );
    }
}
