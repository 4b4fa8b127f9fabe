//! `scopegate key`.

use scopegate_protocol::{
    Name, Period, Timestamp, Zone,
    ans::Domain,
    api::{ApiKey, NewKey, Role},
};

use super::{all_pages, flags::Scopes};
use crate::{
    deployment::Deployment,
    failure::Result,
    output::{self, Output, fields, list, table},
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Create an API key. An issuer's can be limited to agents within some scopes and zones
    Add {
        /// What to call it
        name: Name,

        /// admin, issuer, provider or auditor
        #[arg(long, value_name = "R")]
        role: Role,

        #[command(flatten)]
        scopes: Scopes,

        /// Zones, such as zone:finance,zone:eu. May be repeated
        #[arg(long = "zone", value_name = "ZONES", value_delimiter = ',')]
        zones: Option<Vec<Zone>>,
        /// For a provider, the entity that it acts for. Keys of one provider share its
        /// registrations [default: NAME]
        #[arg(long, value_name = "NAME")]
        provider: Option<Name>,
        /// For a provider, a DNS zone in which it registers with no domain challenge. May be
        /// repeated
        #[arg(long = "internal-zone", value_name = "Z", value_delimiter = ',')]
        internal_zones: Vec<Domain>,
        /// How long it works, such as 90d [default: until it is revoked]
        #[arg(long)]
        ttl: Option<Period>,
    },
    /// List API keys
    List,
    /// Revoke an API key, and the enrolment tokens it made
    Revoke {
        /// Its name or identifier
        key: String,
    },
}

impl Command {
    pub(crate) async fn run(self, deployment: &Deployment, output: Output) -> Result {
        let admin = deployment.admin().await?;
        match self {
            Self::Add { name, role, scopes, zones, provider, internal_zones, ttl } => {
                let created = admin
                    .add_key(&NewKey {
                        name,
                        role,
                        scopes: scopes.into_set()?,
                        zones,
                        provider,
                        internal_zones,
                        ttl,
                    })
                    .await?;
                output.result(&created, |created| {
                    let facts = fields([
                        ("key", created.details.key.clone()),
                        ("role", describe_role(&created.details)),
                        ("secret", created.secret.expose().to_owned()),
                    ]);
                    format!(
                        "{facts}\n\
                         The secret is shown only now. Commands read it from SCOPEGATE_API_KEY."
                    )
                })
            }
            Self::List => {
                let keys = all_pages(async |after| admin.keys(after).await).await?;
                let row = |key: &ApiKey| {
                    let status = match (key.revoked_at, key.expires_at) {
                        (Some(_), _) => "revoked".into(),
                        (_, Some(at)) if at <= Timestamp::now() => "expired".into(),
                        (_, Some(at)) => format!("active until {}", output::time(at)),
                        _ => "active".into(),
                    };
                    [
                        key.name.to_string(),
                        key.key.clone(),
                        status,
                        output::time(key.created_at),
                        describe_role(key),
                    ]
                };
                output.result(&keys, |keys| {
                    table(
                        ["NAME", "KEY", "STATUS", "CREATED", "ROLE"],
                        keys.iter().map(row),
                        "No keys.",
                    )
                })
            }
            Self::Revoke { key } => output.result(&admin.revoke_key(&key).await?, |key| {
                format!("The key {} is revoked.", key.name)
            }),
        }
    }
}

fn describe_role(key: &ApiKey) -> String {
    if let Some(id) = &key.provider_id {
        return format!(
            "provider ({id}; internal zones: {})",
            output::or_dash(Some(list(&key.internal_zones)))
        );
    }
    if key.role != Role::Issuer {
        return key.role.to_string();
    }
    let scopes = key.scopes.as_ref().map_or("any".to_owned(), ToString::to_string);
    format!(
        "issuer (scopes: {scopes}; zones: {})",
        key.zones.as_ref().map_or("any".to_owned(), list)
    )
}
