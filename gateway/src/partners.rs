//! Other organisations' CAs. Each speaks only for its own agents, and only up to its ceiling.

mod revocations;

use std::path::Path;

use foldhash::HashMap;
use rustls::pki_types::CertificateDer;
use scopegate_client::files::{self, AtPath, FileError};
use scopegate_policies::Caller;
use scopegate_protocol::{
    AgentId, Name, Tier, Timestamp,
    cert::{Certificate, ClientChainVerifier},
    genesis::Genesis,
    key::VerifyingKey,
};

use self::revocations::{Revocations, Unrevoked};
use crate::{
    Config,
    config::TrustedCa,
    handshake::Failure,
    sources::{self, Sources},
};

const MAX_GENESIS_FILES: usize = 10_000;

pub(crate) struct Partner {
    config: TrustedCa,
    chains: ClientChainVerifier,
    /// `None` if it has no `crl_file`.
    revocations: Option<Revocations>,
    agents: HashMap<AgentId, Genesis>,
}

/// What a partner's certificate amounts to.
#[derive(PartialEq)]
pub(crate) struct Vouched {
    pub(crate) caller: Caller,
    pub(crate) ca: Name,
    pub(crate) not_after: Timestamp,
    /// When its revocation list stops being current.
    pub(crate) crl_until: Option<Timestamp>,
}

impl Partner {
    pub(crate) fn read(
        ca: &TrustedCa,
        config: &Config,
        governance: &VerifyingKey,
        previous: &[Self],
        sources: &mut Sources,
    ) -> Result<Self, FileError> {
        let ca_path = sources.watch(config.path(&ca.ca_file));
        let anchors = files::read_certificates(&ca_path)?;
        let parsed = anchors
            .iter()
            .map(|der| Certificate::parse(der))
            .collect::<Result<Vec<_>, _>>()
            .at(&ca_path)?;
        let previous: Vec<_> = previous.iter().filter_map(|it| it.revocations.as_ref()).collect();
        let revocations = ca
            .crl_file
            .as_ref()
            .map(|file| Revocations::new(config.path(file), &anchors, parsed, &previous));

        let refuse = |why| Err(format!("the trusted CA {} {why}", ca.name)).at(&config.file);
        let agents = match (&ca.genesis_key, &ca.genesis_dir) {
            // Its documents would then be ours, and so would its Agent-IDs.
            (Some(key), _) if key == governance => {
                return refuse("cannot have this deployment's own genesis_key");
            }
            (Some(key), Some(dir)) => read_agents(&sources.watch(config.path(dir)), key, sources)?,
            (None, None)
                if ca.scopes.is_empty() && ca.zones.is_empty() && ca.best_tier.is_none() =>
            {
                HashMap::default()
            }
            _ => {
                return refuse(
                    "needs both genesis_key and genesis_dir before its agents can hold anything",
                );
            }
        };
        let chains = ClientChainVerifier::new(&anchors).at(&ca_path)?;
        let partner = Self { config: ca.clone(), chains, revocations, agents };
        partner.read_crls(sources).map(|()| partner)
    }

    /// Takes up what is in its `crl_file` now.
    pub(crate) fn read_crls(&self, sources: &mut Sources) -> Result<(), FileError> {
        self.revocations.as_ref().map_or(Ok(()), |revocations| revocations.read(sources))
    }

    /// Checks `chain`, whose first certificate has been read as `leaf`.
    pub(crate) fn vouch(
        &self,
        leaf: &Certificate,
        chain: &[CertificateDer<'_>],
        now: Timestamp,
    ) -> Result<Vouched, Failure> {
        let (der, intermediates) = chain.split_first().ok_or(Failure::NoCertificate)?;
        let mut not_after = self.chains.verify(leaf, der, intermediates, now)?;
        let mut crl_until = None;
        if let Some(revocations) = &self.revocations {
            let Unrevoked { not_after: of_issuers, until } = revocations.check(leaf, der, now)?;
            (not_after, crl_until) = (not_after.min(of_issuers), Some(until));
        }
        Ok(Vouched {
            caller: self.caller(leaf),
            ca: self.config.name.clone(),
            not_after,
            crl_until,
        })
    }

    /// CERT 3.1.2: without a Genesis that verifies, a certificate carries no identity but its key.
    fn caller(&self, leaf: &Certificate) -> Caller {
        let bound = leaf
            .claims
            .as_ref()
            .and_then(|claims| Some((claims, self.agents.get(&claims.agent_id)?)));
        let Some((claims, genesis)) = bound else {
            return Caller::transport_only(AgentId(leaf.key_hash()));
        };
        let TrustedCa { scopes, zones, best_tier, .. } = &self.config;
        let mut caller = Caller::from(claims.clone());
        caller.scopes = caller.scopes.within(scopes);
        // The reference implementation's Genesis lists no scopes.
        if !genesis.scopes.is_empty() {
            caller.scopes = caller.scopes.within(&genesis.scopes);
        }
        caller.zone = caller.zone.filter(|zone| zones.contains(zone));
        let worse = |a: Tier, b: Tier| if a.meets(b) { b } else { a };
        caller.tier = caller
            .tier
            .map(|tier| worse(worse(tier, genesis.tier), best_tier.unwrap_or(Tier::Experimental)));
        caller
    }
}

fn read_agents(
    dir: &Path,
    issuer: &VerifyingKey,
    sources: &mut Sources,
) -> Result<HashMap<AgentId, Genesis>, FileError> {
    let paths = sources::listing(dir).at(dir)?;
    if paths.len() > MAX_GENESIS_FILES {
        return Err(format!("it holds more than {MAX_GENESIS_FILES} documents")).at(dir);
    }
    let read = |path| {
        let path = sources.watch(path);
        let genesis =
            Genesis::verify(&files::read_text(&path, 4 * Genesis::MAX_BYTES)?, issuer).at(&path)?;
        Ok((genesis.agent_id, genesis))
    };
    paths.into_iter().map(read).collect()
}
