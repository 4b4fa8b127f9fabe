//! Creating a deployment.

use std::path::Path;

use scopegate_protocol::{
    Name, Secret,
    api::{GatewayEnrolment, NewGateway, NewKey, Role},
    cert::Csr,
};

use crate::{
    access, ans, config::Config, enrolment, error::Error, platform::Platform, registry,
    registry::gateways,
};

/// What a new deployment hands to whoever made it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Deployment {
    /// The first admin key's secret.
    pub admin_secret: Secret,
    /// The first gateway's certificate, with the root CA and the public keys.
    pub gateway: GatewayEnrolment,
}

/// Makes keys and a database in `dir`, with an admin key and the gateway that signed `gateway_csr`.
///
/// No existing file is replaced.
pub async fn create(
    dir: &Path,
    config: Config,
    gateway: Name,
    gateway_csr: &str,
) -> Result<Deployment, Error> {
    let csr = Csr::verify(gateway_csr)?;
    let platform = Platform::create(dir, config, registry::genesis::finalise_new_agents).await?;
    let admin = NewKey {
        name: "admin".parse().expect("it is short ASCII"),
        role: Role::Admin,
        scopes: None,
        zones: None,
        provider: None,
        internal_zones: Vec::new(),
        ttl: None,
    };
    let first_records = platform.transact(move |tx| {
        ans::producers::add_own(tx)?;
        ans::monitors::add_own(tx)?;
        gateways::add(tx, &NewGateway { name: gateway.clone(), hosts: Vec::new() })?;
        let signed = enrolment::gateways::enroll(tx, &gateway, &csr)?;
        Ok(Deployment {
            admin_secret: access::create(tx, admin)?.secret,
            gateway: enrolment::gateways::enrolment(tx, &gateway, signed),
        })
    });
    first_records.await
}
