//! The Agent Integrity Monitor (ANS 2.1.4, 4.10 and 5.4).
//!
//! A [`Checker`] compares the world with a sealed event. A [`Monitor`] runs one over every agent
//! in a log and signs what does not match. The RA keeps those [`findings`], and acts only on a
//! quorum of them and on what its own checker sees.

mod card;
mod checker;
mod did;
mod ethereum;
pub(crate) mod findings;
mod infrastructure;
mod monitor;
pub(crate) mod monitors;
mod registries;
mod schedule;
mod watch;

use std::{net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use alloy_primitives::Address;
use ipnet::IpNet;
use scopegate_client::WebUrl;
use scopegate_protocol::Period;
use serde::Deserialize;

pub use self::monitor::Monitor;
pub(crate) use self::{
    checker::{Baseline, Checker, Versions},
    watch::{Watch, WatchedLog},
};

/// The `[monitor]` table of `scopegate.toml`. Paths are relative to that file.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MonitorConfig {
    /// The ANS log to watch, which also takes the findings.
    log: WebUrl,
    #[serde(default)]
    dns_servers: Vec<SocketAddr>,
    dnssec_anchors: Option<PathBuf>,
    /// The private networks in which agents may be looked at.
    #[serde(default)]
    reachable_networks: Vec<IpNet>,
    /// CAs to trust beside the system's and the deployment's.
    ca_file: Option<PathBuf>,
    #[serde(default)]
    checks: Checks,
}

/// `[control_plane.checks]` and `[monitor.checks]`. No outside service is asked unless it is named.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Checks {
    /// How often each agent is checked.
    pub(crate) interval: Period,
    rdap_url: Option<WebUrl>,
    gleif_url: Option<WebUrl>,
    /// For each of those two.
    lookups_per_minute: NonZeroU32,
    chains: Vec<Chain>,
}

impl Default for Checks {
    fn default() -> Self {
        Self {
            interval: Period::days(1),
            rdap_url: None,
            gleif_url: None,
            lookups_per_minute: NonZeroU32::new(60).expect("it is not zero"),
            chains: Vec::new(),
        }
    }
}

impl Checks {
    /// How soon to look again at what is new, wrong or unanswered.
    pub(crate) fn retry(&self) -> Duration {
        self.interval.duration().min(Duration::from_secs(300))
    }
}

/// An Ethereum chain.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Chain {
    id: u64,
    rpc_url: WebUrl,
    /// On the one chain that has ENS.
    ens_registry: Option<Address>,
    /// ERC-8004's.
    reputation_registry: Option<Address>,
}
