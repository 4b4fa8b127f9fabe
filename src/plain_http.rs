//! A small, bounded HTTP/1.1 server in the clear.

use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{net::TcpListener, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves one request a connection. Once `until` is cancelled, it finishes those it has accepted.
pub(crate) async fn serve(listener: TcpListener, router: Router, until: CancellationToken) {
    let mut connections = JoinSet::new();
    while let Some(accepted) = until.run_until_cancelled(listener.accept()).await {
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((tcp, _)) if connections.len() < MAX_CONNECTIONS => {
                let service = TowerToHyperService::new(router.clone());
                let served = http1::Builder::new()
                    .keep_alive(false)
                    .serve_connection(TokioIo::new(tcp), service);
                connections.spawn(timeout(CONNECTION_TIMEOUT, served));
            }
            Ok(_beyond_the_limit) => {}
            Err(_) => tokio::time::sleep(Duration::from_millis(250)).await,
        }
    }
    drop(listener);
    connections.join_all().await;
}
