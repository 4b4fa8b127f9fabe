//! What every operation works with: the configuration, the keys and the store.

use std::{path::Path, sync::Arc};

use scopegate_client::files::AtPath;
use scopegate_protocol::{Digest, Timestamp};

use crate::{
    Config,
    error::Result,
    keyring::Keyring,
    log::{Guard, Proofreader, Sealer},
    store::{Sql, Store},
    trust::tiers,
};

const KEYS: &str = "keys";
const DATABASE: &str = "registry.db";

pub(crate) struct Platform {
    pub(crate) config: Arc<Config>,
    pub(crate) keys: Arc<Keyring>,
    pub(crate) store: Store,
    pub(crate) log_guard: Arc<Guard>,
    proofreader: Proofreader,
}

/// One change in progress. Whatever it writes, to the registry, the log and the feed alike, commits
/// together or not at all.
#[derive(Clone, Copy)]
pub(crate) struct Change<'a> {
    pub(crate) sql: &'a Sql,
    pub(crate) config: &'a Config,
    pub(crate) keys: &'a Keyring,
    pub(crate) proofreader: &'a Proofreader,
    pub(crate) now: Timestamp,
}

impl Platform {
    pub(crate) async fn create(dir: &Path, config: Config) -> Result<Self> {
        let log_uri = config.log_uri();
        let origin = log_uri.trim_start_matches("https://");
        let keys = Arc::new(Keyring::create(
            &dir.join(KEYS),
            &config.organization,
            origin,
            Timestamp::now(),
        )?);
        let log_guard = Guard::new(dir, keys.clone());
        let proofreader =
            Proofreader::start(keys.public.published.governance, config.url.to_string())?;
        let store = Store::create(
            &dir.join(DATABASE),
            Sealer::new(log_guard.clone(), proofreader.clone()),
        )?;
        let root = Digest::of(&keys.root);
        store.write(move |sql| sql.execute("INSERT INTO deployment VALUES (?1)", &[&root])).await?;
        Ok(Self { config: config.into(), keys, store, log_guard, proofreader })
    }

    pub(crate) async fn open(dir: &Path, config: Config) -> Result<Self> {
        let keys = Arc::new(Keyring::load(&dir.join(KEYS))?);
        let log_guard = Guard::new(dir, keys.clone());
        let proofreader =
            Proofreader::start(keys.public.published.governance, config.url.to_string())?;
        let database = dir.join(DATABASE);
        let store = Store::open(&database, Sealer::new(log_guard.clone(), proofreader.clone()))?;
        let root: Option<Digest> = store
            .read(|sql| sql.value("SELECT max(root_fingerprint) FROM deployment", &[]))
            .await?;
        if root != Some(Digest::of(&keys.root)) {
            Err("this database does not belong with the keys beside it; restore both together")
                .at(&database)?;
        }
        let guard = log_guard.clone();
        let config = Arc::new(config);
        let ours = config.clone();
        store
            .read(move |sql| guard.check_saved(sql).and(tiers::check_none_experimental(sql, &ours)))
            .await?;
        Ok(Self { config, keys, store, log_guard, proofreader })
    }

    /// Makes a change, and returns once it is durable.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        apply: impl FnOnce(&Change<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.log_guard.check_running()?;
        let (config, keys, proofreader) =
            (self.config.clone(), self.keys.clone(), self.proofreader.clone());
        let write = move |sql: &Sql| {
            apply(&Change {
                sql,
                config: &config,
                keys: &keys,
                proofreader: &proofreader,
                now: Timestamp::now(),
            })
        };
        // If this very commit stopped the log, that is the reason to give.
        self.store
            .write(write)
            .await
            .map_err(|error| self.log_guard.check_running().err().unwrap_or(error))
    }
}
