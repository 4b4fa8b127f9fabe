//! The demo's upstream. It knows nothing of certificates, and reads who called from a header.

use std::{convert::Infallible, net::Ipv4Addr, time::Duration};

use axum::{Json, Router, body::Body, response::IntoResponse, routing::get};
use futures_util::stream;
use http::{HeaderMap, header::CONTENT_TYPE};
use serde_json::json;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::failure::{Failure, Result};

/// Returns its URL, and a handle that stops it when dropped.
pub(super) async fn start() -> Result<(String, AbortOnDropHandle<std::io::Result<()>>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(Failure::failed)?;
    let url = format!("http://{}", listener.local_addr().map_err(Failure::failed)?);
    let router = Router::new().route("/ledger/events", get(events)).fallback(balance);
    Ok((url, AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future()))))
}

async fn balance(headers: HeaderMap) -> impl IntoResponse {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
    Json(
        json!({ "balance": 1250, "owner": header("principal-id"), "scopes": header("authority-scope") }),
    )
}

async fn events() -> impl IntoResponse {
    let ticks = stream::unfold(1u64, async |number| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        Some((Ok::<_, Infallible>(format!("data: entry {number}\n\n")), number + 1))
    });
    ([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(ticks))
}
