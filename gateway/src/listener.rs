//! Accepting connections and handing each to the least busy worker.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroU32,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use dashmap::DashMap;
use prometheus::IntGauge;
use tokio::{net::TcpListener, sync::mpsc};

use crate::server::Shared;

const QUEUE: usize = 4096;

/// Which of the gateway's ports a connection came to.
#[derive(Clone, Copy)]
pub(crate) enum Port {
    Http,
    Agtp,
}

/// A connection on its way to a worker.
pub(crate) struct Accepted {
    pub(crate) tcp: std::net::TcpStream,
    pub(crate) peer: SocketAddr,
    pub(crate) port: Port,
    pub(crate) slot: Slot,
}

/// The way to reach one worker.
pub(crate) struct Inbox {
    queue: mpsc::Sender<Accepted>,
    load: Arc<AtomicUsize>,
}

impl Inbox {
    pub(crate) fn new() -> (Self, mpsc::Receiver<Accepted>) {
        let (queue, accepted) = mpsc::channel(QUEUE);
        (Self { queue, load: Arc::default() }, accepted)
    }
}

/// Counts a connection, against its worker and in all, until it is dropped.
pub(crate) struct Slot {
    load: Arc<AtomicUsize>,
    total: IntGauge,
}

impl Slot {
    fn take(inbox: &Inbox, total: &IntGauge) -> Self {
        inbox.load.fetch_add(1, Ordering::Relaxed);
        total.inc();
        Self { load: inbox.load.clone(), total: total.clone() }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.load.fetch_sub(1, Ordering::Relaxed);
        self.total.dec();
    }
}

/// The handshakes under way, by the address that they come from.
#[derive(Default)]
pub(crate) struct Handshakes(DashMap<IpAddr, u32>);

/// Counts a handshake until it is dropped.
pub(crate) struct Pending<'a>(&'a Handshakes, IpAddr);

impl Handshakes {
    /// `None` if `address` already has `limit` of them.
    pub(crate) fn count(&self, address: IpAddr, limit: NonZeroU32) -> Option<Pending<'_>> {
        // One IPv6 host has a whole /64 to choose from.
        let address = match address.to_canonical() {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            address => address,
        };
        let mut count = self.0.entry(address).or_default();
        (*count < limit.get()).then(|| {
            *count += 1;
            Pending(self, address)
        })
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.0.0.remove_if_mut(&self.1, |_, count| {
            *count -= 1;
            *count == 0
        });
    }
}

/// Accepts until dropped.
pub(crate) async fn accept(
    listener: TcpListener,
    port: Port,
    workers: Arc<[Inbox]>,
    shared: Arc<Shared>,
) {
    let metrics = &shared.metrics;
    loop {
        let (tcp, peer) =
            match listener.accept().await.and_then(|(tcp, peer)| Ok((tcp.into_std()?, peer))) {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!("the gateway cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                }
            };
        let least_busy = workers.iter().min_by_key(|worker| worker.load.load(Ordering::Relaxed));
        let is_taken = least_busy
            .filter(|_| {
                metrics.connections.get() < shared.setup.load().limits.connections.get().into()
            })
            .is_some_and(|worker| {
                worker
                    .queue
                    .try_send(Accepted {
                        tcp,
                        peer,
                        port,
                        slot: Slot::take(worker, &metrics.connections),
                    })
                    .is_ok()
            });
        if !is_taken {
            metrics.handshakes.with_label_values(&["too-many-connections"]).inc();
        }
    }
}
