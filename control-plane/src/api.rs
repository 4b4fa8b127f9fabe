//! The HTTPS API. Each handler names, in its first argument, who may call it.

mod agents;
mod agtp;
mod ans;
mod ans_log;
mod auth;
mod ca;
mod extract;
mod gateways;
mod keys;
mod log;
mod pseudonyms;
mod public;
mod records;
mod trust;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{MatchedPath, Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{delete, get, post},
};
use http::{HeaderValue, StatusCode, header};
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use scopegate_protocol::api::{Problem, Propagation};
use serde_json::json;
use tokio::sync::Semaphore;

pub(crate) use self::{agtp::Translator, auth::Peer};
use crate::{
    ans::Ra,
    error::{Error, Result},
    feed::{self, Feed},
    platform::{Change, Platform},
    revocation_status::CrlCache,
};

#[derive(Clone)]
struct App {
    platform: Arc<Platform>,
    feed: Arc<Feed>,
    ra: Arc<Ra>,
    crl: Arc<CrlCache>,
    unlogged_certificates: IntCounter,
    unsent: Arc<Semaphore>,
    /// A record takes many times its size to check, so only a few are at once.
    record_checks: Arc<Semaphore>,
}

/// The routers of the admin port and of the log's port with TLS and without, and what answers AGTP on both.
pub(crate) fn routers(
    platform: Arc<Platform>,
    ra: Arc<Ra>,
    metrics: &Registry,
) -> prometheus::Result<([Router; 3], Translator)> {
    let options =
        Opts::new("scopegate_api_requests_total", "Control-plane requests, by route and status");
    let requests = IntCounterVec::new(options, &["route", "status"])?;
    let unlogged_certificates = IntCounter::new(
        "scopegate_api_unlogged_certificates_total",
        "Certificates that our CA signed and the log lacks; the CA key may be stolen",
    )?;
    metrics.register(Box::new(requests.clone()))?;
    metrics.register(Box::new(unlogged_certificates.clone()))?;

    let server_id = platform.config.url.host().try_into().expect("a host is valid in a header");
    let unsent = Arc::new(Semaphore::new(public::MAX_UNSENT_BYTES));
    let app = App {
        ra,
        crl: Arc::default(),
        record_checks: Semaphore::new(16).into(),
        unsent,
        feed: Feed::new(platform.clone()),
        platform,
        unlogged_certificates,
    };
    let [admin, log, plain] = [
        admin_routes().merge(ans::routes()).merge(trust::routes()).merge(records::routes()),
        log::routes()
            .merge(ans_log::routes())
            .merge(trust::public_routes())
            .merge(records::public_routes())
            .merge(ca::routes()),
        ca::routes(),
    ]
    .map(|routes| {
        routes
            .fallback(async || Error::NotFound("the API has no such path".into()))
            .method_not_allowed_fallback(async || {
                problem(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "method-not-allowed",
                    "this path takes other methods".into(),
                )
            })
            .layer(middleware::from_fn_with_state(requests.clone(), finish))
            .with_state(app.clone())
    });
    Ok(([admin.clone(), log.clone(), plain], Translator { admin, log, server_id }))
}

fn admin_routes() -> Router<App> {
    Router::new()
        .route("/v1/registry/agents", post(agents::add).get(agents::list))
        .route("/v1/registry/agents/{agent}", get(agents::show))
        .route("/v1/registry/agents/{agent}/certificates", post(agents::issue))
        .route("/v1/registry/agents/{agent}/scopes", post(agents::change_scopes))
        .route("/v1/registry/agents/{agent}/{step}", post(agents::change_status))
        .route("/v1/certificates", get(agents::list_certificates))
        .route("/v1/certificates/{serial}/revoke", post(agents::revoke_certificate))
        .route("/v1/enroll/agent", post(agents::enroll))
        .route("/v1/renew/agent", post(agents::renew))
        .route("/v1/keys", post(keys::add).get(keys::list))
        .route("/v1/keys/{key}/revoke", post(keys::revoke))
        .route("/v1/whoami", get(keys::whoami))
        .route("/v1/gateways", post(gateways::add).get(gateways::list))
        .route("/v1/gateways/{name}", delete(gateways::remove))
        .route("/v1/gateways/{name}/token", post(gateways::token))
        .route("/v1/enroll/gateway", post(gateways::enroll))
        .route("/v1/renew/gateway", post(gateways::renew))
        .route("/v1/feed", post(gateways::follow))
        .route("/v1/feed/snapshot", get(gateways::snapshot))
        .route("/v1/pseudonym-lookups", post(pseudonyms::resolve).get(pseudonyms::lookups))
}

impl App {
    /// Makes a change, then waits for the connected gateways to apply it.
    async fn change_and_propagate<T: Send + 'static>(
        &self,
        apply: impl FnOnce(&Change<'_>) -> Result<T> + Send + 'static,
    ) -> Result<(T, Propagation)> {
        let change = self.platform.change(|change| {
            Ok((apply(change)?, feed::head(change.sql)?, crate::gateways::ever_seen(change.sql)?))
        });
        let (result, head, gateways) = change.await?;
        Ok((result, self.feed.followers.propagation(gateways, head.sequence).await))
    }
}

/// Counts the response, and keeps it out of caches unless it says otherwise: many carry a secret.
async fn finish(State(requests): State<IntCounterVec>, request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().cloned();
    let mut response = next.run(request).await;
    let route = route.as_ref().map_or("unknown", MatchedPath::as_str);
    requests.with_label_values(&[route, response.status().as_str()]).inc();
    response
        .headers_mut()
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-store"));
    response
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let (status, code) = match self {
            Self::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid-request"),
            Self::Unauthenticated(_) => (StatusCode::UNAUTHORIZED, "unauthenticated"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::NotFound(_) => (StatusCode::NOT_FOUND, "not-found"),
            Self::Conflict { code, .. } => (StatusCode::CONFLICT, code),
            Self::Unmet { code, .. } => (StatusCode::UNPROCESSABLE_ENTITY, code),
            Self::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
            Self::Statement(ref why) => (StatusCode::BAD_REQUEST, why.code()),
            Self::LogStopped(_) => (StatusCode::SERVICE_UNAVAILABLE, "log-stopped"),
            Self::Busy(_) => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Self::Store(_) | Self::Key(_) | Self::File(_) | Self::Listen { .. } => {
                tracing::error!("a request failed: {self}");
                (StatusCode::INTERNAL_SERVER_ERROR, "internal-error")
            }
        };
        problem(status, code, self.to_string())
    }
}

fn problem(status: StatusCode, code: &str, message: String) -> Response {
    // ANS clients read the members at the top, and ours those in `error`.
    let error = Problem { code: code.into(), message };
    let mut response = (
        status,
        Json(json!({ "status": "ERROR", "code": code, "message": error.message, "error": error })),
    )
        .into_response();
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
