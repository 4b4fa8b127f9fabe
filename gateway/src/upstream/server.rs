//! One address of an upstream: how to connect to it, and how it has been doing.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use http::HeaderValue;
use rustls::{ClientConfig, pki_types::ServerName};
use scopegate_client::tls;
use scopegate_policies::{Scheme, Upstream, UpstreamUrl};
use scopegate_protocol::{AgentId, BindingKey, Digest, Timestamp, agtp};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;

use crate::read_ahead::ReadAhead;

/// A connection to a server, in the clear or not.
pub(crate) type Io = Either<TcpStream, Box<TlsStream<ReadAhead>>>;

/// One of an upstream's URLs, with what its addresses share.
pub(super) struct Target {
    pub(super) url: UpstreamUrl,
    pub(super) host: HeaderValue,
    pub(super) tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    /// When the certificate that we present expires.
    pub(super) identity_not_after: Option<Timestamp>,
    pub(super) connect_timeout: Duration,
    pub(super) idle_timeout: Option<Duration>,
}

/// An agent is known here by the first word of its id.
const NO_AGENT: u64 = 0;

pub(super) struct Server {
    pub(super) target: Arc<Target>,
    pub(super) address: SocketAddr,
    /// From the address alone, so that every gateway ranks servers alike.
    seed: u64,
    alias: OnceLock<u64>,
    failures_in_a_row: AtomicU32,
    /// The one agent whose requests those all were, or [`NO_AGENT`].
    failing_agent: AtomicU64,
    /// The agent for which alone it is passed over, and until when.
    avoided_by: AtomicU64,
    avoided_until: AtomicU64,
    /// Milliseconds since the Unix epoch; zero if it is not ejected.
    ejected_until: AtomicU64,
    pub(super) fails_checks: AtomicBool,
}

impl Server {
    pub(super) fn new(target: Arc<Target>, address: SocketAddr) -> Arc<Self> {
        Arc::new(Self {
            target,
            address,
            seed: first_word(&Digest::of(address.to_string().as_bytes())),
            alias: OnceLock::new(),
            failures_in_a_row: AtomicU32::new(0),
            failing_agent: AtomicU64::new(NO_AGENT),
            avoided_by: AtomicU64::new(NO_AGENT),
            avoided_until: AtomicU64::new(0),
            ejected_until: AtomicU64::new(0),
            fails_checks: AtomicBool::new(false),
        })
    }

    /// Connects, and says which protocol to speak. An upgrade is possible only in HTTP/1.1.
    pub(super) async fn connect(&self, is_upgrade: bool) -> io::Result<(Io, Scheme)> {
        let scheme = self.target.url.scheme();
        let connect = async {
            let tcp = TcpStream::connect(self.address).await?;
            tcp.set_nodelay(true)?;
            let Some((tls, name)) = self.target.tls.clone() else {
                return Ok((Either::Left(tcp), scheme));
            };
            // The server might not notice, because a resumed handshake shows it no certificate.
            if let Some(expired) =
                self.target.identity_not_after.filter(|&it| Timestamp::now() > it)
            {
                return Err(io::Error::other(format!("our cert_file expired at {expired}")));
            }
            let protocols = match scheme {
                Scheme::Agtp => &[agtp::ALPN],
                _ => &tls::HTTP_PROTOCOLS[usize::from(is_upgrade)..],
            };
            let protocols = protocols.iter().map(|name| name.to_vec()).collect();
            let stream = TlsConnector::from(tls)
                .with_alpn(protocols)
                .connect(name, ReadAhead::new(tcp))
                .await?;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Ok((Either::Right(stream.into()), if is_http2 { Scheme::H2c } else { scheme }))
        };
        tokio::time::timeout(self.target.connect_timeout, connect).await?
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.ejected_until.load(Relaxed) == 0 && !self.fails_checks.load(Relaxed)
    }

    pub(super) fn is_healthy_for(&self, agent_id: AgentId) -> bool {
        self.is_healthy() && self.avoided_by.load(Relaxed) != first_word(&agent_id.0)
    }

    /// A name for this address that is the same at every gateway, and tells an agent nothing.
    pub(super) fn alias(&self, key: &BindingKey) -> u64 {
        *self.alias.get_or_init(|| {
            let key = key.for_endpoint(&self.address.to_string(), "");
            first_word(&Digest::of(&key.bind(AgentId(Digest::default()), b"")))
        })
    }

    /// Rendezvous hashing: an agent goes to the healthy server that ranks it highest, so losing a
    /// server moves only that server's agents.
    pub(super) fn rank(&self, agent_id: AgentId) -> u64 {
        let product = u128::from(self.seed ^ first_word(&agent_id.0)) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    }

    pub(super) fn note_success(&self) {
        // Read first, so that workers do not fight over the cache line on every request.
        if self.failures_in_a_row.load(Relaxed) > 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    /// `caused_by` is the agent whose request may be to blame. An agent can make its own requests
    /// slow or fatal, so failures that are all one agent's take the server from that agent alone.
    ///
    /// The count outlasts an ejection, so one more failure ejects the server again.
    pub(super) fn note_failure(&self, config: &Upstream, caused_by: Option<AgentId>) {
        let failures = self.failures_in_a_row.fetch_add(1, Relaxed).saturating_add(1);
        let agent = caused_by
            .map(|agent_id| first_word(&agent_id.0))
            .filter(|&agent| failures == 1 || self.failing_agent.load(Relaxed) == agent);
        self.failing_agent.store(agent.unwrap_or(NO_AGENT), Relaxed);
        if failures < config.eject_after.get() {
            return;
        }
        let until = (Timestamp::now() + config.eject_for.duration()).millis();
        if let Some(agent) = agent {
            self.avoided_until.store(until, Relaxed);
            self.avoided_by.store(agent, Relaxed);
        } else if self.ejected_until.swap(until, Relaxed) == 0 {
            tracing::warn!(upstream = config.name, server = %self.address, "failed {failures} times in a row, so is passed over for {}", config.eject_for);
        }
    }

    pub(super) fn end_ejection_if_due(&self, now: Timestamp) {
        let _ = self
            .ejected_until
            .fetch_update(Relaxed, Relaxed, |until| (until <= now.millis()).then_some(0));
        let is_due = self.avoided_until.load(Relaxed) <= now.millis();
        let _ = self.avoided_by.fetch_update(Relaxed, Relaxed, |agent| {
            (is_due && agent != NO_AGENT).then_some(NO_AGENT)
        });
    }
}

fn first_word(hash: &Digest) -> u64 {
    u64::from_be_bytes(hash.0.as_chunks().0[0])
}
