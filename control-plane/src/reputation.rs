//! What an agent has earned: the evidence for its score, and the DNS record behind its tier
//! (TRUST).

pub(crate) mod anchors;
pub(crate) mod history;
pub(crate) mod scores;

use scopegate_protocol::{
    AgentId, Timestamp,
    api::{AgentDetail, ApiKey},
    identity::IdentityDocument,
};

use crate::{
    config::Config,
    error::{Error, Result},
    keyring::Keyring,
    registry,
    store::Sql,
};

/// An agent with its Genesis and its score.
pub(crate) fn detail(
    sql: &Sql,
    config: &Config,
    actor: &ApiKey,
    reference: &str,
    now: Timestamp,
) -> Result<AgentDetail> {
    let agent = registry::find(sql, actor, reference)?;
    let genesis = serde_json::from_str(&registry::genesis::document(sql, agent.agent_id)?)
        .map_err(Error::store)?;
    Ok(AgentDetail { trust: scores::assess(sql, config, &agent, now)?, agent, genesis })
}

pub(crate) fn identity_document(
    sql: &Sql,
    config: &Config,
    keys: &Keyring,
    agent_id: AgentId,
    now: Timestamp,
) -> Result<String> {
    let agent = registry::by_id(sql, agent_id)?.ok_or_else(registry::unknown_id)?;
    let (organization, issuer) = (config.organization.as_str(), config.url.to_string());
    Ok(IdentityDocument::sign(
        &agent,
        &scores::assess(sql, config, &agent, now)?,
        organization,
        &issuer,
        &config.log_uri(),
        &*keys.governance_key,
    )?)
}
