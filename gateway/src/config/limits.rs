//! `[gateway.limits]`.

use std::num::NonZeroU32;

use scopegate_policies::RateLimit;
use scopegate_protocol::{Period, Size, agtp};
use serde::{Deserialize, Deserializer, de};

/// The defaults are in the `Default` implementation below.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    pub(crate) connections: NonZeroU32,
    pub(crate) connections_per_agent: NonZeroU32,
    /// Connections from one address that have not finished their handshake.
    pub(crate) handshakes_per_address: NonZeroU32,
    pub(crate) handshake_timeout: Period,
    /// A request's start line and headers.
    #[serde(deserialize_with = "header_size")]
    pub(crate) header_size: Size,
    /// From the first byte of a request to the end of its head or, on AGTP, of its body. An MCP
    /// or A2A message has as long again.
    pub(crate) header_timeout: Period,
    pub(crate) http2_streams: NonZeroU32,
    /// Streams that a caller may reset before they are handled, or break, on one connection.
    pub(crate) http2_resets: NonZeroU32,
    pub(crate) max_body: Size,
    /// AGTP bodies are held in memory, so they have a limit of their own in both directions.
    pub(crate) max_agtp_body: Size,
    /// All the bodies that are held in memory at one time.
    pub(crate) held_bodies: Size,
    pub(crate) held_bodies_per_agent: Size,
    /// For a connection with no request.
    pub(crate) idle_timeout: Period,
    /// For a response or a WebSocket with no byte moving in either direction.
    pub(crate) stream_idle_timeout: Period,
    /// For requests in flight when the process is asked to stop.
    pub(crate) drain_timeout: Period,
    /// On each agent's requests to all routes together.
    pub(crate) rate_limit: Option<RateLimit>,
}

impl Default for Limits {
    fn default() -> Self {
        let count = |count| NonZeroU32::new(count).expect("no default is zero");
        Self {
            connections: count(65_536),
            connections_per_agent: count(4096),
            handshakes_per_address: count(4096),
            handshake_timeout: Period::seconds(10),
            // Room for an `Authority-Scope` that lists the longest commitment.
            header_size: Size(64 << 10),
            header_timeout: Period::seconds(10),
            http2_streams: count(256),
            http2_resets: count(256),
            max_body: Size(16 << 30),
            max_agtp_body: Size(4 << 20),
            held_bodies: Size(1 << 30),
            held_bodies_per_agent: Size(64 << 20),
            idle_timeout: Period::seconds(300),
            stream_idle_timeout: Period::seconds(3600),
            drain_timeout: Period::seconds(30),
            rate_limit: None,
        }
    }
}

impl Limits {
    pub(crate) fn agtp(&self) -> agtp::Limits {
        let bytes = |Size(bytes)| usize::try_from(bytes).unwrap_or(usize::MAX);
        agtp::Limits { head_bytes: bytes(self.header_size), body_bytes: bytes(self.max_agtp_body) }
    }
}

fn header_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
    let size = Some(Size::deserialize(deserializer)?)
        .filter(|size| (1 << 10..=256 << 10).contains(&size.0));
    size.ok_or_else(|| de::Error::custom("header_size must be from 1KiB to 256KiB"))
}
