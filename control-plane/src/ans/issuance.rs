//! What follows from a validated domain: certificates, and activation (ANS 5.1.2 and 5.2).

use scopegate_protocol::{
    Digest, ScopeSet, Status,
    ans::{event::EventType, registration::Reason},
    api::{Agent, NewAgent, NewCertificate, Profile, Transition},
    cert::{Csr, Purpose, Subject},
};

use super::{
    event, lifecycle, providers,
    record::{self, Held, Kind, Outcome, Record, State},
};
use crate::{
    ca::{self, Holder},
    error::{Error, Result},
    platform::Change,
    registry::{self, certificates},
};

/// Fills every waiting order. `ordered` is the ACME CA's answer to the server's.
pub(super) fn fulfil(
    change: &Change<'_>,
    record: &mut Record,
    ordered: Option<Held>,
) -> Result<()> {
    let is_first = record.state == State::PendingValidation;
    let agent = if is_first { begin(change, record)? } else { lifecycle::agent(change, record)? };
    if !is_first && agent.status == Status::Suspended {
        return Err(Error::conflict(
            "agent-not-active",
            format!("{} is suspended; an admin can reinstate it", record.name()),
        ));
    }
    for index in 0..record.orders.len() {
        let order = &record.orders[index];
        let held = match (&order.outcome, &ordered) {
            (Outcome::Requested(_), Some(held)) if order.kind == Kind::Server => held.clone(),
            (Outcome::Requested(pem), _) => {
                issue(change, record, &agent, order.kind, &Csr::verify(pem)?)?
            }
            (Outcome::Brought(held), _) => held.clone(),
            _ => continue,
        };
        record.orders[index].outcome = Outcome::Signed(held);
        record.orders[index].updated_at = change.now;
    }
    (record.challenges, record.deadline, record.retry_at) = (None, None, None);
    if !is_first {
        record.renewed_at = Some(change.now);
        return event::seal(change, record, EventType::Renewed);
    }
    record.state = State::PendingDns;
    record.deadline = Some(change.now + change.config.ans.challenge_ttl.duration());
    record.save(change)?;
    // Its certificate is honoured only once the log has it.
    match record.is_internal {
        true => activate(change, record),
        false => registry::lifecycle::take_step(
            change,
            agent,
            Transition::Suspend,
            "its ANS records are not yet verified".parse().ok().as_ref(),
        )
        .map(drop),
    }
}

/// The point of no return.
pub(super) fn activate(change: &Change<'_>, record: &mut Record) -> Result<()> {
    let earlier = record::on_host(change.sql, &record.request.agent_host)?
        .into_iter()
        .filter(|it| it.state.is_live());
    record.supersedes = earlier
        .filter(|it| it.request.version < record.request.version)
        .max_by_key(|it| it.request.version)
        .map(|it| it.id);
    record.state = State::Active;
    record.deadline = None;
    record.registered_at = Some(change.now);
    event::seal(change, record, EventType::Registered)?;
    lifecycle::step(change, record, Transition::Reinstate)
}

/// The domain is now known to be this provider's, so whatever another has there ends (ANS 3.2.4).
fn begin(change: &Change<'_>, record: &mut Record) -> Result<Agent> {
    let (ours, theirs): (Vec<_>, Vec<_>) = record::on_host(change.sql, &record.request.agent_host)?
        .into_iter()
        .partition(|it| it.provider_id == record.provider_id);
    for other in theirs.iter().filter(|it| it.state != State::PendingValidation) {
        lifecycle::revoke(change, other.id, lifecycle::by_the_ra(Reason::AffiliationChanged))?;
    }
    // A server certificate belongs to the host, so a new version keeps it.
    if record.orders.iter().all(|order| order.kind != Kind::Server)
        && let Some(held) = ours
            .iter()
            .rev()
            .find_map(|it| it.newest(Kind::Server).filter(|held| change.now <= held.not_after))
    {
        record.order(Kind::Server, Outcome::Brought(held.clone()), change.now)?;
    }

    let name = match record.name().to_string().trim_start_matches("ans://").parse() {
        Ok(name) if !registry::is_taken(change.sql, &name)? => name,
        _ => record.id.to_string().parse().map_err(Error::store)?,
    };
    let owner = providers::find(change.sql, &record.provider_id)?
        .name
        .as_str()
        .parse()
        .map_err(Error::store)?;
    let new = NewAgent {
        name,
        owner,
        email: None,
        scopes: ScopeSet::default(),
        zone: None,
        archetype: None,
        certificate: NewCertificate::default(),
        verification: Default::default(),
    };
    let agent = registry::create(
        change,
        new,
        &Default::default(),
        record.requested(Kind::Identity).map(Csr::verify).transpose()?.as_ref(),
    )?;
    record.agent_id = Some(agent.agent_id);
    Ok(agent)
}

fn issue(
    change: &Change<'_>,
    record: &Record,
    agent: &Agent,
    kind: Kind,
    csr: &Csr,
) -> Result<Held> {
    let name = record.name();
    let config = change.config;
    let hosts = [name.host.as_str().parse().map_err(Error::store)?];
    let (profile, purpose) = match kind {
        Kind::Identity => (Profile::AnsIdentity, Purpose::Identity(&name)),
        Kind::Server if record.is_internal => (Profile::AnsServer, Purpose::Server(&hosts)),
        Kind::Server => return Err(Error::store("our CA was asked to certify a public server")),
    };
    let signed = ca::issue(
        change,
        ca::Order {
            holder: Holder::Agent {
                agent,
                activation_id: certificates::activation_id(change.sql, agent)?,
                scopes: &ScopeSet::default(),
                profile,
            },
            subject: Subject {
                name: name.host.as_str().parse().unwrap_or(agent.name.clone()),
                organization: config.organization.clone(),
                zone: None,
                email: None,
            },
            public_key: csr.public_key(),
            extensions: purpose.extensions(),
            ttl: config.agent_certificate_ttl,
        },
    )?;
    Ok(Held {
        fingerprint: Digest::of(&signed.der),
        not_after: signed.not_after,
        serial: Some(signed.serial),
        chain: signed.deliver(change.keys).certificate,
    })
}
