//! Why a request is refused. The status, the code and the words all come from here, so the
//! response, the log and the metrics cannot disagree.

use std::time::Duration;

use scopegate_protocol::{
    Scope, Size, Tier, Zone,
    reputation::Score,
    rpc::{Kind, Unreadable},
};
use serde::Serialize;

/// A refusal. It serialises as the facts that tell a caller what was missing.
#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Refusal {
    /// The gateway has not heard from its control plane recently enough.
    #[error("the gateway has not confirmed its revocation list in the last {} s, or cannot check this certificate yet; retry later", .limit.as_secs())]
    TrustStateStale {
        /// The limit that was passed.
        #[serde(skip)]
        limit: Duration,
    },
    /// The agent is revoked or deprecated.
    #[error("this agent is retired")]
    AgentRevoked {},
    /// The agent is suspended.
    #[error("this agent is suspended; an admin can reinstate it")]
    AgentSuspended {},
    /// `Agent-ID` names another agent.
    #[error("the Agent-ID header differs from the certificate; correct it or leave it out")]
    AgentIdMismatch {},
    /// `Principal-ID` names another owner.
    #[error("the Principal-ID header differs from the certificate; correct it or leave it out")]
    PrincipalIdMismatch {},
    /// `Authority-Scope` claims more than the certificate commits.
    #[error("Authority-Scope claims {}, which the certificate does not commit", .outside_commitment.join(", "))]
    ScopeOutsideCommitment {
        /// The first of the tokens at fault.
        outside_commitment: Vec<String>,
    },
    /// `AGTP-Zone-ID`, or the route, names a zone other than the certificate's.
    #[error("the request is for {request_zone}, but the certificate is for {}",
        .certificate_zone.as_ref().map_or("no zone", Zone::as_str))]
    ZoneViolation {
        /// The zone asked for.
        request_zone: String,
        /// The certificate's zone.
        certificate_zone: Option<Zone>,
    },
    /// The request could be read in more than one way.
    #[error("the {part} is refused because {why}")]
    Ambiguous {
        /// The method, host or path.
        part: &'static str,
        /// What is wrong with it.
        #[serde(skip)]
        why: &'static str,
    },
    /// No route matches.
    #[error("no route matches this host and path{}",
        if *.differs_by_case { "; letter case matters" } else { "" })]
    NoRoute {
        /// Whether one would match if case were ignored.
        #[serde(skip)]
        differs_by_case: bool,
    },
    /// The routes at this path take other methods.
    #[error("this path allows only {}", .allowed_methods.join(", "))]
    MethodNotAllowed {
        /// The methods they take.
        allowed_methods: Vec<String>,
    },
    /// The route needs scopes that were not claimed.
    #[error("this route needs the scope {}", .missing_scopes.join(" and "))]
    ScopeRequired {
        /// Those scopes.
        missing_scopes: Vec<Scope>,
    },
    /// A method, tool, prompt or resource needs scopes that were not claimed.
    #[error("the {kind} {name:?} needs the scope {}, which this agent does not hold", .missing_scopes.join(" and "))]
    CallNeedsScope {
        /// What was asked for.
        kind: Kind,
        /// Its name.
        name: String,
        /// Those scopes.
        missing_scopes: Vec<Scope>,
    },
    /// The route's rules do not name a method, tool, prompt or resource.
    #[error("the {kind} {name:?} is not offered here")]
    NotListed {
        /// What was asked for.
        kind: Kind,
        /// Its name.
        name: String,
    },
    /// The body is not one MCP or A2A message with one reading.
    #[error("the message is refused because {why}")]
    UnreadableMessage {
        /// What is wrong with it.
        #[serde(skip)]
        why: Unreadable,
    },
    /// An MCP header says one thing and the body another.
    #[error("the {header} header differs from the body")]
    HeaderMismatch {
        /// The header.
        header: &'static str,
    },
    /// The MCP session was not opened by this agent through this deployment.
    #[error(
        "this agent has no such session; initialize a new one, with no session id in the query"
    )]
    UnknownSession {},
    /// The route needs a better tier.
    #[error("this route needs trust tier {min_tier} or better")]
    TierTooLow {
        /// The route's limit.
        min_tier: Tier,
        /// The caller's tier, if its certificate has one.
        tier: Option<Tier>,
    },
    /// The route needs a better trust score.
    #[error(
        "this route needs a trust score of {min_score}, and this agent's is {score}; `scopegate agent show` says why"
    )]
    ScoreTooLow {
        /// The route's limit.
        min_score: Score,
        /// The caller's.
        score: Score,
    },
    /// The gateway has no recent enough score for the caller.
    #[error(
        "this route needs a trust score from the last {max_age} s, and the gateway has none for this agent"
    )]
    ScoreStale {
        /// The route's limit, in seconds.
        max_age: u64,
    },
    /// The agent has used up a rate limit.
    #[error("too many requests; retry in {retry_after} s")]
    RateLimited {
        /// Whole seconds until the next one would be allowed.
        retry_after: u64,
    },
    /// The route must be recorded, and that cannot be done now.
    #[error("this route is recorded, and the gateway has no room for more records; retry later")]
    RecordingUnavailable {},
    /// The request's body is over the limit.
    #[error("the body is longer than the limit of {max_body}")]
    BodyTooLarge {
        /// The limit.
        max_body: Size,
    },
    /// An agent sent what only the control plane may.
    #[error(
        "only the platform may announce a revocation, and an agent's NOTIFY must come over AGTP, as plain JSON with no query"
    )]
    PlatformOnly {},
    /// A DELEGATE hands on scopes that its sender did not claim.
    #[error("this agent cannot delegate {}, which it does not hold", .outside_commitment.join(", "))]
    DelegatesUnheld {
        /// The first of the scopes at fault.
        outside_commitment: Vec<String>,
    },
    /// The agent has as many requests in flight as it may.
    #[error("this agent already has {limit} requests in flight; retry when one has finished")]
    TooManyInFlight {
        /// The limit.
        limit: u32,
    },
    /// The gateway has as many requests in flight as it can.
    #[error("the gateway has no room for another request; retry later")]
    Overloaded {},
}

