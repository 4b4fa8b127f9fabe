//! The agents, their certificates and the gateways, as they are stored. The rules for issuing are
//! in `enrolment`, and those for revoking in `lifecycle`.

pub(crate) mod certificates;
pub(crate) mod gateways;
pub(crate) mod genesis;

use scopegate_protocol::{
    AgentId, Digest, Name, ScopeSet, Status, Tier, Timestamp,
    ans::event::Standing,
    api::{Agent, ApiKey, NewAgent, Page, Reason},
    cert::Csr,
    feed,
    genesis::{Birth, Provenance},
    log::{Event, Statement},
    pem, text,
};

use crate::{
    access,
    ans::{log::Latest, registrations, registrations::StoredRegistration},
    error::{Error, Result},
    log,
    log::Logged,
    store,
    store::{Json, PAGE, Row, SCREEN, Sql},
    transaction::Transaction,
};

/// Signs and logs a new agent's Genesis.
pub(crate) fn create(
    tx: &Transaction<'_>,
    new: NewAgent,
    provenance: &Provenance,
    csr: Option<&Csr>,
) -> Result<Agent> {
    let Transaction { sql, config, keys, now, .. } = *tx;
    if is_taken(sql, &new.name)? {
        let message = format!(
            "an agent is already named {:?}; choose another name, or give it a further certificate \
             with `scopegate cert issue`",
            new.name.as_str(),
        );
        return Err(Error::conflict("name-taken", message));
    }

    let birth = Birth {
        name: &new.name,
        owner_id: &new.owner,
        scope: &new.scopes,
        governance_zone: new.zone.as_ref(),
        archetype: new.archetype,
        agent_public_key: csr.map(|csr| pem::encode("PUBLIC KEY", csr.public_key())),
        issuer: &config.url.to_string(),
        log_uri: &config.log_uri(),
        issued_at: now,
        provenance,
    };
    let genesis = birth.hashed_form(&keys.public.published.governance);
    let agent = Agent {
        agent_id: AgentId(Digest::of(&genesis)),
        email: new.email.or_else(|| new.owner.as_str().parse().ok()),
        name: new.name,
        owner: new.owner,
        scopes: new.scopes,
        zone: new.zone,
        tier: provenance.trust_tier,
        provenance: provenance.clone(),
        archetype: new.archetype,
        status: Status::Active,
        status_reason: None,
        created_at: now,
        updated_at: now,
    };
    let logged = log::record(tx, agent.agent_id, Event::GenesisIssued(genesis))?;
    insert(sql, &agent, &logged)?;
    crate::feed::publish(
        sql,
        &feed::Change::Registered { agent_id: agent.agent_id, status: agent.status },
    )?;
    Ok(agent)
}

/// Finds an agent that `actor` may see, by Agent-ID, ANS name or name. A name means its latest
/// holder.
pub(crate) fn find(sql: &Sql, actor: &ApiKey, reference: &str) -> Result<Agent> {
    let agent = match (reference.parse(), reference.parse()) {
        (Ok(agent_id), _) => by_id(sql, agent_id)?,
        (_, Ok(ans_name)) => registrations::agent_named(sql, &ans_name)?
            .map_or(Ok(None), |agent_id| by_id(sql, agent_id))?,
        _ => latest_named(sql, reference)?,
    };
    let agent = agent.ok_or_else(|| {
        let reference = text::excerpt(reference);
        Error::NotFound(format!(
            "no agent has the name or id {reference:?}; see `scopegate agent list`"
        ))
    })?;
    check_access(sql, actor, &agent).map(|()| agent)
}

pub(crate) fn check_access(sql: &Sql, actor: &ApiKey, agent: &Agent) -> Result<()> {
    access::check_agent(sql, actor, agent.agent_id, &agent.scopes, agent.zone.as_ref())
}

/// A row's `id`, and its agent if `actor` may see that.
fn read_for(sql: &Sql, actor: &ApiKey, row: &Row<'_>) -> Result<(u64, Option<Agent>)> {
    let agent = read(row)?;
    Ok((row.get("id")?, access::is_permitted(check_access(sql, actor, &agent))?.then_some(agent)))
}

