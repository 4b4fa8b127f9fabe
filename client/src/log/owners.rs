//! Watching a log for what concerns some owners.

use std::collections::BTreeSet;

use scopegate_protocol::{
    AgentId, Principal,
    genesis::Genesis,
    log::{Event, Statement},
};
use serde::{Deserialize, Serialize};

/// Picks out the statements about some owners' agents. It remembers those agents, and is meant to
/// be saved with the monitor.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OwnerWatch {
    owners: BTreeSet<Principal>,
    agents: BTreeSet<AgentId>,
}

impl OwnerWatch {
    /// The most agents remembered. Registrations and certificates of further ones still match.
    const MAX_AGENTS: usize = 100_000;

    /// Watches for these owners.
    pub fn new(owners: impl IntoIterator<Item = Principal>) -> Self {
        Self { owners: owners.into_iter().collect(), agents: BTreeSet::new() }
    }

    /// Whether `other` watches for the same owners.
    pub fn has_same_owners(&self, other: &Self) -> bool {
        self.owners == other.owners
    }

    /// Whether `statement` is about a watched owner's agent.
    pub fn matches(&mut self, statement: &Statement) -> bool {
        let owner = match &statement.event {
            Event::GenesisIssued(hashed) => {
                Genesis::from_statement(hashed).ok().map(|genesis| genesis.owner)
            }
            Event::CertificateIssued(issued) => issued.owner_id.clone(),
            _ => None,
        };
        let is_owned = owner.is_some_and(|owner| self.owners.contains(&owner));
        if is_owned && self.agents.len() < Self::MAX_AGENTS {
            self.agents.insert(statement.subject);
        }
        is_owned || self.agents.contains(&statement.subject)
    }
}
