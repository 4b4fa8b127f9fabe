//! The HTTPS API. Each handler names, in its first argument, who may call it.

pub(crate) mod agents;
mod agtp;
mod ans;
mod ans_log;
pub(crate) mod auth;
mod ca;
pub(crate) mod extract;
mod failures;
pub(crate) mod gateways;
mod keys;
mod log;
mod openapi;
mod operations;
mod pseudonyms;
mod public;
pub(crate) mod records;
mod recovery;
mod reputation;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{MatchedPath, Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use http::{HeaderValue, Method, StatusCode, header};
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use scopegate_protocol::api::{Agent, ApiKey, Problem, Propagation};
use serde_json::json;
use tokio::sync::Semaphore;

use self::openapi::Routes;
pub(crate) use self::{agtp::Translator, auth::Peer};
use crate::{
    audit,
    ca::status::CrlCache,
    error::{Error, Result},
    health::Health,
    platform::Platform,
    propagation::{FeedServer, FeedTip},
    ra::Ra,
    reports::ReportQueue,
    transaction::Transaction,
};

#[derive(Clone)]
pub(crate) struct App {
    pub(crate) platform: Arc<Platform>,
    feed: Arc<FeedServer>,
    reports: ReportQueue,
    health: Arc<Health>,
    ra: Arc<Ra>,
    crl: Arc<CrlCache>,
    pub(crate) failures: Arc<failures::Failures>,
    unlogged_certificates: IntCounter,
    unsent: Arc<Semaphore>,
    /// A record takes many times its size to check, so only a few are at once.
    record_checks: Arc<Semaphore>,
    /// A gateway's history can list every agent, so only a few are read at once.
    history_checks: Arc<Semaphore>,
}

impl App {
    pub(crate) fn new(
        platform: Arc<Platform>,
        ra: Arc<Ra>,
        feed: Arc<FeedServer>,
        health: Arc<Health>,
        metrics: &Registry,
    ) -> prometheus::Result<Self> {
        let unlogged_certificates = IntCounter::new(
            "scopegate_api_unlogged_certificates_total",
            "Certificates that our CA signed and the log lacks; the CA key may be stolen",
        )?;
        metrics.register(Box::new(unlogged_certificates.clone()))?;
        Ok(Self {
            platform,
            feed,
            reports: ReportQueue::default(),
            health,
            ra,
            crl: Arc::default(),
            failures: Arc::default(),
            unlogged_certificates,
            unsent: Semaphore::new(public::MAX_UNSENT_BYTES).into(),
            record_checks: Semaphore::new(16).into(),
            history_checks: Semaphore::new(2).into(),
        })
    }

    pub(crate) async fn agent(&self, actor: ApiKey, reference: String) -> Result<Agent> {
        self.platform.store.read(move |sql| crate::registry::find(sql, &actor, &reference)).await
    }