impl Refusal {
    /// The status code, in HTTP and AGTP alike.
    pub fn status(&self) -> u16 {
        self.status_and_code().0
    }

    /// The fixed word for programs, logs and metrics.
    pub fn code(&self) -> &'static str {
        self.status_and_code().1
    }

    /// Whether it counts against the caller's trust score: it asked for more than it holds, or
    /// posed as another.
    pub fn is_violation(&self) -> bool {
        matches!(self.status(), 401 | 455 | 457) || matches!(self, Self::PlatformOnly {})
    }

    fn status_and_code(&self) -> (u16, &'static str) {
        match self {
            Self::TrustStateStale { .. } => (503, "trust-state-stale"),
            Self::AgentRevoked {} => (410, "agent-revoked"),
            Self::AgentSuspended {} => (503, "agent-suspended"),
            Self::AgentIdMismatch {} => (401, "agent-id-mismatch"),
            Self::PrincipalIdMismatch {} => (401, "principal-id-mismatch"),
            Self::ScopeOutsideCommitment { .. } | Self::DelegatesUnheld { .. } => {
                (455, "scope-outside-commitment")
            }
            Self::ZoneViolation { .. } => (457, "zone-violation"),
            Self::Ambiguous { .. } => (400, "ambiguous-request"),
            Self::NoRoute { .. } => (404, "no-route"),
            Self::MethodNotAllowed { .. } => (405, "method-not-allowed"),
            Self::ScopeRequired { .. } | Self::CallNeedsScope { .. } => (455, "scope-required"),
            Self::NotListed { .. } => (403, "not-listed"),
            Self::UnreadableMessage { .. } => (400, "unreadable-message"),
            Self::HeaderMismatch { .. } => (400, "header-mismatch"),
            Self::UnknownSession {} => (404, "unknown-session"),
            Self::TierTooLow { .. } => (403, "tier-too-low"),
            Self::ScoreTooLow { .. } => (403, "score-too-low"),
            Self::ScoreStale { .. } => (403, "score-stale"),
            Self::RateLimited { .. } => (429, "rate-limited"),
            Self::TooManyInFlight { .. } => (429, "too-many-requests"),
            Self::Overloaded {} => (503, "overloaded"),
            Self::RecordingUnavailable {} => (503, "recording-unavailable"),
            Self::BodyTooLarge { .. } => (413, "body-too-large"),
            Self::PlatformOnly {} => (403, "platform-only"),
        }
    }
}
