//! Starting and stopping a gateway.

mod components;
mod reload;
mod threads;

use std::{fs::File, io::Write, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use prometheus::Registry;
use scopegate_os::{Resources, capacity};
use scopegate_protocol::Timestamp;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use self::{
    components::{Components, Membership},
    reload::Reloader,
    threads::Threads,
};
use crate::{
    config::{Config, Sources},
    downstream::{Attributor, Port},
    error::Error,
    sessions::{Cut, SessionInfo},
    setup::Setup,
    telemetry::Telemetry,
    trust::{self, enrolment::SavedEnrolment},
};

/// How long a starting gateway waits to learn what it missed before it serves on what it saved.
const CATCH_UP: Duration = Duration::from_secs(3);
/// How long it waits for cut sessions to close, or for its last spans to be sent.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

/// A running gateway. Dropping it stops it.
pub struct Gateway {
    components: Arc<Components>,
    reloader: Arc<Reloader>,
    address: SocketAddr,
    acceptors: Vec<AbortOnDropHandle<()>>,
    threads: Threads,
    _lock: File,
}

impl Gateway {
    /// Serves as the gateway enrolled in `dir`, writing its decision log to `log`.
    pub async fn start(
        dir: &Path,
        config: Config,
        resources: &Resources,
        metrics: &Registry,
        log: Box<dyn Write + Send>,
    ) -> Result<Self, Error> {
        let enrolment = SavedEnrolment::load(dir)?;
        let membership = Membership::load(dir, &enrolment, &config)?;
        let governance = membership.keys.load().published.governance;
        let mut sources = Sources::default();
        sources.watch(config.file.clone());
        let setup = Setup::read(&config, dir, &governance, None, &mut sources).await?;
        let lock = resources.lock(dir)?;
        let listen =
            |address| resources.listen(address).map_err(|cause| Error::Listen { address, cause });
        let mut listeners = vec![(Port::Http, listen(config.listen)?)];
        if let Some(agtp) = &config.agtp {
            listeners.push((Port::Agtp, listen(agtp.listen)?));
        }
        let address = listeners[0].1.local_addr().map_err(Error::system)?;

        let limits = &config.limits;
        tracing::info!(
            connections = limits.most_connections(),
            connections_per_agent = limits.connections_per_agent,
            requests_per_agent = limits.requests_per_agent,
            "the gateway's limits, within {} open files",
            capacity::descriptors(),
        );

        let (name, is_successor) = (&enrolment.name, resources.is_successor());
        let telemetry = Telemetry::start(&config, name, metrics, log)?;
        let attributor = match &config.agtp {
            Some(agtp) if agtp.attribution_records => Some(Attributor::open(dir)?.into()),
            _ => None,
        };
        let components =
            Components::new(dir, name, &config, membership, setup, telemetry, is_successor)?;
        let reloader = Arc::new(Reloader {
            file: config.file.clone(),
            first_sources: sources,
            requested: Notify::new(),
            setup: components.setup.clone(),
            keys: components.membership.keys.clone(),
            metrics: components.telemetry.metrics.clone(),
        });
        if is_successor {
            trust::detach_from_predecessor(dir)?;
        }

        let threads = Threads::default();
        let first_attempt = components.start_feed(dir, &threads)?;
        components.start_background(reloader.clone(), &threads)?;
        let _ = timeout(CATCH_UP, first_attempt.cancelled()).await;
        let acceptor = components.start_workers(config.worker_count(), attributor, &threads)?;
        let accept = |(port, listener)| {
            AbortOnDropHandle::new(tokio::spawn(acceptor.clone().run(listener, port)))
        };
        let acceptors = listeners.into_iter().map(accept).collect();
        Ok(Self { components, reloader, address, acceptors, threads, _lock: lock })
    }

    /// The address that agents connect to with HTTP.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Says why the gateway should be sent no traffic, if it should not.
    pub fn readiness(&self) -> Result<(), &'static str> {
        let now = Timestamp::now();
        if self.components.is_draining.get() {
            Err("it is draining")
        } else if self.components.membership.identity.current().leaf().not_after < now {
            Err(
                "its certificate has expired; enrol again with `scopegate gateway token` and `scopegate gateway join`",
            )
        } else if self.components.trust.age(now) > self.components.max_staleness {
            Err(
                "it has not heard from the control plane within max_staleness, or knows that it is behind",
            )
        } else if self.components.trust.cannot_prove() {
            Err("it cannot reach the control plane, and has yet to check most certificates")
        } else {
            Ok(())
        }
    }

    /// Reads the policy and certificates again now, rather than when a change is next noticed.
    pub fn reload(&self) {
        self.reloader.requested.notify_one();
    }

    /// Every open session, the oldest first.
    pub fn sessions(&self) -> Vec<SessionInfo> {
        self.components.sessions.all().iter().map(|session| session.info.clone()).collect()
    }

    /// Cuts the sessions that `is_target` picks, and returns them once they have closed.
    pub async fn kill(&self, is_target: impl Fn(&SessionInfo) -> bool) -> Vec<SessionInfo> {
        self.cut(is_target, Cut::Killed).await
    }

    /// Says whether another process is taking over this one's directory, and so owns its files.
    pub fn set_successor(&self, has_successor: bool) {
        self.components.has_successor.set(has_successor);
    }

    /// Stops accepting, and waits for the open connections to finish, for at most `drain_timeout`.
    /// Revocations still reach them meanwhile.
    pub async fn drain(&self) {
        self.acceptors.iter().for_each(AbortOnDropHandle::abort);
        self.components.is_draining.set(true);
        let drained = async {
            // The first pause lets an acceptor finish handing over a connection.
            sleep(Duration::from_millis(20)).await;
            while self.components.usage.accounts.connections() > 0 {
                sleep(Duration::from_millis(20)).await;
            }
        };
        if timeout(self.components.setup.current.load().limits.drain_timeout.duration(), drained)
            .await
            .is_err()
        {
            self.cut(|_| true, Cut::DrainTimeout).await;
        }
    }

    /// Closes every connection, and returns once the last log lines, spans and records have had
    /// time to leave.
    pub async fn stop(&self) {
        self.acceptors.iter().for_each(AbortOnDropHandle::abort);
        self.threads.stop().await;
        self.components.recorder.close(SHUTDOWN_GRACE).await;
        self.components.telemetry.flush(SHUTDOWN_GRACE).await;
    }

    async fn cut(&self, is_target: impl Fn(&SessionInfo) -> bool, why: Cut) -> Vec<SessionInfo> {
        let mut sessions = self.components.sessions.all();
        sessions.retain(|session| is_target(&session.info));
        sessions.iter().for_each(|session| session.cut(why));
        let all_closed =
            futures_util::future::join_all(sessions.iter().map(|session| session.until_closed()));
        let _ = timeout(SHUTDOWN_GRACE, all_closed).await;
        sessions.iter().map(|session| session.info.clone()).collect()
    }
}