/// A partner's agent is in no registry of ours, so an Agent-ID is taken as it is.
pub(crate) fn any_agent_id(sql: &Sql, actor: &ApiKey, reference: &str) -> Result<AgentId> {
    reference.parse().or_else(|_| find(sql, actor, reference).map(|agent| agent.agent_id))
}

pub(crate) fn by_id(sql: &Sql, agent_id: AgentId) -> Result<Option<Agent>> {
    sql.optional("SELECT * FROM agents WHERE agent_id = ?1", &[&agent_id], read)
}

/// TRUST 3.3: a Tier 3 agent is not in the public registry.
pub(crate) fn check_public(sql: &Sql, agent_id: AgentId) -> Result<()> {
    by_id(sql, agent_id)?
        .filter(|agent| agent.tier != Tier::Experimental)
        .map(drop)
        .ok_or_else(unknown_id)
}

pub(crate) fn unknown_id() -> Error {
    Error::NotFound("no agent has that Agent-ID".into())
}

pub(crate) fn list(
    sql: &Sql,
    actor: &ApiKey,
    status: Option<Status>,
    after: u64,
) -> Result<Page<Agent>> {
    let query =
        "SELECT * FROM agents WHERE id > ?1 AND status = coalesce(?2, status) ORDER BY id LIMIT ?3";
    PAGE.visible(after, |after| {
        sql.all(query, &[&after, &status, &PAGE], |row| read_for(sql, actor, row))
    })
}

/// The newest agents that `actor` may see whose name, owner, zone, scopes or Agent-ID has `words`.
pub(crate) fn search(
    sql: &Sql,
    actor: &ApiKey,
    words: &str,
    status: Option<Status>,
    before: u64,
) -> Result<Page<Agent>> {
    let query = "SELECT * FROM agents WHERE id < ?1 AND status = coalesce(?2, status)
        AND lower(name || ' ' || owner || ' ' || coalesce(zone, '') || ' ' || scopes
                  || ' ' || agent_id) LIKE lower(?3) ESCAPE '!'
        ORDER BY id DESC LIMIT ?4";
    let literal = text::printable(words).replace('!', "!!").replace('%', "!%").replace('_', "!_");
    let pattern = format!("%{literal}%");
    SCREEN.visible(before, |before| {
        sql.all(query, &[&before, &status, &pattern, &PAGE], |row| read_for(sql, actor, row))
    })
}

/// Notes a statement about an agent that neither its Genesis nor a certificate points to.
pub(crate) fn index_statement(sql: &Sql, agent_id: AgentId, logged: &Logged) -> Result<()> {
    sql.execute("INSERT INTO agent_statements VALUES (?1, ?2)", &[&agent_id, &logged.position])
        .map(drop)
}

/// The latest statements about an agent that are `before` a place in the log.
pub(crate) fn statements(sql: &Sql, agent_id: AgentId, before: u64) -> Result<Page<Statement>> {
    let query = "SELECT position FROM (
            SELECT position FROM agent_statements WHERE agent_id = ?1
            UNION SELECT log_position FROM agents WHERE agent_id = ?1
        ) AS positions WHERE position < ?2 ORDER BY position DESC LIMIT ?3";
    let mut positions: Vec<u64> =
        sql.all(query, &[&agent_id, &before, &SCREEN], |row| row.at(0))?;
    positions.extend(certificates::log_positions(sql, agent_id, before)?);
    positions.sort_unstable();
    log::statements(sql, positions.into_iter().rev())
}

/// The agents that are not revoked, and were registered before a head of this size and time.
pub(crate) fn unrevoked_before(sql: &Sql, size: u64, time: Timestamp) -> Result<Vec<AgentId>> {
    let query = "SELECT agent_id FROM agents
        WHERE status <> 'revoked' AND log_position < ?1 AND created_at <= ?2";
    sql.all(query, &[&size, &time], |row| row.at(0))
}

pub(crate) fn is_taken(sql: &Sql, name: &Name) -> Result<bool> {
    Ok(latest_named(sql, name.as_str())?.is_some_and(|other| !other.status.is_retired()))
}

pub(crate) fn activation_id(sql: &Sql, agent: &Agent) -> Result<Digest> {
    sql.value("SELECT activation_id FROM agents WHERE agent_id = ?1", &[&agent.agent_id])
}

