//! The `[gateway]` table of `scopegate.toml`.

use std::{net::SocketAddr, num::NonZeroU8, path::PathBuf};

use scopegate_client::HttpsUrl;
use scopegate_policies::MaxStaleness;
use scopegate_protocol::log::checkpoint::Quorum;
use serde::Deserialize;

/// How a gateway runs.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The address that agents connect to.
    pub listen: SocketAddr,
    /// The control plane to follow.
    pub control_plane: HttpsUrl,
    /// The policy file, relative to `scopegate.toml`. By default `policy.toml`.
    #[serde(default = "default_policy")]
    pub policy: PathBuf,
    /// How long to keep serving without a heartbeat from the control plane. By default an hour.
    #[serde(default)]
    pub max_staleness: MaxStaleness,
    /// The threads that carry traffic. By default one per core.
    pub workers: Option<NonZeroU8>,
    /// Whether allowed requests are logged, as they are by default. Refusals always are.
    #[serde(default = "enabled")]
    pub access_log: bool,
    /// The witnesses that must have cosigned a certificate's log entry. By default none.
    pub(crate) witnesses: Option<Quorum>,
}

fn default_policy() -> PathBuf {
    "policy.toml".into()
}

fn enabled() -> bool {
    true
}
