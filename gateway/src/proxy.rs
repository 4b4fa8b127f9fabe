//! One request's way through the gateway. Every protocol enters here, and only what the policy
//! allows leaves for an upstream.

use std::{borrow::Cow, future::ready, rc::Rc};

use futures_util::future::Either;
use http::{HeaderValue, Method, Request, Response, Uri, Version, header, request::Parts};
use hyper::body::Body;
use scopegate_policies::{Allowed, Refusal, Route, Scheme};
use scopegate_protocol::{Size, Timestamp, agtp, text};

use crate::{
    connection::Connection,
    decision_log::RequestEvent,
    exchange::{Exchange, RequestBody, ResponseBody, Summary},
    headers,
    payload::Payload,
    problem::{self, Problem},
    routing::Routing,
    sessions::Protocol,
    traces::Trace,
};

/// The session has been cut, so the request gets no answer at all.
#[derive(Debug, thiserror::Error)]
#[error("the session has ended")]
pub(crate) struct SessionEnded;

pub(crate) type Answer = Result<Response<ResponseBody>, SessionEnded>;

/// Decides at once. Only the forwarding is left to the future.
pub(crate) fn handle(
    connection: &Rc<Connection>,
    request: Request<Payload>,
) -> impl Future<Output = Answer> + use<> {
    connection.head_received();
    let Ok(conditions) = connection.conditions(Timestamp::now()) else {
        return Either::Left(ready(Err(SessionEnded)));
    };
    let (worker, routing) = (&connection.worker, connection.worker.routing());
    let (mut head, body) = request.into_parts();
    let mut summary = Summary {
        id: headers::request_id(&head.headers).unwrap_or_else(|| worker.new_id()),
        method: head.method.clone(),
        host: authority(&head),
        uri: head.uri.clone(),
        claimed_scopes: None,
        is_grpc: problem::is_grpc(&head.headers),
        trace: Trace::enter(&mut head.headers, worker.shared.exporter.as_ref()),
    };

    let decision = routing
        .policy
        .decide(&connection.caller, conditions, summary.as_request(&head.headers))
        .and_then(|allowed| {
            let route = allowed.route;
            admit(connection, &routing, allowed, &head, &body, &summary)
                .map(|uri| (route, uri))
                .map_err(|refusal| (refusal, Some(route)))
        });
    let route;
    (route, head.uri) = match decision {
        Ok(allowed) => allowed,
        Err((refusal, route)) => {
            return Either::Left(ready(Ok(refuse(connection, &summary, &refusal, route))));
        }
    };

    routing.count_allowed(route, &worker.shared.metrics);
    let is_websocket = connection.protocol() == Protocol::Http1 && is_websocket(&head, &body);
    summary.claimed_scopes = headers::claimed_scopes(&head.headers);
    headers::prepare_request(
        &mut head.headers,
        connection,
        &summary,
        route,
        routing.pool(route).config(),
        is_websocket,
    );
    let max_body = max_body(&routing, route);
    let exchange = Exchange::start(connection, &routing, route, summary);
    let request = Request::from_parts(head, RequestBody::new(body, max_body, &exchange));
    Either::Right(exchange.forward(request))
}

/// The checks that follow the policy's, because they need the body or the gateway's counters.
/// Returns the target to forward.
fn admit(
    connection: &Connection,
    routing: &Routing,
    allowed: Allowed<'_, '_>,
    head: &Parts,
    body: &Payload,
    summary: &Summary,
) -> Result<Uri, Refusal> {
    let Allowed { route, path, would_refuse, .. } = allowed;
    check_framing(head)?;
    let max_body = max_body(routing, route);
    if body.size_hint().lower() > max_body.0 {
        return Err(Refusal::BodyTooLarge { max_body });
    }
    // A revocation reaches a gateway only on the signed feed, and must not reach what is behind it
    // from an agent. A streamed body cannot be looked at first.
    if head.method.as_str() == "NOTIFY"
        && !matches!(body, Payload::Whole(body) if agtp::is_ordinary_notice(&head.uri, &head.headers, body))
    {
        return Err(Refusal::PlatformOnly {});
    }

    let (limiter, agent_id) = (&connection.worker.shared.limiter, connection.caller.agent_id);
    let would_refuse = match limiter.admit(agent_id, Some(route), route.rate_limit) {
        Err(refusal) if !route.shadow => return Err(refusal),
        counted => would_refuse.or_else(|| counted.err().map(Box::new)),
    };
    limiter.admit(agent_id, None, routing.limits.rate_limit)?;
    if let Some(refusal) = would_refuse {
        let problem = Problem {
            status: refusal.status(),
            code: refusal.code(),
            message: &refusal.to_string(),
            id: &summary.id,
        };
        connection
            .worker
            .shared
            .metrics
            .shadowed
            .with_label_values(&[route.name(), problem.code])
            .inc();
        log_refusal(connection, "would-refuse", Some(summary), Some(route), &problem, None);
    }
    target(&head.uri, path)
}

