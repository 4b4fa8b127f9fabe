//! The issuing CA. Every certificate it signs is recorded in the same transaction.

use std::time::Duration;

use rustls::pki_types::CertificateDer;
use scopegate_protocol::{
    AgentId, Digest, Host, Name, Period, ScopeSet, Timestamp,
    api::{Issued, Profile, RevocationReason},
    cert::{BACKDATE, Certificate, Extension, Purpose, Serial, Subject, Template},
    feed::{self, Revocation},
    pem,
};

use crate::{
    error::{Error, Result},
    keyring::Keyring,
    platform::Change,
    store::Sql,
};

/// Whom a certificate is for.
#[derive(Clone, Copy)]
pub(crate) enum Holder<'a> {
    Agent { agent_id: AgentId, scopes: &'a ScopeSet, profile: Profile },
    Gateway(&'a Name),
    ControlPlane,
}

/// What to put in a certificate.
pub(crate) struct Order<'a> {
    pub(crate) holder: Holder<'a>,
    pub(crate) subject: Subject,
    pub(crate) public_key: &'a [u8],
    pub(crate) extensions: Vec<Extension>,
    pub(crate) ttl: Period,
}

/// A certificate that the CA has signed and recorded.
pub(crate) struct Signed {
    pub(crate) der: CertificateDer<'static>,
    pub(crate) serial: Serial,
    pub(crate) not_after: Timestamp,
}

impl Signed {
    pub(crate) fn deliver(self, keys: &Keyring) -> Issued {
        Issued {
            serial: self.serial,
            not_after: self.not_after,
            certificate: pem::encode_certificates(&[self.der, keys.intermediate.clone()]),
            ca: pem::encode_certificates(std::slice::from_ref(&keys.root)),
        }
    }
}

pub(crate) fn issue(change: &Change<'_>, order: Order<'_>) -> Result<Signed> {
    let Change { sql, keys, now, .. } = *change;
    if now >= keys.issuer.not_after {
        let message = format!("the issuing CA expired at {}", keys.issuer.not_after);
        return Err(Error::conflict("ca-expired", message));
    }
    // X.509 counts whole seconds, and even the shortest certificate must outlive its delivery.
    let life = order.ttl.duration().max(Duration::from_secs(2));
    let template = Template {
        serial: Serial::random(),
        subject: order.subject,
        public_key: order.public_key.to_vec(),
        not_before: now.whole_second() - BACKDATE.duration(),
        not_after: (now + life).whole_second().min(keys.issuer.not_after),
        extensions: order.extensions,
    };
    let Template { serial, not_after, .. } = template;
    let der = template.sign(Some(&keys.issuer), &*keys.issuing_key)?;
    let fingerprint = Digest::of(&der);

    let (agent_id, scopes, profile, gateway) = match order.holder {
        Holder::Agent { agent_id, scopes, profile } => {
            (Some(agent_id), Some(scopes), Some(profile), None)
        }
        Holder::Gateway(name) => (None, None, None, Some(name)),
        Holder::ControlPlane => (None, None, None, None),
    };
    sql.execute(
        "INSERT INTO certificates
             (serial, fingerprint, agent_id, gateway, scopes, profile, issued_at, not_after, der)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
        &[
            &serial,
            &fingerprint,
            &agent_id,
            &gateway,
            &scopes,
            &profile,
            &now,
            &not_after,
            &&der[..],
        ],
    )?;
    if let Some(agent_id) = agent_id {
        crate::feed::publish(
            sql,
            &feed::Change::Issued { agent_id, serial, fingerprint, not_after },
        )?;
    }
    Ok(Signed { der, serial, not_after })
}

/// Issues a certificate for a gateway or for the control plane itself.
pub(crate) fn issue_for_platform(
    change: &Change<'_>,
    gateway: Option<&Name>,
    hosts: &[Host],
    public_key: &[u8],
) -> Result<Signed> {
    let (holder, name, purpose) = match gateway {
        Some(name) => (Holder::Gateway(name), name.clone(), Purpose::ClientAndServer(hosts)),
        None => {
            let name = "Scopegate control plane".parse().expect("it is short ASCII");
            (Holder::ControlPlane, name, Purpose::Server(hosts))
        }
    };
    let organization = change.config.organization.clone();
    let order = Order {
        holder,
        subject: Subject { name, organization, zone: None, email: None },
        public_key,
        extensions: purpose.extensions(),
        ttl: change.config.platform_certificate_ttl,
    };
    issue(change, order)
}

/// Revokes a certificate, unless it already is.
pub(crate) fn revoke(change: &Change<'_>, serial: Serial, reason: RevocationReason) -> Result<()> {
    let revoked = change.sql.optional(
        "UPDATE certificates SET revoked_at = ?2, revocation_reason = ?3
         WHERE serial = ?1 AND revoked_at IS NULL RETURNING agent_id",
        &[&serial, &change.now, &reason],
        |row| row.at::<Option<AgentId>>(0),
    )?;
    if let Some(Some(subject_agent_id)) = revoked {
        let revocation = Revocation {
            subject_agent_id,
            certificate_serial: serial,
            revocation_reason: reason,
            effective_at: change.now,
        };
        crate::feed::publish(change.sql, &feed::Change::Notify(revocation))?;
    }
    Ok(())
}

/// The certificate with this serial, if it is unrevoked and for `public_key`.
pub(crate) fn find_for_key(sql: &Sql, serial: Serial, public_key: &[u8]) -> Result<Option<Signed>> {
    let query = "SELECT der FROM certificates WHERE serial = ?1 AND revoked_at IS NULL";
    let Some(der) = sql.optional(query, &[&serial], |row| row.at::<Vec<u8>>(0))? else {
        return Ok(None);
    };
    let certificate = Certificate::parse(&der).map_err(Error::store)?;
    let signed = Signed { der: der.into(), serial, not_after: certificate.not_after };
    Ok((certificate.public_key == public_key).then_some(signed))
}
