//! One request's way through the gateway. Every protocol enters here, and only what the policy
//! allows leaves for an upstream.

use std::{borrow::Cow, rc::Rc};

use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, header, request::Parts};
use hyper::{body::Incoming, ext::ReasonPhrase};
use scopegate_policies::{Refusal, Route};
use scopegate_protocol::{Timestamp, text};
use serde::Serialize;

use crate::{
    connection::Connection,
    decision_log::{Event, RequestEvent},
    exchange::{Exchange, RequestBody, ResponseBody, Summary},
    headers,
};

/// The session has been cut, so the request gets no answer at all.
#[derive(Debug, thiserror::Error)]
#[error("the session has ended")]
pub(crate) struct SessionEnded;

pub(crate) async fn handle(
    connection: Rc<Connection>,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, SessionEnded> {
    connection.head_received();
    let conditions = connection.conditions(Timestamp::now()).map_err(|_| SessionEnded)?;
    let worker = &connection.worker;
    let routing = worker.routing.clone();
    let (mut head, body) = request.into_parts();
    let id = headers::request_id(&head.headers).unwrap_or_else(|| worker.new_request_id());
    let host = authority(&head);

    let asked = scopegate_policies::Request {
        method: head.method.as_str(),
        authority: host.to_str().unwrap_or_default(),
        path: head.uri.path(),
        headers: &head.headers,
    };
    let decision =
        routing.policy().decide(&connection.caller, conditions, asked).and_then(|allowed| {
            let uri = check_framing(&head).and_then(|()| target(&head.uri, allowed.path));
            uri.map(|uri| (allowed.route, uri)).map_err(|refusal| (refusal, Some(allowed.route)))
        });
    let (route, uri) = match decision {
        Ok(allowed) => allowed,
        Err((refusal, route)) => return Ok(refuse(&connection, asked, &id, &refusal, route)),
    };

    routing.count_allowed(route, &worker.shared.metrics);
    headers::prepare_request(&mut head.headers, &connection.identity, &host, &id);
    head.uri = uri;
    let summary = Summary { id, method: head.method.clone(), host, uri: head.uri.clone() };
    let exchange = Exchange::start(&connection, &routing, route, summary);
    let request = Request::from_parts(head, RequestBody::new(body, &exchange));
    Ok(exchange.forward(request).await)
}

/// The host that the request is for, or nothing if it names none or several.
fn authority(head: &Parts) -> HeaderValue {
    let mut hosts = head.headers.get_all(header::HOST).into_iter();
    match (head.uri.authority(), hosts.next(), hosts.next()) {
        (Some(authority), _, None) => HeaderValue::from_str(authority.as_str()).ok(),
        (None, Some(host), None) => Some(host.clone()),
        _ => None,
    }
    .unwrap_or(HeaderValue::from_static(""))
}

/// Refuses what could not be forwarded as the same request.
fn check_framing(head: &Parts) -> Result<(), Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::Ambiguous { part: "method", why: "the gateway opens no tunnels" });
    }
    if headers::list(&head.headers, &header::TRANSFER_ENCODING)
        .enumerate()
        .any(|(index, coding)| index > 0 || !coding.eq_ignore_ascii_case(b"chunked"))
    {
        return Err(Refusal::Ambiguous {
            part: "body",
            why: "its transfer coding is not just chunked",
        });
    }
    Ok(())
}

/// The authorised path, with the query as it came.
fn target(uri: &Uri, path: Cow<'_, str>) -> Result<Uri, Refusal> {
    match (path, uri.query(), uri.path_and_query()) {
        (Cow::Borrowed(_), _, Some(unchanged)) if unchanged.as_str().starts_with('/') => {
            Ok(unchanged.clone().into())
        }
        (path, Some(query), _) => format!("{path}?{query}").try_into(),
        (path, None, _) => path.into_owned().try_into(),
    }
    .map_err(|_| Refusal::Ambiguous { part: "path", why: "it is too long once encoded" })
}

fn refuse(
    connection: &Connection,
    asked: scopegate_policies::Request<'_>,
    id: &HeaderValue,
    refusal: &Refusal,
    route: Option<&Route>,
) -> Response<ResponseBody> {
    let shared = &connection.worker.shared;
    let (route, message) = (route.map(Route::name), refusal.to_string());
    shared.metrics.requests.with_label_values(&[route.unwrap_or_default(), refusal.code()]).inc();
    shared.log.write(&Event::Request(RequestEvent {
        request_id: id.to_str().unwrap_or_default(),
        decision: "refuse",
        peer: connection.peer,
        agent_id: connection.caller.agent_id,
        serial: connection.session.serial,
        method: &text::excerpt(asked.method),
        host: &text::excerpt(asked.authority),
        path: &text::excerpt(asked.path),
        route,
        status: Some(refusal.status()),
        code: Some(refusal.code()),
        message: Some(&message),
        duration_us: 0,
    }));

    let mut response = problem(refusal.status(), refusal.code(), &message, id, refusal);
    if let Refusal::MethodNotAllowed { allowed_methods } = refusal
        && let Ok(methods) = allowed_methods.join(", ").try_into()
    {
        response.headers_mut().insert(header::ALLOW, methods);
    }
    // A caller that is let in again must make a new handshake to find that out.
    if connection.is_barred() {
        connection.close_soon();
        if !connection.is_multiplexed {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
    }
    response
}

/// A response that the gateway makes itself. The members of `facts` join the error object.
pub(crate) fn problem(
    status: u16,
    code: &str,
    message: &str,
    id: &HeaderValue,
    facts: impl Serialize,
) -> Response<ResponseBody> {
    #[derive(Serialize)]
    struct Problem<'a, F> {
        code: &'a str,
        message: &'a str,
        request_id: &'a str,
        #[serde(flatten)]
        facts: F,
    }
    let error = Problem { code, message, request_id: id.to_str().unwrap_or_default(), facts };
    let body = format!("{}\n", serde_json::json!({ "error": error }));

    let mut response = Response::new(ResponseBody::whole(body.into()));
    *response.status_mut() =
        StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(&headers::REQUEST_ID, id.clone());
    match status {
        455 => response.extensions_mut().insert(ReasonPhrase::from_static(b"Scope Violation")),
        457 => response.extensions_mut().insert(ReasonPhrase::from_static(b"Zone Violation")),
        _ => None,
    };
    response
}
