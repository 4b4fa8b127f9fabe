//! The demo's upstream. It knows nothing of certificates, and reads who called from a header.

use std::{convert::Infallible, net::Ipv4Addr, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    response::IntoResponse,
    routing::{get, post},
};
use futures_util::stream;
use http::{HeaderMap, header::CONTENT_TYPE};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::failure::{Failure, Result};

pub(super) const TOOLS: [&str; 3] = ["get_balance", "transfer", "close_account"];

/// Returns its URL, and a handle that stops it when dropped.
pub(super) async fn start() -> Result<(String, AbortOnDropHandle<std::io::Result<()>>)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(Failure::failed)?;
    let url = format!("http://{}", listener.local_addr().map_err(Failure::failed)?);
    let router = Router::new()
        .route("/ledger/events", get(events))
        .route("/mcp", post(list_tools))
        .fallback(balance);
    Ok((url, AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future()))))
}

async fn balance(headers: HeaderMap) -> impl IntoResponse {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
    Json(json!({
        "balance": 1250,
        "owner": header("principal-id"),
        "scopes": header("authority-scope"),
    }))
}

async fn events() -> impl IntoResponse {
    let ticks = stream::unfold(1u64, async |number| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        Some((Ok::<_, Infallible>(format!("data: entry {number}\n\n")), number + 1))
    });
    ([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(ticks))
}

/// Just enough of MCP to list its tools, the same for everyone.
async fn list_tools(Json(request): Json<Value>) -> Json<Value> {
    let tools = TOOLS.map(|name| json!({ "name": name, "inputSchema": { "type": "object" } }));
    Json(match request["method"] == "tools/list" {
        true => json!({ "jsonrpc": "2.0", "id": request["id"], "result": { "tools": tools } }),
        false => {
            json!({
                "jsonrpc": "2.0",
                "id": request["id"],
                "error": { "code": -32601, "message": "this sample only lists tools" },
            })
        }
    })
}
