//! The plain HTTP port: `/healthz`, `/readyz` and `/metrics`.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use axum::{Router, extract::State, http::StatusCode, routing::get};
use http::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use serde::Deserialize;
use tokio::{net::TcpListener, task::JoinSet, time::timeout};

use crate::{
    failure::{Failure, Result},
    node::Node,
};

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// The `[operations]` table of `scopegate.toml`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    listen: SocketAddr,
    /// Used when the directory's two roles run as two processes, by the one that starts second.
    second_listen: Option<SocketAddr>,
}

/// What the port reports on. The node is set once it has started.
#[derive(Clone, Default)]
pub(crate) struct Subject {
    pub(crate) metrics: Registry,
    pub(crate) node: Arc<OnceLock<Weak<Node>>>,
}

impl Config {
    pub(crate) async fn bind(&self, may_be_second: bool) -> Result<TcpListener> {
        let (mut address, mut bound) = (self.listen, TcpListener::bind(self.listen).await);
        if let (Err(error), Some(second), true) = (&bound, self.second_listen, may_be_second)
            && error.kind() == io::ErrorKind::AddrInUse
        {
            (address, bound) = (second, TcpListener::bind(second).await);
        }
        bound.map_err(|error| {
            Failure::usage(format!("cannot listen on {address}: {error}"))
                .hint("if scopegate is not already running, free the port or change [operations] in scopegate.toml")
        })
    }
}

/// Serves one request a connection, until dropped.
pub(crate) async fn serve(listener: TcpListener, subject: Subject) {
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(subject);
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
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
}

async fn readiness(State(subject): State<Subject>) -> (StatusCode, String) {
    let readiness = match subject.node.get().and_then(Weak::upgrade) {
        Some(node) => node.readiness().await,
        None => Err("starting".to_owned()),
    };
    match readiness {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
    }
}

async fn metrics(
    State(subject): State<Subject>,
) -> Result<impl axum::response::IntoResponse, StatusCode> {
    let text = TextEncoder::new().encode_to_string(&subject.metrics.gather());
    Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?))
}