fn max_body(routing: &Routing, route: &Route) -> Size {
    let limit = route.max_body.unwrap_or(routing.limits.max_body);
    match routing.pool(route).config().urls.iter().any(|url| url.scheme() == Scheme::Agtp) {
        true => limit.min(routing.limits.max_agtp_body),
        false => limit,
    }
}

/// The only upgrade that is relayed. Any other, such as h2c, would carry requests past the decision.
fn is_websocket(head: &Parts, body: &Payload) -> bool {
    head.headers
        .get(header::UPGRADE)
        .is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && (head.method == Method::GET && head.version == Version::HTTP_11 && body.is_end_stream())
        && headers::list(&head.headers, &header::CONNECTION)
            .any(|option| option.eq_ignore_ascii_case(b"upgrade"))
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
    summary: &Summary,
    refusal: &Refusal,
    route: Option<&Route>,
) -> Response<ResponseBody> {
    let problem = Problem {
        status: refusal.status(),
        code: refusal.code(),
        message: &refusal.to_string(),
        id: &summary.id,
    };
    record_refusal(connection, Some(summary), route, &problem, summary.trace.as_deref());
    let mut response = problem.into_response(summary.is_grpc, refusal);
    let advice = match refusal {
        Refusal::MethodNotAllowed { allowed_methods } => {
            allowed_methods.join(", ").try_into().ok().map(|it| (header::ALLOW, it))
        }
        Refusal::RateLimited { retry_after } => {
            Some((header::RETRY_AFTER, HeaderValue::from(*retry_after)))
        }
        _ => None,
    };
    response.headers_mut().extend(advice);
    // A caller that is let in again must make a new handshake to find that out.
    if connection.is_barred() {
        connection.close_soon();
    }
    headers::announce_close(response.headers_mut(), connection);
    response
}

/// Counts, logs and traces a refusal. There is no `summary` of a request that could not be read.
pub(crate) fn record_refusal(
    connection: &Connection,
    summary: Option<&Summary>,
    route: Option<&Route>,
    problem: &Problem<'_>,
    trace: Option<&Trace>,
) {
    connection
        .worker
        .shared
        .metrics
        .requests
        .with_label_values(&[route.map_or("", Route::name), problem.code])
        .inc();
    log_refusal(connection, "refuse", summary, route, problem, trace);
}

fn log_refusal(
    connection: &Connection,
    decision: &'static str,
    summary: Option<&Summary>,
    route: Option<&Route>,
    problem: &Problem<'_>,
    trace: Option<&Trace>,
) {
    let asked = summary.map(|it| {
        [it.method.as_str(), it.host.to_str().unwrap_or_default(), it.uri.path()].map(text::excerpt)
    });
    let ([method, host, path], info) = (&asked.unwrap_or_default(), &connection.session.info);
    let event = RequestEvent {
        request_id: problem.id.to_str().unwrap_or_default(),
        trace_id: trace.map(Trace::id),
        decision,
        peer: info.peer,
        agent_id: info.agent_id,
        serial: info.serial,
        method,
        host,
        path,
        route: route.map(Route::name),
        status: Some(problem.status),
        code: Some(problem.code),
        message: Some(problem.message),
        duration_us: 0,
    };
    connection.worker.shared.record(event, trace, true);
}
