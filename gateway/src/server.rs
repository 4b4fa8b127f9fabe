//! Starting and stopping a gateway.

use std::{
    cell::RefCell, fs::File, io::Write, net::SocketAddr, path::Path, sync::Arc, thread,
    time::Duration,
};

use prometheus::Registry;
use rustls::ServerConfig;
use scopegate_client::{Endpoint, RotatingIdentity, files};
use scopegate_protocol::{Digest, Timestamp};
use tokio::{runtime, task::LocalSet};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::{AbortOnDropHandle, TaskTracker},
};

use crate::{
    Config, Error,
    decision_log::DecisionLog,
    enrolment::{self, Pins},
    handshake,
    listener::{self, Inbox},
    metrics::Metrics,
    routing::Loaded,
    sessions::Sessions,
    trust::{Replica, Trust, follower::Follower},
    worker::Worker,
};

/// How long a starting gateway waits to learn what it missed before it serves on what it saved.
const CATCH_UP: Duration = Duration::from_secs(3);

/// What every thread of a gateway can reach.
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) tls: Arc<ServerConfig>,
    pub(crate) trust: Arc<Trust>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) metrics: Metrics,
    pub(crate) log: DecisionLog,
}

/// A running gateway. Dropping it stops it.
pub struct Gateway {
    shared: Arc<Shared>,
    identity: Arc<RotatingIdentity>,
    address: SocketAddr,
    acceptor: AbortOnDropHandle<()>,
    threads: Threads,
    _lock: File,
}

impl Gateway {
    /// Serves as the gateway enrolled in `dir`, writing its decision log to `log`.
    pub async fn start(
        dir: &Path,
        config: Config,
        metrics: &Registry,
        log: Box<dyn Write + Send>,
    ) -> Result<Self, Error> {
        let policy = Arc::new(Loaded::read(&config.policy)?);
        let pins = Pins::load(dir)?;
        let root = pins.root(dir)?;
        let identity = RotatingIdentity::new(enrolment::load_identity(dir)?);
        let lock = files::lock(dir)?;
        let listener = listener::bind(config.listen)?;
        let address = listener.local_addr().map_err(Error::system)?;

        let metrics = Metrics::register(metrics).map_err(Error::system)?;
        let trust = Arc::new(Trust::new(config.witnesses.clone()));
        let shared = Arc::new(Shared {
            tls: handshake::server_config(&root, identity.clone(), trust.clone())?.into(),
            log: DecisionLog::start(log, metrics.log_dropped.clone()).map_err(Error::system)?,
            sessions: Arc::default(),
            config,
            trust,
            metrics,
        });
        let replica = Replica::open(
            dir,
            pins.keys,
            shared.trust.clone(),
            shared.sessions.clone(),
            Timestamp::now(),
        )?;

        let threads = Threads::default();
        let first_attempt = CancellationToken::new();
        let follower = Follower {
            shared: shared.clone(),
            replica: RefCell::new(replica),
            control_plane: Endpoint {
                url: shared.config.control_plane.clone(),
                ca: Digest::of(&root),
            },
            identity: identity.clone(),
            first_attempt: first_attempt.clone(),
        };
        let renewal = enrolment::keep_renewed(
            dir.to_owned(),
            follower.control_plane.clone(),
            identity.clone(),
        );
        threads
            .spawn("trust-feed".into(), async move || _ = tokio::join!(follower.run(), renewal))?;
        let _ = tokio::time::timeout(CATCH_UP, first_attempt.cancelled()).await;

        let cores = thread::available_parallelism().map_or(1, usize::from);
        let mut inboxes = Vec::new();
        for number in 0..shared.config.workers.map_or(cores, |workers| workers.get().into()) {
            let (inbox, accepted) = Inbox::new();
            let (shared, policy) = (shared.clone(), policy.clone());
            threads.spawn(format!("worker-{number}"), async move || {
                Worker::new(shared, policy).run(accepted).await
            })?;
            inboxes.push(inbox);
        }
        let acceptor = AbortOnDropHandle::new(tokio::spawn(listener::accept(
            listener,
            inboxes,
            shared.clone(),
        )));
        Ok(Self { shared, identity, address, acceptor, threads, _lock: lock })
    }

    /// The address that agents connect to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Says why the gateway would refuse every request, if it would.
    pub fn readiness(&self) -> Result<(), &'static str> {
        let now = Timestamp::now();
        if self.identity.current().leaf().not_after < now {
            Err(
                "its certificate has expired; enrol again with `scopegate gateway token` and `scopegate gateway join`",
            )
        } else if self.shared.trust.age(now) > self.shared.config.max_staleness.duration() {
            Err("it has not heard from the control plane within max_staleness")
        } else {
            Ok(())
        }
    }

    /// Closes every connection, and returns once the last log lines have had time to be written.
    pub async fn stop(&self) {
        self.acceptor.abort();
        self.threads.stop().await;
        self.shared.log.settle().await;
    }
}

/// Threads that each run one single-threaded runtime until they are stopped or dropped.
struct Threads {
    stop: DropGuard,
    running: TaskTracker,
}

impl Default for Threads {
    fn default() -> Self {
        Self { stop: CancellationToken::new().drop_guard(), running: TaskTracker::new() }
    }
}

impl Threads {
    fn spawn(&self, name: String, work: impl AsyncFnOnce() + Send + 'static) -> Result<(), Error> {
        let (stop, running) = (self.stop.token().clone(), self.running.token());
        let (started, start) = std::sync::mpsc::sync_channel(1);
        let run = move || {
            let _running = running;
            match runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => {
                    let _ = started.send(Ok(()));
                    LocalSet::new().block_on(&runtime, stop.run_until_cancelled(work()));
                    runtime.shutdown_background();
                }
                Err(error) => _ = started.send(Err(error)),
            }
        };
        thread::Builder::new().name(name).spawn(run).map_err(Error::system)?;
        start.recv().map_err(Error::system)?.map_err(Error::system)
    }

    async fn stop(&self) {
        self.stop.token().cancel();
        self.running.close();
        self.running.wait().await;
    }
}
