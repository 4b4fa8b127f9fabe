//! The policy file, and compiling it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::HashSet;
use scopegate_protocol::{
    AgentId, Host, InvalidValue, Name, Period, ScopeSet, Size, Tier, Zone, trust::Score,
};
use serde::{Deserialize, Serialize, Serializer, ser::SerializeMap};
use toml::Spanned;

use crate::{
    A2aRules, McpRules, RateLimit, Recording, Rules, Upstream,
    grants::{Grant, Grants},
    lint, path,
    pattern::{Pattern, Prefix},
    router::Router,
    score::Freshness,
    toml_file::{self, Diagnostic},
};

/// A compiled policy. What no route allows is refused.
#[derive(Debug)]
pub struct Policy {
    pub(crate) routes: Vec<Route>,
    pub(crate) upstreams: Vec<Upstream>,
    pub(crate) router: Router,
    pub(crate) grants: Grants,
}

/// A `[[routes]]` table: which requests it takes, what they need, and where they go.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Route {
    /// Names the route in logs and metrics. By default its methods, host and path.
    name: Option<Name>,
    /// By default any host that no other route names.
    pub(crate) host: Option<Host>,
    pub(crate) path: Pattern,
    /// By default any method that no other route at this host and path names.
    pub(crate) methods: Option<Methods>,
    upstream: Spanned<String>,
    /// The caller needs every one of these.
    #[serde(default)]
    pub(crate) scopes: ScopeSet,
    pub(crate) zone: Option<Zone>,
    /// The worst tier allowed; 1 is the best.
    pub(crate) min_tier: Option<Tier>,
    /// The lowest trust score allowed.
    pub min_score: Option<Score>,
    /// How recent that score must be. By default it follows from the method.
    pub(crate) score_freshness: Option<Freshness>,
    /// Refuses sooner than the gateway's own `max_staleness`.
    max_staleness: Option<MaxStaleness>,
    /// Log what the zone, scopes, tier, score and rate would refuse, and let it through.
    #[serde(default)]
    pub shadow: bool,
    /// The limit on each agent's requests to this route, at each gateway.
    pub rate_limit: Option<RateLimit>,
    /// Replaces the gateway's limit on a request's body.
    pub max_body: Option<Size>,
    /// Replaces the gateway's limit on how long a stream may be quiet.
    pub stream_idle_timeout: Option<Period>,
    /// Takes the place of the segments before `**` in the forwarded path.
    pub(crate) rewrite_prefix: Option<Prefix>,
    /// Sent as `Agent-ID`, for AGTP servers that read that header as the agent being called.
    pub target_agent_id: Option<AgentId>,

    /// By default nothing is recorded.
    pub record: Option<Arc<Recording>>,
    mcp: Option<Box<McpRules>>,
    a2a: Option<A2aRules>,
    /// Whichever of those two it has.
    #[serde(skip)]
    rules: Option<Arc<Rules>>,
    #[serde(skip)]
    label: String,
    #[serde(skip)]
    index: usize,
    #[serde(skip)]
    upstream_index: usize,
    #[serde(skip)]
    pub(crate) line: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyFile {
    #[serde(default)]
    upstreams: BTreeMap<Name, Spanned<Upstream>>,
    #[serde(default)]
    routes: Vec<Spanned<Route>>,
    #[serde(default)]
    grants: Vec<Spanned<Grant>>,
}

impl Policy {
    /// The longest policy file.
    pub const MAX_BYTES: usize = 16 * 1024 * 1024;
    const MAX_URLS: usize = 256;

    /// Compiles the text of a policy file.
    pub fn compile(source: &str) -> Result<Self, Diagnostic> {
        let file: PolicyFile = toml_file::parse(source)?;
        let mut policy = Self {
            routes: Vec::with_capacity(file.routes.len()),
            upstreams: Vec::with_capacity(file.upstreams.len()),
            router: Router::default(),
            grants: Grants::default(),
        };
        for table in file.grants {
            let span = table.span();
            policy
                .grants
                .add(table.into_inner())
                .map_err(|message| Diagnostic::at(source, span, message))?;
        }
        for (name, table) in file.upstreams {
            let span = table.span();
            (policy.add_upstream(&name, table.into_inner()))
                .map_err(|message| Diagnostic::at(source, span, message))?;
        }

        let line_ends: Vec<_> = source.match_indices('\n').map(|(end, _)| end).collect();
        let mut labels = HashSet::default();
        for table in file.routes {
            let line = 1 + line_ends.partition_point(|&end| end < table.span().start);
            let mut route = table.into_inner();
            route.line = line;
            if route.score_freshness.is_some() && route.min_score.is_none() {
                return Err(Diagnostic {
                    line,
                    message: "score_freshness does nothing without min_score".into(),
                });
            }
            route.rules = match (route.mcp.take(), route.a2a.take()) {
                (None, None) => None,
                (Some(mcp), None) => Some(Rules::Mcp(mcp).into()),
                (None, Some(a2a)) => Some(Rules::A2a(a2a).into()),
                (Some(_), Some(_)) => {
                    return Err(Diagnostic {
                        line,
                        message: "a route can have mcp or a2a rules, not both".into(),
                    });
                }
            };
            route.index = policy.routes.len();
            route.label = route.name.as_ref().map_or_else(|| route.describe(), Name::to_string);
            route.upstream_index = (policy.upstream_index(route.upstream.get_ref()))
                .map_err(|message| Diagnostic::at(source, route.upstream.span(), message))?;
            let label = route.label.clone();
            policy.add_route(route).map_err(|message| Diagnostic { line, message })?;
            if let Some(label) = labels.replace(label) {
                let message = format!("another route is already named {label:?}");
                return Err(Diagnostic { line, message });
            }
        }
        Ok(policy)
    }

