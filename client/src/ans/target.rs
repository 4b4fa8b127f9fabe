//! Naming a server to verify.

use std::str::FromStr;

use scopegate_protocol::{
    InvalidValue,
    ans::{AnsName, Domain, Version},
};

use crate::url::Server;

/// What to verify: a host, `host:port`, an `https` URL or an ANS name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Target {
    /// By default that of its `_ans` record's URL, or of its registered endpoint, or 443.
    pub port: Option<u16>,
    /// `a2a`, `mcp` or `http`. By default any.
    pub protocol: Option<String>,
    pub(super) host: Domain,
    pub(super) version: Option<Version>,
}

impl FromStr for Target {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.starts_with("ans://") {
            return text.parse().map(|AnsName { version, host }| Self {
                host,
                version: Some(version),
                port: None,
                protocol: None,
            });
        }
        let has_scheme = text.contains("://");
        let url = if has_scheme { text.into() } else { format!("https://{text}") };
        let server = Server::split(&url).filter(|(it, _)| it.is_secure);
        let (server, _) = server.ok_or_else(|| {
            InvalidValue::new("agent", text, "give a host, an https URL or an ANS name")
        })?;
        let port = server.authority.port_u16().or(has_scheme.then_some(server.port));
        Ok(Self {
            host: server.name.to_str().to_ascii_lowercase().parse()?,
            version: None,
            port,
            protocol: None,
        })
    }
}
