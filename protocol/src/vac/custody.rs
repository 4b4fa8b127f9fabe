//! What the control plane says of the records that it keeps.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{AgentId, Blob, Digest, Name, Timestamp, ans::Uuid, api::Reason, cert::Serial};

/// The longest signed segment.
pub const MAX_SEGMENT_BYTES: usize = 4 << 20;
/// The most segments of one session. A longer conversation goes on as another.
pub const MAX_SEGMENTS: u32 = 500;

keywords! {
    /// How a recorded request ended.
    Outcome, "outcome" {
        /// The upstream answered, and not with an error.
        Success = "success",
        /// The upstream, or the gateway on its behalf, answered with an error.
        Error = "error",
        /// The gateway did not let it through.
        Refused = "refused",
        /// Its answer did not arrive whole.
        Interrupted = "interrupted",
    }
}

/// The member `scopegate` of a gateway's record.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct Origin {
    /// The gateway.
    pub gateway: Name,
    /// The caller, as the gateway verified it.
    pub agent_id: AgentId,
    /// The certificate that it called with.
    pub certificate_serial: Serial,
    /// The trusted CA of that certificate, unless it is ours.
    pub ca: Option<Name>,
    /// This record's place in its session, from zero.
    pub segment: u32,
    /// The SHA-256 of the record before it.
    pub previous: Option<Digest>,
}

/// What to search for. A segment must match all that are given.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Search {
    /// An agent's name, ANS name or Agent-ID.
    pub agent: Option<String>,
    /// It has entries from this time on.
    pub since: Option<Timestamp>,
    /// It has entries up to this time.
    pub until: Option<Timestamp>,
    /// A tool's name or, for other requests, a method.
    pub tool: Option<String>,
    /// With `tool`, of a call to that tool.
    pub outcome: Option<Outcome>,
    /// The end of an earlier page.
    pub after: u64,
}

/// One segment that is kept.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Found {
    /// Its session.
    pub session_id: Uuid,
    /// Where it came from.
    #[serde(flatten)]
    pub origin: Origin,
    /// The time of its first entry.
    pub started_at: Timestamp,
    /// The time of its last.
    pub ended_at: Timestamp,
    /// How many it has.
    pub entries: u64,
    /// Why its session ended, if it is the last segment.
    pub ending: Option<String>,
    /// When its content was erased.
    pub erased_at: Option<Timestamp>,
    /// Whether a legal hold keeps it.
    pub is_held: bool,
}

/// One segment, with the proof that it is logged.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Segment {
    /// Its place in its session.
    pub segment: u32,
    /// The signed record, unless it has been erased.
    pub record: Option<Blob>,
    /// The receipt for that record's SHA-256.
    pub receipt: Blob,
}

/// Places a hold, lifts one, or erases.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// A session's id, or an agent.
    pub subject: String,
    /// Why, for the trail.
    pub reason: Reason,
}

/// One read of the records, or one change to their keeping.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Access {
    /// When.
    pub at: Timestamp,
    /// The identifier of the API key.
    pub key: String,
    /// That key's name.
    pub key_name: Name,
    /// `search`, `read`, `hold`, `release` or `erase`.
    pub action: String,
    /// What it was done to.
    pub subject: String,
    /// The reason given.
    pub reason: Option<Reason>,
}
