//! Where allowed requests go.

use std::{fmt, path::PathBuf, str::FromStr};

use http::{Uri, uri::Authority};
use scopegate_protocol::{InvalidValue, Period};
use serde::Deserialize;

/// An `[upstreams.NAME]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Upstream {
    /// The table's name.
    #[serde(skip)]
    pub name: String,
    /// The servers, used in turn.
    pub urls: Vec<UpstreamUrl>,
    /// A PEM file of the CAs that `https` servers must chain to, relative to the policy file.
    /// By default the system's.
    pub ca_file: Option<PathBuf>,
    /// Send the caller's `Host` instead of the server's own. By default off, so that a caller
    /// cannot choose among a server's virtual hosts.
    #[serde(default)]
    pub preserve_host: bool,
    /// How long connecting may take, TLS included. By default 5 s.
    #[serde(default = "default_connect_timeout")]
    pub connect_timeout: Period,
    /// How long the response's head may take after the last of the request. By default 60 s.
    #[serde(default = "default_response_timeout")]
    pub response_timeout: Period,
}

fn default_connect_timeout() -> Period {
    Period::seconds(5)
}

fn default_response_timeout() -> Period {
    Period::seconds(60)
}

/// The protocol spoken to a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// HTTP/1.1 in the clear.
    Http,
    /// HTTP/2 or HTTP/1.1 over TLS, as the server chooses.
    Https,
    /// HTTP/2 in the clear.
    H2c,
}

/// One server's address.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct UpstreamUrl {
    scheme: Scheme,
    authority: Authority,
    port: u16,
}

impl UpstreamUrl {
    /// The protocol.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The host and port as they were written.
    pub fn authority(&self) -> &Authority {
        &self.authority
    }

    /// The DNS name or IP address, without brackets.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// The port, or the scheme's default.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl FromStr for UpstreamUrl {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.contains('@') {
            // Not quoted, because what precedes the @ is probably a password.
            return Err(InvalidValue::new(
                "upstream URL",
                "…@…",
                "remove the user name and password",
            ));
        }
        let invalid = |rule| InvalidValue::new("upstream URL", text, rule);
        let malformed = || invalid("write it like http://127.0.0.1:9000, with http, https or h2c");
        let uri: Uri = text.parse().map_err(|_| malformed())?;
        let (scheme, default_port) = match uri.scheme_str() {
            Some("http") => (Scheme::Http, 80),
            Some("https") => (Scheme::Https, 443),
            Some("h2c") => (Scheme::H2c, 80),
            _ => return Err(malformed()),
        };
        if uri.path() != "/" || text.contains(['?', '#']) {
            return Err(invalid("give the host and port only; requests keep their own path"));
        }
        let authority = uri.authority().filter(|it| !it.host().is_empty()).ok_or_else(malformed)?;
        let port = match authority.port_u16() {
            Some(port @ 1..) => port,
            None if authority.as_str() == authority.host() => default_port,
            _ => return Err(invalid("use a port from 1 to 65535")),
        };
        Ok(Self { scheme, authority: authority.clone(), port })
    }
}

impl TryFrom<String> for UpstreamUrl {
    type Error = InvalidValue;

    fn try_from(text: String) -> Result<Self, InvalidValue> {
        text.parse()
    }
}

impl fmt::Display for UpstreamUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.scheme {
            Scheme::Http => "http",
            Scheme::Https => "https",
            Scheme::H2c => "h2c",
        };
        write!(f, "{scheme}://{}", self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_give_a_host_and_port() {
        for (text, host, port) in [
            ("http://127.0.0.1:9000/", "127.0.0.1", 9000),
            ("https://ledger.internal", "ledger.internal", 443),
            ("h2c://[::1]:50051", "::1", 50051),
        ] {
            let url: UpstreamUrl = text.parse().unwrap();
            assert_eq!((url.host(), url.port()), (host, port));
        }
    }

    #[test]
    fn anything_that_would_be_ignored_is_refused() {
        for text in [
            "localhost:9000",
            "ftp://a",
            "http://",
            "http://a/api",
            "http://a?x",
            "http://a#x",
            "http://a:0",
            "http://a:",
            "http://a:99999",
            "http://user:hunter2@a",
        ] {
            let error = text.parse::<UpstreamUrl>().unwrap_err();
            assert!(!error.to_string().contains("hunter2"));
        }
    }
}
