//! The `[control_plane]` table of `scopegate.toml`.

use std::net::SocketAddr;

use scopegate_client::HttpsUrl;
use scopegate_protocol::{Host, Name, Period};
use serde::Deserialize;

/// How a control plane runs.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The address of the API and the trust feed.
    pub listen: SocketAddr,
    /// How other machines reach that address. Tokens carry it, and each Genesis names it as issuer.
    pub url: HttpsUrl,
    /// The hosts in its own certificate, and in a gateway's unless that gateway names others.
    pub hosts: Vec<Host>,
    /// The `O` field of every certificate.
    pub organization: Name,
    /// The default and longest life of an Agent Certificate. By default 90 days (CERT 4.3).
    #[serde(default = "default_agent_ttl")]
    pub agent_certificate_ttl: Period,
    /// The life of its own and gateways' certificates, which renew themselves. By default 30 days.
    #[serde(default = "default_platform_ttl")]
    pub platform_certificate_ttl: Period,
    /// How long an enrolment token can be spent. By default 24 hours.
    #[serde(default = "default_token_ttl")]
    pub token_ttl: Period,
}

fn default_agent_ttl() -> Period {
    Period::days(90)
}

fn default_platform_ttl() -> Period {
    Period::days(30)
}

fn default_token_ttl() -> Period {
    Period::days(1)
}
