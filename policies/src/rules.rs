//! A route's `mcp` or `a2a` table: the scopes that each method, tool, prompt and resource needs.

mod table;
#[cfg(test)]
mod tests;

use http::{HeaderMap, Method};
use scopegate_protocol::{
    Scope, ScopeSet, Size, a2a, mcp,
    rpc::{Call, Kind},
    text,
};
use serde::Deserialize;

use self::table::Table;
use crate::Refusal;

/// The rules of a route whose requests are read before they are decided.
#[derive(Debug)]
pub enum Rules {
    /// For an MCP server.
    Mcp(Box<McpRules>),
    /// For an A2A server.
    A2a(A2aRules),
}

/// `[routes.mcp]`. What it does not list is hidden and refused.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct McpRules {
    tools: Table,
    prompts: Table,
    #[serde(deserialize_with = "Table::of_uris")]
    resources: Table,
    /// Methods beyond the ordinary ones, and ordinary ones that are to need scopes.
    methods: Table,
}

/// `[routes.a2a]`: scopes by method. What it does not list is refused.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct A2aRules {
    #[serde(deserialize_with = "Table::of_a2a_methods")]
    methods: Table,
}

impl Rules {
    /// The limit on a request's body, which is held in memory, unless the route has its own.
    pub const MAX_BODY: Size = Size(4 << 20);

    /// Reads what a request asks for. `path` is the one that would be forwarded.
    pub fn read(
        &self,
        method: &Method,
        path: &str,
        query: Option<&str>,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Call, Refusal> {
        match self {
            Self::Mcp(_) => mcp::read(method, headers, body),
            Self::A2a(_) => a2a::read(method, path, query, headers, body),
        }
        .map_err(|why| Refusal::UnreadableMessage { why })
    }

    /// Checks one thing that is asked for, or that a listing offers.
    pub fn check(
        &self,
        kind: Kind,
        name: &str,
        holds: impl Fn(&Scope) -> bool,
    ) -> Result<(), Refusal> {
        let name_shown = || text::excerpt(name.split('?').next().unwrap_or_default());
        let needed = self.needed(kind, name);
        let needed = needed.ok_or_else(|| Refusal::NotListed { kind, name: name_shown() })?;
        let mut missing_scopes: Vec<_> = needed
            .into_iter()
            .flatten()
            .flat_map(ScopeSet::iter)
            .filter(|scope| !holds(scope))
            .cloned()
            .collect();
        missing_scopes.sort_unstable();
        missing_scopes.dedup();
        match missing_scopes.is_empty() {
            true => Ok(()),
            false => Err(Refusal::CallNeedsScope { kind, name: name_shown(), missing_scopes }),
        }
    }

    /// The scopes of the rules that apply, or `None` if it is not listed.
    fn needed(&self, kind: Kind, name: &str) -> Option<[Option<&ScopeSet>; 2]> {
        let scopes = match (self, kind) {
            (Self::Mcp(rules), Kind::Tool) => rules.tools.find(name),
            (Self::Mcp(rules), Kind::Prompt) => rules.prompts.find(name),
            (Self::Mcp(rules), Kind::Resource) => return rules.resources.find_uri(name),
            (Self::Mcp(rules), Kind::Method) if mcp::is_ordinary(name) => {
                return Some([rules.methods.exactly(name), None]);
            }
            (Self::Mcp(rules), Kind::Method) => rules.methods.find(name),
            // A webhook outlives a revocation, and an unknown method might set one up.
            (Self::A2a(rules), Kind::Method)
                if name == a2a::SET_UP_PUSH || a2a::current_name(name).is_none() =>
            {
                rules.methods.exactly(name)
            }
            (Self::A2a(rules), Kind::Method) => rules.methods.find(name),
            (Self::A2a(_), _) => None,
        };
        scopes.map(|scopes| [Some(scopes), None])
    }
}
