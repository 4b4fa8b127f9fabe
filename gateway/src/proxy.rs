//! One request's way through the gateway. Every protocol enters here, and only what the policy
//! allows leaves for an upstream.

mod refusals;

use std::{borrow::Cow, future::ready, rc::Rc, sync::Arc};

use futures_util::future::Either;
use http::{HeaderValue, Method, Request, Response, Uri, Version, header, request::Parts};
use hyper::body::Body;
use scopegate_policies::{Allowed, RecordingMode, Refusal, Route, Rules, Scheme};
use scopegate_protocol::{Size, Timestamp, agtp};
use tokio::time::timeout;

pub(crate) use self::refusals::record_refusal;
use self::refusals::{record_shadowed, refuse, refuse_unread};
use crate::{
    budget::Unheld,
    connection::{Busy, Connection},
    exchange::{Exchange, Interruption, RequestBody, ResponseBody, Summary},
    headers,
    inspection::Inspection,
    payload::Payload,
    problem,
    recorder::Transcript,
    routing::Routing,
    scores::Standing,
    sessions::Protocol,
    traces::Trace,
};

/// The session has been cut, so the request gets no answer at all.
#[derive(Debug, thiserror::Error)]
#[error("the session has ended")]
pub(crate) struct SessionEnded;

pub(crate) type Answer = Result<Response<ResponseBody>, SessionEnded>;

/// A request that has not been decided.
struct Undecided {
    head: Parts,
    body: Payload,
    summary: Summary,
    /// A request waits for a new score only once.
    has_awaited_score: bool,
}

enum Step {
    Answer(Answer),
    Forward(Rc<Exchange>, Request<RequestBody>),
    /// Its route, by its place in this setup, has rules that need its whole body.
    Read(Box<Undecided>, Rc<Routing>, usize),
    /// It would be refused for a score that is old or missing.
    AwaitScore(Box<Undecided>, Arc<Standing>),
}

/// Decides at once, unless the route needs the body or a new score first.
pub(crate) fn handle(
    connection: &Rc<Connection>,
    request: Request<Payload>,
) -> impl Future<Output = Answer> + use<> {
    connection.head_received();
    let worker = &connection.worker;
    let (mut head, body) = request.into_parts();
    let summary = Summary {
        id: headers::request_id(&head.headers).unwrap_or_else(|| worker.new_id()),
        method: head.method.clone(),
        host: authority(&head),
        uri: head.uri.clone(),
        claimed_scopes: None,
        is_grpc: problem::is_grpc(&head.headers),
        trace: Trace::enter(&mut head.headers, worker.shared.exporter.as_ref()),
        inspection: None,
    };
    match decide(connection, Undecided { head, body, summary, has_awaited_score: false }) {
        Step::Forward(exchange, request) => Either::Left(exchange.forward(request)),
        Step::Answer(answer) => Either::Right(Either::Left(ready(answer))),
        step => Either::Right(Either::Right(Box::pin(read_and_decide(connection.busy(), step)))),
    }
}

/// The wait may be long, so the decision is then made afresh.
async fn read_and_decide(busy: Busy, mut step: Step) -> Answer {
    let connection = busy.connection();
    loop {
        let (mut request, routing, route) = match step {
            Step::Answer(answer) => return answer,
            Step::Forward(exchange, request) => return exchange.forward(request).await,
            Step::Read(request, routing, route) => (request, routing, route),
            Step::AwaitScore(request, standing) => {
                connection.worker.shared.standings.refresh(&standing).await;
                step = decide(connection, *request);
                continue;
            }
        };
        let route = &routing.policy.routes()[route];
        let read = connection
            .share()
            .collect(std::mem::take(&mut request.body), max_body(&routing, route));
        request.body = match timeout(routing.limits.header_timeout.duration(), read).await {
            Ok(Ok(whole)) => Payload::Whole(whole),
            failed => {
                let why = match failed {
                    Ok(Err(Unheld::TooLarge)) => Interruption::BodyTooLarge,
                    Ok(Err(Unheld::OverBudget)) => Interruption::OverBudget,
                    Ok(_) => Interruption::BadRequestBody,
                    Err(_) => Interruption::MessageTimeout,
                };
                return Ok(refuse_unread(connection, &request.summary, why, route));
            }
        };
        step = decide(connection, *request);
    }
}

