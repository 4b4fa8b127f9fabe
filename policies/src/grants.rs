//! What callers hold by their ANS names, since an Identity Certificate commits no scopes.

use foldhash::HashMap;
use scopegate_protocol::{
    AgentId, Host, Name, Scope, ScopeSet, Tier, Zone,
    ans::{AnsName, VersionReq},
};
use serde::Deserialize;

use crate::{Caller, Policy};

/// A `[[grants]]` table.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Grant {
    /// A domain, or `*.` and one above those that are meant.
    ans_host: Host,
    /// By default any.
    version: Option<VersionReq>,
    /// The trusted CA whose names these are. By default ours.
    ca: Option<Name>,
    #[serde(default)]
    scopes: ScopeSet,
    zone: Option<Zone>,
}

/// By `ans_host`, each list in the file's order.
#[derive(Debug, Default)]
pub(crate) struct Grants(HashMap<String, Vec<Grant>>);

impl Grants {
    pub(crate) fn add(&mut self, grant: Grant) -> Result<(), &'static str> {
        if grant.scopes.is_empty() && grant.zone.is_none() {
            return Err("this grant gives nothing; add scopes or a zone");
        }
        self.0.entry(grant.ans_host.to_string()).or_default().push(grant);
        Ok(())
    }
}

impl Policy {
    /// The holder of an Identity Certificate for `name`, from the trusted `ca` or else ours. It has
    /// the scopes of every grant that matches, and the zone of the most specific that has one.
    pub fn ans_caller(&self, agent_id: AgentId, name: &AnsName, ca: Option<&Name>) -> Caller {
        let host = name.host.as_str();
        let patterns = [host.to_owned()]
            .into_iter()
            .chain(host.match_indices('.').map(|(dot, _)| format!("*{}", &host[dot..])));
        let matching: Vec<_> = patterns
            .filter_map(|pattern| self.grants.0.get(&pattern))
            .flatten()
            .filter(|grant| {
                grant.ca.as_ref() == ca
                    && grant.version.as_ref().is_none_or(|range| name.version.is_in(range))
            })
            .collect();
        let scopes: Vec<Scope> =
            matching.iter().flat_map(|grant| grant.scopes.iter().cloned()).collect();
        Caller {
            // More than a certificate could commit is more than a header can carry.
            scopes: scopes.try_into().unwrap_or_default(),
            zone: matching.iter().find_map(|grant| grant.zone.clone()),
            tier: Some(Tier::OrgAsserted),
            ans_name: Some(name.clone()),
            ..Caller::transport_only(agent_id)
        }
    }
}

#[cfg(test)]
mod tests {
    use scopegate_protocol::Digest;

    use super::*;

    #[test]
    fn a_name_holds_what_every_matching_grant_of_its_own_ca_gives() {
        let policy = Policy::compile("grants = [
            { ans_host = '*.example.com', scopes = ['a:any'], zone = 'zone:wide' },
            { ans_host = 'pay.example.com', version = '^2', scopes = ['a:any', 'a:pay'], zone = 'zone:pay' },
            { ans_host = '*.example.com', ca = 'partner', scopes = ['a:guest'] },
        ]").unwrap();
        for (name, ca, expected) in [
            ("v2.1.0.pay.example.com", None, "a:any a:pay zone:pay"),
            ("v1.0.0.pay.example.com", None, "a:any zone:wide"),
            ("v2.0.0.x.pay.example.com", None, "a:any zone:wide"),
            ("v2.0.0.pay.example.com", Some("partner"), "a:guest"),
            ("v1.0.0.example.com", None, ""),
            ("v1.0.0.badexample.com", None, ""),
        ] {
            let caller = policy.ans_caller(
                AgentId(Digest::default()),
                &format!("ans://{name}").parse().unwrap(),
                ca.map(|it| it.parse().unwrap()).as_ref(),
            );
            assert_eq!(
                format!(
                    "{} {}",
                    caller.scopes.join(" "),
                    caller.zone.as_ref().map_or("", Zone::as_str)
                )
                .trim(),
                expected,
                "{name}"
            );
        }
    }
}
