//! What a gateway tells the control plane of its traffic, for the console.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{AgentId, Timestamp};

/// A gateway's decisions since its last report.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct TrafficReport {
    /// Random for each process.
    pub reporter: u32,
    /// Counts that process's reports, so that one which is sent again is counted once.
    pub sequence: u64,
    /// The requests that it allowed.
    pub allowed: u32,
    /// The requests that it refused.
    pub refused: u32,
    /// Some of those, and of the certificates that it refused.
    pub samples: Vec<RefusalSample>,
}

impl TrafficReport {
    /// The most samples in one report.
    pub const MAX_SAMPLES: usize = 20;
}

/// The first of one caller's refusals for one reason.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RefusalSample {
    /// When.
    pub at: Timestamp,
    /// How many it stands for.
    pub count: u32,
    /// The caller, if it got through the handshake.
    pub agent_id: Option<AgentId>,
    /// Where it called from.
    pub address: IpAddr,
    /// The request, or the subject of the certificate.
    pub asked: String,
    /// The refusal's code.
    pub code: String,
    /// Its cause.
    pub message: String,
    /// What the decision log knows the request by.
    pub request_id: Option<String>,
}
