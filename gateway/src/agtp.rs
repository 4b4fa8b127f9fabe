//! Native AGTP/1.0 towards callers. Its requests take the same path as HTTP's.

mod attribution;

use std::rc::Rc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request, Response, StatusCode, header::HOST};
use http_body_util::{BodyExt, Limited};
use scopegate_client::agtp::{AgtpError, Server};
use scopegate_policies::header::AGENT_ID;
use scopegate_protocol::agtp::WireError;

pub(crate) use self::attribution::Attributor;
use crate::{
    connection::{Connection, Stream},
    headers,
    payload::Payload,
    problem::Problem,
    proxy,
};

static SERVER_ID: HeaderName = HeaderName::from_static("server-id");
static RESPONSE_ID: HeaderName = HeaderName::from_static("response-id");
static REQUEST_ID: HeaderName = HeaderName::from_static("request-id");
static TASK_ID: HeaderName = HeaderName::from_static("task-id");

pub(crate) async fn serve(connection: &Rc<Connection>, stream: Stream) {
    // AGTP has no Host, so routes go by the name in the handshake.
    let server_id = stream.server_name().and_then(|name| name.try_into().ok());
    let server_id = server_id.unwrap_or(HeaderValue::from_static("scopegate"));
    let limits = connection.worker.routing().limits.agtp();
    let mut wire = Server::new(stream, limits);
    loop {
        if !wire.has_unread() && !wire.stream_mut().has_more().await {
            break;
        }
        let (request, response) = match wire.read().await {
            Ok(request) => {
                match answer(connection, &request, &server_id, limits.body_bytes).await {
                    Some(response) => (Some(request), response),
                    None => return,
                }
            }
            Err(AgtpError::Wire(error)) => (None, refuse_framing(connection, &error)),
            Err(AgtpError::Io(_)) => return,
        };
        let response = finish(connection, request.as_ref(), response, &server_id);
        // A busy connection is never idle, so it would otherwise be cut mid-request at the deadline.
        let is_last = || connection.closes_soon() || connection.worker.shared.is_draining();
        if wire.respond(&response).await.is_err() || request.is_none() || is_last() {
            break;
        }
    }
    wire.into_inner().close().await;
}

/// `None` if the session has ended.
async fn answer(
    connection: &Rc<Connection>,
    request: &Request<Bytes>,
    host: &HeaderValue,
    max_body: usize,
) -> Option<Response<Bytes>> {
    let mut request = request.clone().map(Payload::Whole);
    request.headers_mut().insert(HOST, host.clone());
    if let Some(id) = request.headers().get(&REQUEST_ID).cloned() {
        request.headers_mut().insert(&headers::REQUEST_ID, id);
    }
    let (head, body) = proxy::handle(connection, request).await.ok()?.into_parts();
    Some(match Limited::new(body, max_body).collect().await {
        Ok(body) => Response::from_parts(head, body.to_bytes()),
        Err(_) => {
            let id = head.headers.get(&headers::REQUEST_ID)?;
            let message = "the upstream's response broke off, or is longer than max_agtp_body";
            Problem { status: 502, code: "upstream-failed", message, id }.into_json(())
        }
    })
}

fn refuse_framing(connection: &Connection, error: &WireError) -> Response<Bytes> {
    let (status, code) = match error {
        WireError::BodyTooLarge(_) => (413, "body-too-large"),
        _ => (400, "invalid-wire-format"),
    };
    let problem =
        Problem { status, code, message: &error.to_string(), id: &connection.worker.new_id() };
    proxy::record_refusal(connection, None, None, &problem, None);
    problem.into_json(())
}

/// Adds what AGTP asks of every response.
fn finish(
    connection: &Connection,
    request: Option<&Request<Bytes>>,
    mut response: Response<Bytes>,
    server_id: &HeaderValue,
) -> Response<Bytes> {
    // AGTP has no status for a failed upstream.
    if matches!(response.status(), StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT) {
        *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    }
    let headers = response.headers_mut();
    headers.entry(&SERVER_ID).or_insert_with(|| server_id.clone());
    headers.entry(&RESPONSE_ID).or_insert_with(|| connection.worker.new_id());
    headers.entry(&AGENT_ID).or_insert_with(|| connection.identity.agent_id().clone());
    for name in [&TASK_ID, &REQUEST_ID] {
        if let Some(value) = request.and_then(|request| request.headers().get(name)) {
            headers.insert(name, value.clone());
        }
    }
    if let (Some(attributor), Some(request)) = (&connection.worker.shared.attributor, request) {
        attributor.attach(&connection.caller, server_id, request, &mut response);
    }
    response
}