fn decide(connection: &Rc<Connection>, request: Undecided) -> Step {
    let Undecided { mut head, body, mut summary, has_awaited_score } = request;
    let now = Timestamp::now();
    let Ok(conditions) = connection.conditions(now) else {
        return Step::Answer(Err(SessionEnded));
    };
    let routing = connection.worker.routing();
    let refused = |summary: &Summary, refusal, route| {
        Step::Answer(Ok(refuse(connection, summary, &refusal, route)))
    };

    let (route, uri) = loop {
        let decided = routing.policy.decide(
            &connection.caller,
            conditions,
            summary.as_request(&head.headers),
        );
        let objection = match &decided {
            Ok(allowed) => allowed.would_refuse.as_deref(),
            Err((refusal, _)) => Some(refusal),
        };
        if let Some(Refusal::ScoreStale { .. } | Refusal::ScoreTooLow { .. }) = objection
            && let Some(standing) = connection.due_for_score(now).filter(|_| !has_awaited_score)
        {
            return Step::AwaitScore(
                Undecided { head, body, summary, has_awaited_score: true }.into(),
                standing.clone(),
            );
        }
        let allowed = match decided {
            Ok(allowed) => allowed,
            Err((refusal, route)) => return refused(&summary, refusal, route),
        };
        let route = allowed.route;
        if let Err(refusal) = check_body(&head, &body, max_body(&routing, route)) {
            return refused(&summary, refusal, Some(route));
        }
        let Some(rules) = route.rules().filter(|_| allowed.unapplied_rules.is_some()) else {
            match admit(connection, &routing, allowed, &head.uri, &summary) {
                Ok(uri) => break (route, uri),
                Err(refusal) => return refused(&summary, refusal, Some(route)),
            }
        };
        let Some(whole) = body.whole() else {
            return Step::Read(
                Undecided { head, body, summary, has_awaited_score }.into(),
                routing.clone(),
                route.index(),
            );
        };
        match rules.read(&head.method, &allowed.path, head.uri.query(), &head.headers, whole) {
            Ok(call) => summary.inspection = Some(Inspection::new(call, rules, route)),
            Err(refusal) => return refused(&summary, refusal, Some(route)),
        }
    };
    if let Some(inspection) = &summary.inspection
        && let Err(refusal) = inspection.prepare_request(&mut head, connection)
    {
        return refused(&summary, refusal, Some(route));
    }
    routing.count_allowed(route, &connection.worker.shared.metrics);

    connection.count_allowed();
    if route.min_score.is_some() {
        connection.use_score(now);
    }
    head.uri = uri;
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
    let transcript = route.record.as_ref().map(|it| {
        // A caller must not be able to make the answer unreadable to the record.
        if it.mode != RecordingMode::Metadata {
            head.headers.remove(header::ACCEPT_ENCODING);
        }
        Transcript::begin(connection, route, it, &summary, body.whole().unwrap_or_default())
    });
    let exchange = Exchange::start(connection, &routing, route, summary, transcript);
    let request = Request::from_parts(head, RequestBody::new(body, max_body, &exchange));
    Step::Forward(exchange, request)
}

fn check_body(head: &Parts, body: &Payload, max_body: Size) -> Result<(), Refusal> {
    check_framing(head)?;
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
    Ok(())
}

/// Counts an allowed request against its rates. Returns the target to forward.
fn admit(
    connection: &Connection,
    routing: &Routing,
    allowed: Allowed<'_, '_>,
    uri: &Uri,
    summary: &Summary,
) -> Result<Uri, Refusal> {
    let Allowed { route, path, would_refuse, .. } = allowed;
    if route.record.as_ref().is_some_and(|it| !it.allows_gaps)
        && !connection.worker.shared.recorder.has_room()
    {
        return Err(Refusal::RecordingUnavailable {});
    }
    let limiter = &connection.worker.shared.limiter;
    let agent_id = connection.caller.agent_id;
    let would_refuse = match limiter.admit(agent_id, Some(route), route.rate_limit) {
        Err(refusal) if !route.shadow => return Err(refusal),
        counted => would_refuse.or_else(|| counted.err().map(Box::new)),
    };
    limiter.admit(agent_id, None, routing.limits.rate_limit)?;
    if let Some(refusal) = would_refuse {
        record_shadowed(connection, summary, &refusal, route);
    }
    target(uri, path)
}

fn max_body(routing: &Routing, route: &Route) -> Size {
    let usual = routing.limits.max_body;
    let limit =
        route.max_body.unwrap_or(route.rules().map_or(usual, |_| usual.min(Rules::MAX_BODY)));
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
    let mut codings = headers::list(&head.headers, &header::TRANSFER_ENCODING).enumerate();
    if codings.any(|(index, coding)| index > 0 || !coding.eq_ignore_ascii_case(b"chunked")) {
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
