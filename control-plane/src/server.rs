//! Running a control plane.

mod listener;
mod own_certificate;

use std::{fs::File, net::SocketAddr, path::Path, sync::Arc};

use prometheus::Registry;
use rustls::server::WebPkiClientVerifier;
use scopegate_client::{files, tls};
use tokio::{net::TcpListener, task::JoinSet};

use self::own_certificate::OwnCertificate;
use crate::{Config, Error, api, platform::Platform};

/// A running control plane. Dropping it stops it.
pub struct ControlPlane {
    platform: Arc<Platform>,
    address: SocketAddr,
    _tasks: JoinSet<()>,
    _lock: File,
}

impl ControlPlane {
    /// Opens the deployment in `dir` and serves it on the current runtime.
    pub async fn start(dir: &Path, config: Config, metrics: &Registry) -> Result<Self, Error> {
        let lock = files::lock(dir)?;
        let (listener, address) = bind(config.listen).await?;
        let platform = Arc::new(Platform::open(dir, config).await?);
        let certificate = OwnCertificate::load_or_issue(platform.clone(), dir).await?;

        // Gateways present certificates; people and agents present secrets.
        let roots =
            tls::root_store(std::slice::from_ref(&platform.keys.root)).map_err(Error::store)?;
        let clients =
            WebPkiClientVerifier::builder_with_provider(roots.into(), tls::provider().clone());
        let clients = clients.allow_unauthenticated().build().map_err(Error::store)?;
        let mut tls = tls::server_builder()
            .with_client_cert_verifier(clients)
            .with_cert_resolver(certificate.identity());
        tls.alpn_protocols = tls::HTTP_PROTOCOLS.map(Vec::from).into();

        let mut tasks = JoinSet::new();
        tasks.spawn(listener::serve(listener, tls.into(), api::router(platform.clone(), metrics)));
        tasks.spawn(certificate.keep_renewed());
        Ok(Self { platform, address, _tasks: tasks, _lock: lock })
    }

    /// The address of the API.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Says why the control plane cannot serve, if it cannot.
    pub async fn readiness(&self) -> Result<(), Error> {
        self.platform.store.read(crate::feed::head).await.map(drop)
    }
}

async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(bound, listener)| (listener, bound))
        .map_err(|cause| Error::Listen { address, cause })
}
