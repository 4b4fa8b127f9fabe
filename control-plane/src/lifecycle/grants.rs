//! Changing what an agent may hold, within its Genesis.

use scopegate_protocol::{
    ScopeSet,
    api::{Agent, ApiKey, Propagation, RevocationReason, ScopesChanged},
    genesis::Genesis,
};

use crate::{
    access,
    error::{Error, Result},
    registry,
    registry::certificates,
    transaction::Transaction,
};

/// Replaces the grant, and revokes each certificate that commits more (CERT 6.1).
pub(crate) fn replace_grant(
    tx: &Transaction<'_>,
    actor: &ApiKey,
    agent: Agent,
    scopes: ScopeSet,
) -> Result<ScopesChanged> {
    let &Transaction { sql, keys, now, .. } = tx;
    let name = agent.name.as_str();
    access::check_limits(actor, &scopes, agent.zone.as_ref())?;
    if agent.status.is_retired() {
        return Err(Error::conflict(
            "agent-retired",
            format!("{name:?} is {}, and that is final", agent.status),
        ));
    }
    let document = registry::genesis::document(sql, agent.agent_id)?;
    let genesis = keys.public.published.with_governance(|key| Genesis::verify(&document, key));
    let beyond = scopes.beyond(&genesis.map_err(Error::store)?.scopes);
    if !beyond.is_empty() {
        let message = format!(
            "the Genesis of {name:?} lacks {beyond}, and cannot be widened; \
             register a new agent for more"
        );
        return Err(Error::conflict("scope-beyond-grant", message));
    }
    registry::set_scopes(sql, agent.agent_id, &scopes)?;

    let mut wider = certificates::in_force(sql, agent.agent_id, now)?;
    wider.retain(|it| !it.scopes.beyond(&scopes).is_empty());
    let revoked_serials: Vec<_> = wider.iter().map(|it| it.serial).collect();
    super::revoke_certificates(tx, &revoked_serials, RevocationReason::PrivilegeWithdrawn)?;
    Ok(ScopesChanged {
        agent: Agent { scopes, ..agent },
        revoked_serials,
        gateways: Propagation::default(),
    })
}
