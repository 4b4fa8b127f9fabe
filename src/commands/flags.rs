//! Flags that several commands share. A doc comment on a struct would replace each command's help.

use std::path::PathBuf;

use http::{HeaderMap, HeaderName, HeaderValue};
use scopegate_client::Agent;
use scopegate_protocol::{Period, Scope, ScopeSet, api::Profile};

use crate::failure::{Failure, Result};

#[derive(clap::Args)]
pub(crate) struct Terms {
    /// default; compatible, with no critical AGTP extension; or transport-only, with none at all
    #[arg(long, value_name = "P", default_value = "default")]
    pub(super) profile: Profile,

    /// How long the certificate lasts, such as 12h or 90d [default: the longest allowed]
    #[arg(long)]
    pub(super) ttl: Option<Period>,
}

#[derive(clap::Args)]
pub(crate) struct Scopes {
    /// Scopes, such as ledger:read,payments:confirm. May be repeated
    #[arg(long = "scope", value_name = "SCOPES")]
    lists: Vec<ScopeSet>,
}

impl Scopes {
    /// All that were given, or `None` if the flag was not.
    pub(super) fn into_set(self) -> Result<Option<ScopeSet>> {
        let all = (!self.lists.is_empty())
            .then(|| self.lists.into_iter().flat_map(Vec::from).collect::<Vec<Scope>>());
        Ok(all.map(ScopeSet::try_from).transpose()?)
    }
}

#[derive(clap::Args)]
pub(super) struct IdentityDir {
    /// The directory with the agent's cert.pem, key.pem and ca.pem
    #[arg(long = "identity", value_name = "DIR", env = "SCOPEGATE_IDENTITY", default_value = ".")]
    pub(super) path: PathBuf,
}

impl IdentityDir {
    pub(super) fn open(&self) -> Result<Agent> {
        Agent::open(&self.path).map_err(|error| match error {
            scopegate_client::Error::File(error) if error.is_not_found() => {
                Failure::usage(error).hint("name the agent's directory with --identity")
            }
            error => error.into(),
        })
    }
}

#[derive(clap::Args)]
pub(super) struct Headers {
    /// A header, as 'Name: value'. May be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER")]
    lines: Vec<String>,
}

impl Headers {
    pub(super) fn parse(&self) -> Result<HeaderMap> {
        let parse = |line: &String| {
            let (name, value) = line.split_once(':')?;
            Some((
                HeaderName::try_from(name).ok()?,
                HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
            ))
        };
        let headers: Option<_> = self.lines.iter().map(parse).collect();
        headers.ok_or_else(|| Failure::usage("write each --header like 'Name: value'"))
    }
}