/// The agent of a registration that has had a certificate.
pub(crate) fn of_registration(sql: &Sql, registration: &StoredRegistration) -> Result<Agent> {
    let agent = registration.agent_id.map_or(Ok(None), |agent_id| by_id(sql, agent_id))?;
    agent.ok_or_else(|| Error::store("a registration has no agent"))
}

/// What the ANS log says of an agent at `now`, and whether the registry has it suspended.
pub(crate) fn ans_standing(sql: &Sql, latest: &Latest, now: Timestamp) -> Result<(Standing, bool)> {
    let ours = registrations::find(sql, latest.entry.event.ans_id)?;
    let agent = ours.and_then(|it| it.agent_id).map_or(Ok(None), |id| by_id(sql, id))?;
    let is_suspended = agent.is_some_and(|agent| agent.status == Status::Suspended);
    Ok((latest.standing(sql, is_suspended, now)?, is_suspended))
}

/// Visits each agent that is not revoked.
pub(crate) fn scan_unrevoked(
    sql: &Sql,
    mut visit: impl FnMut(AgentId, Status) -> Result<()>,
) -> Result<()> {
    let query = "SELECT id, agent_id, status FROM agents WHERE id > ?1 AND status <> 'revoked' ORDER BY id LIMIT ?2";
    store::scan(sql, query, |row| visit(row.at(1)?, row.at(2)?))
}

/// Whether an agent of Tier 3 is active or suspended.
pub(crate) fn has_experimental(sql: &Sql) -> Result<bool> {
    let query = "SELECT count(*) FROM agents WHERE name >= 'X-' AND name < 'X.' AND tier = 3
        AND status IN ('active', 'suspended')";
    Ok(sql.value::<u64>(query, &[])? > 0)
}

/// Only `lifecycle` calls this, with all that must follow from it.
pub(crate) fn set_status(
    tx: &Transaction<'_>,
    agent_id: AgentId,
    status: Status,
    reason: Option<&Reason>,
) -> Result<()> {
    let statement =
        "UPDATE agents SET status = ?2, status_reason = ?3, updated_at = ?4 WHERE agent_id = ?1";
    tx.sql.execute(statement, &[&agent_id, &status, &reason, &tx.now]).map(drop)
}

pub(crate) fn set_scopes(sql: &Sql, agent_id: AgentId, scopes: &ScopeSet) -> Result<()> {
    sql.execute("UPDATE agents SET scopes = ?2 WHERE agent_id = ?1", &[&agent_id, scopes]).map(drop)
}

pub(crate) fn set_tier(sql: &Sql, agent_id: AgentId, tier: Tier) -> Result<()> {
    sql.execute("UPDATE agents SET tier = ?2 WHERE agent_id = ?1", &[&agent_id, &tier]).map(drop)
}

fn latest_named(sql: &Sql, name: &str) -> Result<Option<Agent>> {
    sql.optional("SELECT * FROM agents WHERE name = ?1 ORDER BY id DESC LIMIT 1", &[&name], read)
}

fn insert(sql: &Sql, agent: &Agent, logged: &Logged) -> Result<()> {
    sql.execute(
        "INSERT INTO agents (agent_id, name, owner, email, scopes, zone, tier, archetype, status,
                             created_at, updated_at, log_position, activation_id, provenance)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?10, ?11, ?12, ?13)",
        &[
            &agent.agent_id,
            &agent.name,
            &agent.owner,
            &agent.email,
            &agent.scopes,
            &agent.zone,
            &agent.tier,
            &agent.archetype,
            &agent.status,
            &agent.created_at,
            &logged.position,
            &logged.hash,
            &Json(&agent.provenance),
        ],
    )?;
    Ok(())
}

fn read(row: &Row<'_>) -> Result<Agent> {
    Ok(Agent {
        agent_id: row.get("agent_id")?,
        name: row.get("name")?,
        owner: row.get("owner")?,
        email: row.get("email")?,
        scopes: row.get("scopes")?,
        zone: row.get("zone")?,
        tier: row.get("tier")?,
        provenance: row.get::<Json<_>>("provenance")?.0,
        archetype: row.get("archetype")?,
        status: row.get("status")?,
        status_reason: row.get("status_reason")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}
