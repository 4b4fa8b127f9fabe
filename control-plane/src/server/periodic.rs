//! The work that only one replica does at a time.

use std::{path::Path, sync::Arc};

use prometheus::Registry;
use scopegate_client::{WebClient, WebUrl};
use scopegate_protocol::{Digest, ans::log::LogKeys};
use tokio::task::JoinSet;

use crate::{
    ans::Ra,
    error::{Error, Result},
    integrity::{Watch, WatchedLog},
    log::witnesses,
    notices,
    platform::Platform,
    records::custody,
    trust::anchors,
};

/// Returns what starts it. `log` reaches this replica's own log port.
pub(super) fn prepare(
    platform: Arc<Platform>,
    ra: Arc<Ra>,
    dir: &Path,
    log: WebUrl,
    metrics: &Registry,
) -> Result<impl Fn() -> JoinSet<()> + use<>> {
    let (keys, config) = (platform.keys(), platform.config.clone());
    let log = WatchedLog {
        url: log,
        ca: keys.roots.iter().map(|root| Digest::of(root)).collect(),
        keys: LogKeys(vec![keys.public.ans.clone()]),
    };
    let (watch, position) = Watch::open(
        dir,
        ra.checker.clone(),
        keys.monitor_key.clone(),
        log,
        &config.checks,
        metrics,
    )?;
    let ahead = super::gauge(
        metrics,
        "scopegate_log_witnesses_ahead",
        "Witnesses that have cosigned more entries than the log has",
    )?;
    // A witness is trusted for its signature, so any CA that this machine knows will do.
    let client = |url: &WebUrl| {
        WebClient::new(url.clone(), None)
            .map(Arc::new)
            .map_err(|error| Error::Invalid(error.to_string()))
    };
    let webhooks: Vec<_> = config.webhooks.iter().map(client).collect::<Result<_>>()?;
    let witnesses: Vec<_> =
        config.log.witnesses.iter().map(|it| client(&it.url)).collect::<Result<_>>()?;
    Ok(move || {
        let mut tasks = JoinSet::new();
        tasks.spawn(ra.clone().keep_up());
        tasks.spawn(ra.clone().keep_judging());
        tasks.spawn(anchors::keep_checking(platform.clone(), ra.dns().clone()));
        tasks.spawn(custody::keep_within_retention(platform.clone()));
        tasks.spawn(watch.clone().run(position.clone()));
        for (number, client) in webhooks.iter().enumerate() {
            tasks.spawn(notices::keep_delivering(platform.clone(), number, client.clone()));
        }
        ahead.set(0);
        for (witness, client) in config.log.witnesses.iter().zip(&witnesses) {
            tasks.spawn(witnesses::keep_informed(
                platform.clone(),
                witness.clone(),
                client.clone(),
                ahead.clone(),
            ));
        }
        tasks
    })
}
