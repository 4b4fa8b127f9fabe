//! Accepting TLS connections for a router, within limits.

use std::{sync::Arc, time::Duration};

use axum::{Extension, Router};
use hyper::server::conn::{http1, http2};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustls::ServerConfig;
use scopegate_protocol::cert::Certificate;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::api::PeerCertificate;

const MAX_CONNECTIONS: usize = 4096;
const MAX_STREAMS: u32 = 256;
const MAX_HEAD_BYTES: u32 = 16 * 1024;
/// For the handshake, for a request's head, and for the answer to a ping.
const PATIENCE: Duration = Duration::from_secs(10);

/// Serves until dropped, which also closes the connections.
pub(super) async fn serve(listener: TcpListener, tls: Arc<ServerConfig>, router: Router) {
    let acceptor = TlsAcceptor::from(tls);
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((tcp, _)) if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(connection(tcp, acceptor.clone(), router.clone()));
            }
            Ok(_beyond_the_limit) => {}
            Err(error) => {
                tracing::warn!("the control plane cannot accept a connection: {error}");
                sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

async fn connection(tcp: TcpStream, acceptor: TlsAcceptor, router: Router) -> Option<()> {
    tcp.set_nodelay(true).ok()?;
    let stream = timeout(PATIENCE, acceptor.accept(tcp)).await.ok()?.ok()?;
    let (_, tls) = stream.get_ref();
    let is_http2 = tls.alpn_protocol() == Some(b"h2");
    let peer = match tls.peer_certificates() {
        Some([leaf, ..]) => Some(Arc::new(Certificate::parse(leaf).ok()?)),
        _ => None,
    };
    let service = tower_layer::Layer::layer(&Extension(PeerCertificate(peer)), router);
    let (io, service) = (TokioIo::new(stream), TowerToHyperService::new(service));

    if is_http2 {
        http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES)
            .keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PATIENCE)
            .serve_connection(io, service)
            .await
            .ok()
    } else {
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            .serve_connection(io, service)
            .await
            .ok()
    }
}
