//! Running a control plane.

#[cfg(feature = "bench")]
mod bench;
mod client_verifier;
mod clock;
mod listener;
mod own_certificate;
mod periodic;
pub(crate) mod setup;
pub(crate) mod stopped;

use std::{
    fs::File,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    sync::Arc,
    time::Duration,
};

use prometheus::{IntGauge, Registry};
use rustls::server::WebPkiClientVerifier;
use scopegate_client::{WebUrl, tls};
use scopegate_os::{Resources, files, tasks::supervise};
use scopegate_protocol::agtp;
use tokio::{net::TcpListener, task::JoinSet, time::timeout};

use self::{
    client_verifier::OptionalCertificate, clock::Clock, listener::ConnectionLimits,
    own_certificate::OwnCertificate,
};
use crate::{
    api,
    api::App,
    config::Config,
    console,
    enrolment::tiers,
    error::Error,
    health::Health,
    platform::{Platform, review},
    propagation::{FeedServer, run_relay},
    ra::Ra,
    registry, rotation,
};

const CHECK_OUT_TIMEOUT: Duration = Duration::from_secs(2);

/// A running control plane. Dropping it stops it.
pub struct ControlPlane {
    platform: Arc<Platform>,
    health: Arc<Health>,
    address: SocketAddr,
    log_address: SocketAddr,
    _tasks: JoinSet<()>,
    _lock: File,
}

impl ControlPlane {
    /// Opens the deployment in `dir` and serves it on the current runtime.
    pub async fn start(
        dir: &Path,
        config: Config,
        resources: &Resources,
        metrics: &Registry,
    ) -> Result<Self, Error> {
        let lock = resources.lock(dir)?;
        let (listener, address) = bind(resources, config.listen)?;
        let (log_listener, log_address) = bind(resources, config.log.listen)?;
        let platform = Arc::new(open_platform(dir, config).await?);
        // This replica checks in before it can sign anything.
        if let Err(error) = review::review(&platform).await {
            tracing::warn!("cannot check in with the other replicas yet: {error}");
        }
        let certificate = OwnCertificate::load_or_issue(platform.clone(), dir).await?;

        // Gateways present certificates; people and agents present secrets.
        let clients = Arc::new(OptionalCertificate(platform.generations.clone()));
        let [api_tls, log_tls] = [clients, WebPkiClientVerifier::no_client_auth()].map(|clients| {
            let mut tls = tls::server_builder()
                .with_client_cert_verifier(clients)
                .with_cert_resolver(certificate.identity());
            tls.alpn_protocols =
                tls::HTTP_PROTOCOLS.into_iter().chain([agtp::ALPN]).map(Vec::from).collect();
            Arc::new(tls)
        });
        let ra = Arc::new(Ra::new(platform.clone(), dir)?);
        let feed = FeedServer::new(platform.clone());
        let health = Health::new(platform.clone(), dir);
        let app = App::new(platform.clone(), ra.clone(), feed.clone(), health.clone(), metrics)?;
        let console = console::routes(&app, files::parent(dir))?;
        let ([api, log, plain], agtp) = api::routers(&app, console, metrics)?;

        let mut tasks = JoinSet::new();
        tasks.spawn(listener::serve(
            listener,
            api_tls,
            (api, None),
            agtp.clone(),
            ConnectionLimits::API,
        ));
        tasks.spawn(listener::serve(
            log_listener,
            log_tls,
            (log, Some(plain)),
            agtp,
            ConnectionLimits::LOG,
        ));
        let expiry = gauge(
            metrics,
            "scopegate_ca_expiry_timestamp_seconds",
            "When the first of the CAs above new certificates expires",
        )?;
        let losses = gauge(
            metrics,
            "scopegate_database_losses",
            "Signed heads and changes that the database lacks, and that no admin has accepted",
        )?;
        let clock = Clock::open(platform.clone(), dir)?;
        let periodic =
            periodic::prepare(platform.clone(), ra, dir, local_url(log_address)?, metrics)?;
        let ours = platform.clone();
        tasks.spawn(async move {
            tokio::join!(
                supervise("renewal", || certificate.run_renewal()),
                supervise("taking up keys", || rotation::run_key_maintenance(
                    ours.clone(),
                    expiry.clone()
                )),
                supervise("looking for losses", || review::run_reviews(
                    ours.clone(),
                    losses.clone()
                )),
                supervise("watching the clock", || clock.run_watch()),
            );
        });
        let ours = platform.clone();
        tasks.spawn(async move {
            let replicas = &ours.store.replicas;
            tokio::join!(
                supervise("waking the feed", || feed.run_watch()),
                supervise("talking to replicas", || replicas.run_notifications()),
                supervise("relaying acknowledgements", || run_relay(&feed.followers, replicas)),
                replicas.while_leading(periodic)
            );
        });
        Ok(Self { platform, health, address, log_address, _tasks: tasks, _lock: lock })
    }

    /// The address of the transparency log.
    pub fn log_address(&self) -> SocketAddr {
        self.log_address
    }

    /// The address of the API.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Tidies the database before the process ends. Nothing is lost if this is never called.
    pub async fn prepare_to_stop(&self) {
        if self.platform.is_shared {
            let check_ins = self.platform.check_ins.clone();
            let check_out = self.platform.store.write(move |sql| check_ins.check_out(sql));
            let _ = timeout(CHECK_OUT_TIMEOUT, check_out).await;
        }
        if let Err(error) = self.platform.store.checkpoint().await {
            tracing::warn!("cannot tidy the database: {error}");
        }
    }

    /// Says why the control plane cannot serve, if it cannot.
    pub async fn readiness(&self) -> Result<(), Error> {
        self.health.readiness().await
    }
}

async fn open_platform(dir: &Path, config: Config) -> Result<Platform, Error> {
    let platform = Platform::open(dir, config, registry::genesis::finalise_new_agents).await?;
    let config = platform.config.clone();
    platform.store.read(move |sql| tiers::check_none_experimental(sql, &config)).await?;
    Ok(platform)
}

fn gauge(metrics: &Registry, name: &str, help: &str) -> Result<IntGauge, Error> {
    let gauge = IntGauge::new(name, help)?;
    metrics.register(Box::new(gauge.clone()))?;
    Ok(gauge)
}

/// The URL that reaches `address` from this machine.
fn local_url(mut address: SocketAddr) -> Result<WebUrl, Error> {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("https://{address}").parse().map_err(Error::internal("make the log's URL"))
}

fn bind(resources: &Resources, address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let bound =
        resources.listen(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(bound, listener)| (listener, bound))
        .map_err(|cause| Error::Listen { address, cause })
}
