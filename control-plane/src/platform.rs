//! What every operation works with: the configuration, the keys and the store.

use std::{path::Path, sync::Arc};

use scopegate_client::files::AtPath;
use scopegate_protocol::{Digest, Timestamp};

use crate::{
    Config,
    error::Result,
    keyring::Keyring,
    store::{Sql, Store},
};

const KEYS: &str = "keys";
const DATABASE: &str = "registry.db";

pub(crate) struct Platform {
    pub(crate) config: Arc<Config>,
    pub(crate) keys: Arc<Keyring>,
    pub(crate) store: Store,
}

/// One change in progress. Whatever it writes, to the registry and the feed alike, commits
/// together or not at all.
pub(crate) struct Change<'a> {
    pub(crate) sql: &'a Sql,
    pub(crate) config: &'a Config,
    pub(crate) keys: &'a Keyring,
    pub(crate) now: Timestamp,
}

impl Platform {
    pub(crate) async fn create(dir: &Path, config: Config) -> Result<Self> {
        let keys = Keyring::create(&dir.join(KEYS), &config.organization, Timestamp::now())?;
        let store = Store::create(&dir.join(DATABASE))?;
        let root = Digest::of(&keys.root);
        store.write(move |sql| sql.execute("INSERT INTO deployment VALUES (?1)", &[&root])).await?;
        Ok(Self { config: config.into(), keys: keys.into(), store })
    }

    pub(crate) async fn open(dir: &Path, config: Config) -> Result<Self> {
        let keys = Keyring::load(&dir.join(KEYS))?;
        let database = dir.join(DATABASE);
        let store = Store::open(&database)?;
        let root: Option<Digest> = store
            .read(|sql| sql.value("SELECT max(root_fingerprint) FROM deployment", &[]))
            .await?;
        if root != Some(Digest::of(&keys.root)) {
            Err("this database does not belong with the keys beside it; restore both together")
                .at(&database)?;
        }
        Ok(Self { config: config.into(), keys: keys.into(), store })
    }

    /// Makes a change, and returns once it is durable.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        apply: impl FnOnce(&Change<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (config, keys) = (self.config.clone(), self.keys.clone());
        let write = move |sql: &Sql| {
            apply(&Change { sql, config: &config, keys: &keys, now: Timestamp::now() })
        };
        self.store.write(write).await
    }
}