    /// Makes a change, then waits for the connected gateways to apply it.
    async fn transact_and_propagate<T: Send + 'static>(
        &self,
        apply: impl FnOnce(&Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(T, Propagation)> {
        let applied = self.platform.transact(|tx| {
            Ok((
                apply(tx)?,
                FeedTip::read(tx.sql, tx.keys)?,
                crate::registry::gateways::staleness(tx.sql, tx.now)?
                    .into_iter()
                    .map(|it| it.name)
                    .collect(),
            ))
        });
        let (result, news, gateways) = applied.await?;
        let head = news.head;
        self.feed.announce(news);
        Ok((result, self.feed.propagation(gateways, head).await))
    }
}

/// The routers of the admin port, which also has the `console`, and of the log's port with TLS and
/// without, and what answers AGTP on both.
pub(crate) fn routers(
    app: &App,
    console: Router<App>,
    metrics: &Registry,
) -> prometheus::Result<([Router; 3], Translator)> {
    let options =
        Opts::new("scopegate_api_requests_total", "Control-plane requests, by route and status");
    let requests = IntCounterVec::new(options, &["route", "status"])?;
    metrics.register(Box::new(requests.clone()))?;

    let server_id = app.platform.config.url.host().try_into().expect("a host is valid in a header");
    let [admin, log, plain] = [
        [
            admin_routes,
            ans::routes,
            reputation::routes,
            records::routes,
            operations::routes,
            recovery::routes,
        ]
        .iter()
        .fold(Routes::new(), |routes, add| add(routes))
        .finish()
        .merge(console),
        log::routes()
            .merge(ans_log::routes())
            .merge(reputation::public_routes())
            .merge(records::public_routes())
            .merge(ca::routes()),
        ca::routes(),
    ]
    .map(|routes| {
        routes
            .fallback(async || Error::NotFound("the API has no such path".into()))
            .method_not_allowed_fallback(wrong_method)
            .layer(middleware::from_fn_with_state(requests.clone(), finish))
            .with_state(app.clone())
    });
    Ok(([admin.clone(), log.clone(), plain], Translator { admin, log, server_id }))
}

fn admin_routes(routes: Routes) -> Routes {
    routes
        .add(Method::POST, "/v1/registry/agents", agents::add)
        .add(Method::GET, "/v1/registry/agents", agents::list)
        .add(Method::GET, "/v1/registry/agents/{agent}", agents::show)
        .add(Method::POST, "/v1/registry/agents/{agent}/certificates", agents::issue)
        .add(Method::POST, "/v1/registry/agents/{agent}/scopes", agents::change_scopes)
        .add(Method::POST, "/v1/registry/agents/{agent}/{step}", agents::change_status)
        .add(Method::GET, "/v1/certificates", agents::list_certificates)
        .add(Method::POST, "/v1/certificates/{serial}/revoke", agents::revoke_certificate)
        .add(Method::POST, "/v1/enroll/agent", agents::enroll)
        .add(Method::POST, "/v1/renew/agent", agents::renew)
        .add(Method::POST, "/v1/keys", keys::add)
        .add(Method::GET, "/v1/keys", keys::list)
        .add(Method::POST, "/v1/keys/{key}/revoke", keys::revoke)
        .add(Method::GET, "/v1/whoami", keys::whoami)
        .add(Method::POST, "/v1/console/links", keys::console_link)
        .add(Method::POST, "/v1/gateways", gateways::add)
        .add(Method::GET, "/v1/gateways", gateways::list)
        .add(Method::DELETE, "/v1/gateways/{name}", gateways::remove)
        .add(Method::POST, "/v1/gateways/{name}/token", gateways::token)
        .add(Method::POST, "/v1/enroll/gateway", gateways::enroll)
        .add(Method::POST, "/v1/renew/gateway", gateways::renew)
        .add(Method::POST, "/v1/feed", gateways::follow)
        .add(Method::GET, "/v1/feed/snapshot", gateways::snapshot)
        .add(Method::POST, "/v1/feed/evidence", gateways::evidence)
        .add(Method::POST, "/v1/traffic", gateways::report_traffic)
        .add(Method::POST, "/v1/pseudonym-lookups", pseudonyms::resolve)
        .add(Method::GET, "/v1/pseudonym-lookups", pseudonyms::lookups)
}

/// Counts the response, and keeps it out of caches unless it says otherwise: many carry a secret.
async fn finish(State(requests): State<IntCounterVec>, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    let action = format!("{} {}", request.method(), request.uri().path());
    let address = request.extensions().get::<Peer>().map(|peer| peer.address);
    let mut response = audit::attribute(&action, address, next.run(request)).await;
    let route = route.as_ref().map_or("unknown", MatchedPath::as_str);
    requests.with_label_values(&[route, response.status().as_str()]).inc();
    response
        .headers_mut()
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    response
}

impl Error {
    /// Its status and code. A fault of our own is also logged.
    pub(crate) fn classify(&self) -> (StatusCode, &'static str) {
        match *self {
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid-request"),
            Self::Unauthenticated(_) => (StatusCode::UNAUTHORIZED, "unauthenticated"),
            Self::TooManyFailures => (StatusCode::TOO_MANY_REQUESTS, "too-many-failures"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "not-found"),
            Self::Gone(_) => (StatusCode::GONE, "agent-gone"),
            Self::Conflict { code, .. } => (StatusCode::CONFLICT, code),
            Self::Unmet { code, .. } => (StatusCode::UNPROCESSABLE_ENTITY, code),
            Self::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            Self::Statement(ref why) => (StatusCode::BAD_REQUEST, why.code()),
            Self::LogStopped(_) => (StatusCode::SERVICE_UNAVAILABLE, "log-stopped"),
            Self::Unconfirmed(_) => (StatusCode::SERVICE_UNAVAILABLE, "database-unconfirmed"),
            Self::Busy(_) => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Self::Store(_)
            | Self::Key(_)
            | Self::File(_)
            | Self::Listen { .. }
            | Self::Internal { .. } => {
                tracing::error!("a request failed: {self}");
                (StatusCode::INTERNAL_SERVER_ERROR, "internal-error")
            }
        }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, code) = self.classify();
        problem(status, code, self.to_string())
    }
}

pub(crate) async fn wrong_method() -> Response {
    problem(
        StatusCode::METHOD_NOT_ALLOWED,
        "method-not-allowed",
        "this path takes other methods".into(),
    )
}

fn problem(status: StatusCode, code: &str, message: String) -> Response {
    // ANS clients read the members at the top, and ours those in `error`.
    let error = Problem { code: code.into(), message };
    let mut response = (
        status,
        Json(json!({ "status": "ERROR", "code": code, "message": error.message, "error": error })),
    )
        .into_response();
    // The console shows it as a page instead.
    response.extensions_mut().insert(error);
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