    /// The routes, in the file's order.
    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// The upstreams, by name.
    pub fn upstreams(&self) -> &[Upstream] {
        &self.upstreams
    }

    /// What is legal but probably not meant.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        lint::warnings(self)
    }

    fn add_upstream(&mut self, name: &Name, mut upstream: Upstream) -> Result<(), String> {
        if !(1..=Self::MAX_URLS).contains(&upstream.urls.len()) {
            return Err(format!("upstream {name} needs 1 to {} urls", Self::MAX_URLS));
        }
        let has_tls_keys = upstream.ca_file.is_some()
            || upstream.cert_file.is_some()
            || upstream.server_name.is_some();
        if has_tls_keys && !upstream.urls.iter().any(|url| upstream.uses_tls(url)) {
            return Err(format!("upstream {name} has TLS settings but no URL that uses TLS"));
        }
        if upstream.key_file.is_some() && upstream.cert_file.is_none() {
            return Err(format!("upstream {name} has a key_file but no cert_file"));
        }
        upstream.name = name.to_string();
        self.upstreams.push(upstream);
        Ok(())
    }

    fn upstream_index(&self, name: &str) -> Result<usize, String> {
        self.upstreams.binary_search_by(|upstream| upstream.name.as_str().cmp(name)).map_err(|_| {
            format!("no upstream is named {name:?}; add an [upstreams.NAME] table with its urls")
        })
    }

    fn add_route(&mut self, route: Route) -> Result<(), String> {
        let candidates = self.router.candidates_mut(route.host.as_ref(), &route.path);
        for other in candidates.iter().map(|&index| &self.routes[index]) {
            let overlaps = match (&route.methods, &other.methods) {
                (None, None) => true,
                (Some(ours), Some(theirs)) => ours.0.iter().any(|method| theirs.contains(method)),
                _ => false,
            };
            let line = other.line;
            if other.path.segments != route.path.segments {
                return Err(format!(
                    "this path differs only by letter case from that of line {line}"
                ));
            } else if overlaps {
                return Err(format!(
                    "the route at line {line} takes the same host, path and method"
                ));
            }
        }
        // The route that takes any method is tried last.
        let place = if route.methods.is_some() { 0 } else { candidates.len() };
        candidates.insert(place, route.index);
        self.routes.push(route);
        Ok(())
    }
}

impl Route {
    /// The line of the policy file where it starts.
    pub fn line(&self) -> usize {
        self.line
    }

    /// Its name in logs and metrics.
    pub fn name(&self) -> &str {
        &self.label
    }

    /// Its place in [`Policy::routes`].
    pub fn index(&self) -> usize {
        self.index
    }

    /// Its upstream's place in [`Policy::upstreams`].
    pub fn upstream_index(&self) -> usize {
        self.upstream_index
    }

    /// Its MCP or A2A rules. Only a route that has some reads a request's body.
    pub fn rules(&self) -> Option<&Arc<Rules>> {
        self.rules.as_ref()
    }

    /// The part of `path`, as a caller sent it, that `rewrite_prefix` replaces, and what replaces it.
    pub fn rewritten_prefix(&self, path: &str) -> Option<(String, &str)> {
        let (inside, path) = (self.rewrite_prefix.as_ref()?, path::normalise(path).ok()?);
        Some((
            path::segments(&path)
                .take(self.path.segments.len())
                .flat_map(|segment| ["/", segment])
                .collect(),
            &inside.0,
        ))
    }

    /// The oldest trust state this route serves on, given the gateway's own limit.
    pub fn max_staleness(&self, gateway_limit: Duration) -> Duration {
        self.max_staleness.map_or(gateway_limit, |ours| ours.duration().min(gateway_limit))
    }

