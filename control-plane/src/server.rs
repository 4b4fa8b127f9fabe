//! Running a control plane.

#[cfg(feature = "bench")]
mod bench;
mod client_verifier;
mod listener;
mod own_certificate;

use std::{
    fs::File,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    sync::Arc,
};

use prometheus::{IntGauge, Registry};
use rustls::server::WebPkiClientVerifier;
use scopegate_client::{Resources, WebClient, WebUrl, tls};
use scopegate_protocol::{Digest, agtp, ans::log::LogKeys, cert::ClientChainVerifier};
use tokio::{net::TcpListener, task::JoinSet};

use self::{
    client_verifier::OptionalCertificate, listener::Allowance, own_certificate::OwnCertificate,
};
use crate::{
    Config, Error, ans::Ra, api, integrity::Watch, log::witnesses, notices, platform::Platform,
    records::custody, trust::anchors,
};

/// A running control plane. Dropping it stops it.
pub struct ControlPlane {
    platform: Arc<Platform>,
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
        let platform = Arc::new(Platform::open(dir, config).await?);
        let certificate = OwnCertificate::load_or_issue(platform.clone(), dir).await?;

        // Gateways present certificates; people and agents present secrets.
        let chains = ClientChainVerifier::new(std::slice::from_ref(&platform.keys.root));
        let clients = Arc::new(OptionalCertificate(chains.map_err(Error::store)?));
        let [api_tls, log_tls] = [clients, WebPkiClientVerifier::no_client_auth()].map(|clients| {
            let mut tls = tls::server_builder()
                .with_client_cert_verifier(clients)
                .with_cert_resolver(certificate.identity());
            tls.alpn_protocols =
                tls::HTTP_PROTOCOLS.into_iter().chain([agtp::ALPN]).map(Vec::from).collect();
            Arc::new(tls)
        });
        let ra = Arc::new(Ra::new(platform.clone(), dir)?);
        let ([api, log, plain], agtp) =
            api::routers(platform.clone(), ra.clone(), metrics).map_err(Error::store)?;

        let mut tasks = JoinSet::new();
        tasks.spawn(listener::serve(listener, api_tls, (api, None), agtp.clone(), Allowance::API));
        tasks.spawn(listener::serve(
            log_listener,
            log_tls,
            (log, Some(plain)),
            agtp,
            Allowance::LOG,
        ));
        tasks.spawn(certificate.keep_renewed());
        tasks.spawn(ra.clone().keep_up());
        tasks.spawn(ra.clone().keep_judging());
        tasks.spawn(anchors::keep_checking(platform.clone(), ra.dns().clone()));
        tasks.spawn(custody::keep_within_retention(platform.clone()));
        let keys = &platform.keys;
        let log = (
            local_url(log_address)?,
            Digest::of(&keys.root),
            LogKeys(vec![keys.public.ans.clone()]),
        );
        let (watch, position) = Watch::open(
            dir,
            ra.checker.clone(),
            keys.monitor_key.clone(),
            log,
            &platform.config.checks,
            metrics,
        )?;
        tasks.spawn(watch.run(position));
        for (number, url) in platform.config.webhooks.iter().enumerate() {
            tasks.spawn(notices::keep_delivering(platform.clone(), number, web_client(url)?));
        }
        let help = "Witnesses that have cosigned more entries than the log has";
        let ahead = IntGauge::new("scopegate_log_witnesses_ahead", help).map_err(Error::store)?;
        metrics.register(Box::new(ahead.clone())).map_err(Error::store)?;
        for witness in &platform.config.log.witnesses {
            // A witness is trusted for its signature, so any CA that this machine knows will do.
            let client = web_client(&witness.url)?;
            tasks.spawn(witnesses::keep_informed(
                platform.clone(),
                witness.clone(),
                client,
                ahead.clone(),
            ));
        }
        Ok(Self { platform, address, log_address, _tasks: tasks, _lock: lock })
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
        if let Err(error) = self.platform.store.checkpoint().await {
            tracing::warn!("cannot tidy the database: {error}");
        }
    }

    /// Says why the control plane cannot serve, if it cannot.
    pub async fn readiness(&self) -> Result<(), Error> {
        self.platform.log_guard.check_running()?;
        self.platform.store.read(crate::feed::head).await.map(drop)
    }
}

fn web_client(url: &WebUrl) -> Result<WebClient, Error> {
    WebClient::new(url.clone(), None).map_err(|error| Error::Invalid(error.to_string()))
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
    format!("https://{address}").parse().map_err(Error::store)
}

fn bind(resources: &Resources, address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let bound =
        resources.listen(address).and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(bound, listener)| (listener, bound))
        .map_err(|cause| Error::Listen { address, cause })
}
