//! What every operation works with: the configuration, the keys and the store.

use std::{path::Path, sync::Arc};

use scopegate_client::files::AtPath;
use scopegate_protocol::{Digest, Timestamp};

use crate::{
    Config, audit,
    error::Result,
    keyring::{Keyring, Keys},
    log::{Guard, Proofreader, Sealer},
    store::{Location, Sql, Store},
    trust::tiers,
};

pub(crate) struct Platform {
    pub(crate) config: Arc<Config>,
    pub(crate) generations: Arc<Keys>,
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
        let platform = Self::over(dir, Keys::create(dir, &config)?, config, Store::create).await?;
        let name = platform.keys().deployment;
        platform
            .store
            .write(move |sql| sql.execute("INSERT INTO deployment VALUES (?1)", &[&name]))
            .await
            .map(|_| platform)
    }

    pub(crate) async fn open(dir: &Path, config: Config) -> Result<Self> {
        let platform = Self::over(dir, Keys::open(dir, &config)?, config, Store::open).await?;
        let name: Option<Digest> = platform
            .store
            .read(|sql| sql.value("SELECT max(root_fingerprint) FROM deployment", &[]))
            .await?;
        if name != Some(platform.keys().deployment) {
            Err("its database does not belong with the keys beside it; restore both together")
                .at(dir)?;
        }
        let keys = platform.generations.clone();
        let guard = platform.log_guard.clone();
        let config = platform.config.clone();
        // Nothing is being written yet.
        let check = move |sql: &Sql| {
            keys.catch_up(sql)?;
            guard.check_saved(sql).and(tiers::check_none_experimental(sql, &config))
        };
        platform.store.read(check).await.map(|()| platform)
    }

    async fn over<F: Future<Output = Result<Store>>>(
        dir: &Path,
        generations: Arc<Keys>,
        config: Config,
        store: impl FnOnce(Location, Sealer) -> F,
    ) -> Result<Self> {
        let log_guard = Guard::new(dir, generations.clone());
        let proofreader = Proofreader::start(config.url.to_string())?;
        let store =
            store(Location::of(dir)?, Sealer::new(log_guard.clone(), proofreader.clone())).await?;
        Ok(Self { config: config.into(), generations, store, log_guard, proofreader })
    }

    /// The keys now in force.
    pub(crate) fn keys(&self) -> Arc<Keyring> {
        self.generations.current()
    }

    /// Makes a change, and returns once it is durable.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        apply: impl FnOnce(&Change<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.log_guard.check_running()?;
        let config = self.config.clone();
        let keys = self.generations.clone();
        let proofreader = self.proofreader.clone();
        let request = audit::current();
        let write = move |sql: &Sql| {
            let change = Change {
                sql,
                config: &config,
                keys: &keys.current(),
                proofreader: &proofreader,
                now: Timestamp::now(),
            };
            if let Some(request) = &request {
                request.record(&change)?;
            }
            apply(&change)
        };
        // If this very commit stopped the log, that is the reason to give.
        self.store
            .write(write)
            .await
            .map_err(|error| self.log_guard.check_running().err().unwrap_or(error))
    }
}