    fn describe(&self) -> String {
        let methods = self.methods.as_ref().map(|methods| methods.0.join(",") + " ");
        let host = self.host.as_ref().map_or("", Host::as_str);
        format!("{}{host}{}", methods.unwrap_or_default(), self.path.text)
    }
}

/// Where the route is, and what it asks of a caller.
impl Serialize for Route {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("name", &self.label)?;
        map.serialize_entry("line", &self.line)?;
        map.serialize_entry("matches", &self.describe())?;
        map.serialize_entry("upstream", self.upstream.get_ref())?;
        map.serialize_entry("scopes", &self.scopes)?;
        map.serialize_entry("zone", &self.zone)?;
        map.serialize_entry("min_tier", &self.min_tier)?;
        map.serialize_entry("min_score", &self.min_score)?;
        map.serialize_entry("shadow", &self.shadow)?;
        map.end()
    }
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub(crate) struct Methods(pub(crate) Vec<String>);

impl Methods {
    pub(crate) fn contains(&self, method: &str) -> bool {
        self.0.iter().any(|ours| ours == method)
    }
}

impl TryFrom<Vec<String>> for Methods {
    type Error = String;

    fn try_from(methods: Vec<String>) -> Result<Self, String> {
        if !(1..=32).contains(&methods.len()) {
            return Err("list 1 to 32 methods, or leave the key out to take any".into());
        }
        match methods.iter().find(|method| !is_method(method)) {
            Some(bad) => {
                Err(InvalidValue::new("method", bad, "write it in capitals, as in GET").to_string())
            }
            None => Ok(Self(methods)),
        }
    }
}

/// Some servers take `post` for `POST`, so only the capital spelling is a method here.
pub(crate) fn is_method(text: &str) -> bool {
    (1..=32).contains(&text.len())
        && text.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'-' | b'_'))
}

/// How long a gateway may serve without hearing from its control plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Period")]
pub struct MaxStaleness(Period);

impl MaxStaleness {
    /// The limit as a `Duration`.
    pub fn duration(self) -> Duration {
        self.0.duration()
    }
}

impl Default for MaxStaleness {
    fn default() -> Self {
        Self(Period::seconds(3600))
    }
}

impl TryFrom<Period> for MaxStaleness {
    type Error = &'static str;

    fn try_from(period: Period) -> Result<Self, Self::Error> {
        if period < Period::seconds(2) {
            return Err("max_staleness must be at least 2s, because heartbeats come once a second");
        }
        Ok(Self(period))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mistake_is_reported_at_its_line() {
        let start =
            "[upstreams.a]\nurls = [\"http://127.0.0.1:1\"]\n\n[[routes]]\nupstream = \"a\"\n";
        let second =
            |path: &str| format!("path = \"/x\"\n[[routes]]\nupstream = \"a\"\npath = \"{path}\"");
        for (rest, line, fragment) in [
            ("path = \"/\"\nscope = [\"a:b\"]", 7, "unknown key `scope`"),
            ("path = \"/\"\nscopes = [\n\"a:b\",\n\"Pay\"]", 9, "not a valid scope"),
            ("path = \"/\"\nzone = \"finance\"", 7, "zone:finance"),
            ("path = \"/\"\nmin_tier = 0", 7, "use 1, 2 or 3"),
            ("path = \"/\"\nmethods = [\"get\"]", 7, "capitals"),
            ("path = \"/\"\nmethods = []", 7, "leave the key out"),
            ("path = \"/\"\nhost = \"a.com:443\"", 7, "no scheme, port"),
            ("path = \"/\"\nmax_staleness = \"1s\"", 7, "at least 2s"),
            ("path = \"x\"", 6, "start with a slash"),
            ("path = \"/a/**/b\"", 6, "the last one"),
            ("path = \"/a*\"", 6, "whole segment"),
            ("path = \"/users/{id}\"", 6, "use * for one segment"),
            ("path = \"/a/../b\"", 6, "dot segments"),
            ("path = ", 6, ""),
            ("", 4, "missing key `path`"),
            (&second("/x/"), 7, "line 4 takes the same"),
            (&second("/X"), 7, "letter case"),
            (
                "path = \"/\"\n[[routes]]\npath = \"/b\"\nupstream = \"b\"",
                9,
                "no upstream is named",
            ),
            ("path = \"/\"\n[upstreams.b]\nurls = []", 7, "1 to 256 urls"),
            ("path = \"/\"\n[route]", 7, "unknown key `route`"),
        ] {
            let error = Policy::compile(&format!("{start}{rest}")).unwrap_err();
            assert!(error.line == line && error.message.contains(fragment), "{rest}: {error}");
        }
    }

    #[test]
    fn deep_nesting_is_an_error_not_a_stack_overflow() {
        assert!(Policy::compile(&format!("routes = {}", "[".repeat(100_000))).is_err());
    }
}
