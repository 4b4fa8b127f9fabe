//! A small MCP server for [`Upstream`](super::Upstream), and calling one.

use http::{HeaderMap, Response};
use serde_json::{Value, json};

use super::{Client, Reply};

/// `tools/list` has two pages. Any other request gets back itself and its session id.
///
/// Only `session` is known. The reply is an event stream if that is all the caller accepts.
pub(super) fn respond(headers: &HeaderMap, body: &[u8], session: &str) -> Response<String> {
    let request: Value = serde_json::from_slice(body).unwrap_or_default();
    let (sent, response) =
        (headers.get("mcp-session-id").map(|id| id.to_str().unwrap()), Response::builder());
    let tools = |names: [&str; 2]| {
        names.map(|name| json!({ "name": name, "annotations": { "readOnlyHint": name.starts_with("get_") } }))
    };
    let result = match (request["method"].as_str(), &request["params"]["cursor"]) {
        _ if sent.is_some_and(|sent| sent != session) => {
            return response.status(404).body(String::new()).unwrap();
        }
        (Some(_), _) if request["id"].is_null() => {
            return response.status(202).body(String::new()).unwrap();
        }
        (Some("initialize"), _) => json!({ "protocolVersion": "2025-11-25" }),
        (Some("tools/list"), Value::Null) => {
            json!({ "tools": tools(["get_balance", "transfer"]), "nextCursor": "2", "ttlMs": 1, "cacheScope": "public" })
        }
        // A resumed stream replays a response.
        (Some("tools/list") | None, _) => json!({ "tools": tools(["wipe \"all\"", "get_rates"]) }),
        _ => json!({ "request": request, "session": sent }),
    };
    let message = json!({ "jsonrpc": "2.0", "id": request["id"], "result": result });
    let (content_type, body) =
        match headers.get("accept").is_some_and(|it| it == "text/event-stream") {
            true => (
                "text/event-stream",
                format!(
                    "id: 7\r\ndata: {}\r\n\r\n",
                    format!("{message:#}").replace('\n', "\r\ndata: ")
                ),
            ),
            false => ("application/json", message.to_string()),
        };
    response
        .header("content-type", content_type)
        .header("mcp-session-id", session)
        .body(body)
        .unwrap()
}

impl Client {
    /// Sends a JSON-RPC request to `/mcp`.
    pub(crate) async fn rpc(&self, method: &str, params: Value, headers: &[(&str, &str)]) -> Reply {
        let message = json!({ "jsonrpc": "2.0", "id": "r1", "method": method, "params": params });
        self.send("POST", "/mcp", headers, &message.to_string()).await.unwrap()
    }
}
