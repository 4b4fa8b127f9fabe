//! `scopegate ans provider` and `ans producer`.

use std::path::PathBuf;

use scopegate_client::ControlPlane;
use scopegate_protocol::{
    Name, Period, Timestamp,
    api::{ProducerKey, ProducerKeyRecord},
    pem,
};

use crate::{
    commands::{all_pages, read_public_key},
    failure::Result,
    output::{self, Output, table},
};

#[derive(clap::Subcommand)]
pub(crate) enum Provider {
    /// List providers. `key add --role provider` makes one
    List,
    /// Change a provider's name. Its ProviderID stays
    Rename {
        /// Its ProviderID or name
        provider: String,
        /// Its new name
        name: Name,
    },
}

impl Provider {
    pub(crate) async fn run(self, admin: &ControlPlane, output: Output) -> Result {
        match self {
            Self::List => output.result(
                &all_pages(async |after| admin.providers(after).await).await?,
                |all| {
                    table(
                        ["PROVIDER ID", "NAME"],
                        all.iter().map(|it| [it.provider_id.clone(), it.name.to_string()]),
                        "No providers.",
                    )
                },
            ),
            Self::Rename { provider, name } => output
                .result(&admin.rename_provider(&provider, &name).await?, |it| {
                    format!("{} is now named {}.", it.provider_id, it.name)
                }),
        }
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Producer {
    /// Let a key sign events. Add an RA's next key before its last one expires
    Add {
        /// The kid in its signatures
        key_id: Name,
        /// The raId of the RA that it speaks for
        #[arg(long)]
        ra_id: Name,
        /// Its public key, as PEM
        #[arg(long, value_name = "FILE")]
        public_key: PathBuf,
        /// ES256, ES384 or RS256
        #[arg(long, default_value = "ES256")]
        algorithm: Name,
        /// How long it may sign
        #[arg(long, default_value = "365d")]
        ttl: Period,
    },
    /// List producer keys
    List,
    /// Revoke a key, and every agent whose latest event it signed
    Revoke {
        /// Its id
        key_id: String,
    },
}

impl Producer {
    pub(crate) async fn run(self, admin: &ControlPlane, output: Output) -> Result {
        let one = |record: ProducerKeyRecord| {
            output.result(&record, |it| describe(std::slice::from_ref(it)))
        };
        match self {
            Self::Add { key_id, ra_id, public_key: path, algorithm, ttl } => {
                let public_key = pem::encode("PUBLIC KEY", &read_public_key(&path)?);
                // The control plane's clock may be behind ours.
                let valid_from = Timestamp::now() - Period::seconds(60).duration();
                let expires_at = Timestamp::now() + ttl.duration();
                one(admin
                    .add_producer_key(&ProducerKey {
                        key_id,
                        public_key,
                        algorithm,
                        ra_id,
                        valid_from,
                        expires_at,
                    })
                    .await?)
            }
            Self::List => output
                .result(&all_pages(async |after| admin.producer_keys(after).await).await?, |all| {
                    describe(all)
                }),
            Self::Revoke { key_id } => one(admin.revoke_producer_key(&key_id).await?),
        }
    }
}

fn describe(keys: &[ProducerKeyRecord]) -> String {
    let row = |it: &ProducerKeyRecord| {
        [
            it.key_id.to_string(),
            it.key.ra_id.to_string(),
            it.status.clone(),
            output::time(it.key.expires_at),
            it.fingerprint.clone(),
        ]
    };
    table(["KEY ID", "RA", "STATUS", "EXPIRES", "FINGERPRINT"], keys.iter().map(row), "No keys.")
}
