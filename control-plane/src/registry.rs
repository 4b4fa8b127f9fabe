//! Agents: their registration, their lifecycle and their certificates.

pub(crate) mod certificates;
pub(crate) mod lifecycle;

use scopegate_protocol::{
    AgentId, Status, Tier,
    api::{Agent, AgentDetail, ApiKey, Grant, NewAgent, Page},
    cert::Csr,
    feed,
    genesis::{Birth, Unsigned},
    pem, text,
};

use crate::{
    access,
    error::{Error, Result},
    platform::Change,
    store::{self, PAGE_ROWS, Row, Sql},
};

/// Every column but the Genesis, which is long and seldom wanted.
const COLUMNS: &str = "id, agent_id, name, owner, email, scopes, zone, tier, archetype, status, \
                       status_reason, created_at, updated_at";

/// Registers an active, Tier 2 agent, with its first certificate or a token for one.
pub(crate) fn register(
    change: &Change<'_>,
    actor: &ApiKey,
    new: NewAgent,
    csr: Option<&Csr>,
) -> Result<Grant> {
    let Change { sql, config, keys, now } = *change;
    access::check_limits(actor, &new.scopes, new.zone.as_ref())?;
    if latest_named(sql, new.name.as_str())?.is_some_and(|other| !other.status.is_retired()) {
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
        issued_at: now,
    };
    let genesis = Unsigned::new(&birth, &keys.public.governance);
    let agent = Agent {
        agent_id: genesis.agent_id(),
        email: new.email.or_else(|| new.owner.as_str().parse().ok()),
        name: new.name,
        owner: new.owner,
        scopes: new.scopes,
        zone: new.zone,
        tier: Tier::OrgAsserted,
        archetype: new.archetype,
        status: Status::Active,
        status_reason: None,
        created_at: now,
        updated_at: now,
    };
    insert(sql, &agent, &genesis.sign(&*keys.governance_key)?)?;
    crate::feed::publish(
        sql,
        &feed::Change::Registered { agent_id: agent.agent_id, status: agent.status },
    )?;
    certificates::grant(change, actor, &agent, new.certificate, csr)
}

/// Finds an agent that `actor` may see, by Agent-ID or by name. A name means its latest holder.
pub(crate) fn find(sql: &Sql, actor: &ApiKey, reference: &str) -> Result<Agent> {
    let agent = match reference.parse() {
        Ok(agent_id) => by_id(sql, agent_id)?,
        Err(_) => latest_named(sql, reference)?,
    };
    let agent = agent.ok_or_else(|| {
        let reference = text::excerpt(reference);
        Error::NotFound(format!(
            "no agent has the name or id {reference:?}; see `scopegate agent list`"
        ))
    })?;
    access::check_limits(actor, &agent.scopes, agent.zone.as_ref())?;
    Ok(agent)
}

pub(crate) fn by_id(sql: &Sql, agent_id: AgentId) -> Result<Option<Agent>> {
    sql.optional(&format!("SELECT {COLUMNS} FROM agents WHERE agent_id = ?1"), &[&agent_id], read)
}

pub(crate) fn detail(sql: &Sql, actor: &ApiKey, reference: &str) -> Result<AgentDetail> {
    let agent = find(sql, actor, reference)?;
    let genesis = serde_json::from_str(&genesis(sql, agent.agent_id)?).map_err(Error::store)?;
    Ok(AgentDetail { agent, genesis })
}

pub(crate) fn genesis(sql: &Sql, agent_id: AgentId) -> Result<String> {
    sql.value("SELECT genesis FROM agents WHERE agent_id = ?1", &[&agent_id])
}

pub(crate) fn list(
    sql: &Sql,
    actor: &ApiKey,
    status: Option<Status>,
    after: u64,
) -> Result<Page<Agent>> {
    let query = format!(
        "SELECT {COLUMNS} FROM agents WHERE id > ?1 AND status = coalesce(?2, status) ORDER BY id LIMIT ?3"
    );
    let rows =
        sql.all(&query, &[&after, &status, &PAGE_ROWS], |row| Ok((row.get("id")?, read(row)?)))?;
    let mut page = store::page(rows);
    page.items
        .retain(|agent| access::check_limits(actor, &agent.scopes, agent.zone.as_ref()).is_ok());
    Ok(page)
}

fn latest_named(sql: &Sql, name: &str) -> Result<Option<Agent>> {
    sql.optional(
        &format!("SELECT {COLUMNS} FROM agents WHERE name = ?1 ORDER BY id DESC LIMIT 1"),
        &[&name],
        read,
    )
}

fn insert(sql: &Sql, agent: &Agent, genesis: &str) -> Result<()> {
    sql.execute(
        "INSERT INTO agents (agent_id, name, owner, email, scopes, zone, tier, archetype, status,
                             created_at, updated_at, genesis)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?10, ?11)",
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
            &genesis,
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
        archetype: row.get("archetype")?,
        status: row.get("status")?,
        status_reason: row.get("status_reason")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}
