//! Routes for trust scores, monitors and their findings.

use axum::{Json, Router, extract::State, response::Response, routing::get};
use http::Method;
use schemars::JsonSchema;
use scopegate_protocol::{
    AgentId, Name, Timestamp,
    ans::{
        Uuid,
        integrity::{Monitor, Observation, Published},
    },
    api::Page,
    reputation::{Assessment, ConductReport, METHOD},
};
use serde::Deserialize;
use serde_json::json;

use super::{
    App,
    auth::{Admin, EnrolledGateway, Overseer, Registrant},
    extract::{Body, Paging, Path, Query, RawBody},
    openapi::Routes,
    public::{BRIEFLY, Public, TEXT, read},
};
use crate::{
    ans::{findings, monitors},
    error::{Error, Result},
    registry, reports, reputation,
    reputation::scores,
};

pub(super) fn routes(routes: Routes) -> Routes {
    routes
        .add(Method::GET, "/.well-known/agtp/trust-method", method)
        .add(Method::GET, "/.well-known/agtp/keys", super::log::keys)
        .add(Method::POST, "/v1/identity-documents", identity_documents)
        .add(Method::POST, "/v1/conduct", report_conduct)
        .add(Method::DELETE, "/v1/registry/agents/{agent}/score", reset_score)
        .add(Method::POST, "/v1/agents/{id}/check", check)
        .add(Method::GET, "/v1/findings", list_findings)
        .add(Method::POST, "/v1/monitors", add_monitor)
        .add(Method::GET, "/v1/monitors", list_monitors)
        .add(Method::DELETE, "/v1/monitors/{name}", remove_monitor)
}

pub(super) fn public_routes() -> Router<App> {
    Router::new().route("/v1/integrity/findings", get(feed).post(submit)).route(
        "/v1/integrity/monitors",
        get(async |State(app)| {
            read(app, |sql, _| Ok(Public::json(&json!(monitors::list(sql)?)))).await
        }),
    )
}

async fn method(State(app): State<App>) -> Result<Response> {
    read(app, |_, platform| {
        Ok(Public(
            TEXT,
            BRIEFLY,
            format!("{METHOD}\nThe half-life here is {}.\n", platform.config.reputation.half_life)
                .into(),
        ))
    })
    .await
}

async fn identity_documents(
    _: EnrolledGateway,
    State(app): State<App>,
    Body(agents): Body<Vec<AgentId>>,
) -> Result<Json<Vec<String>>> {
    if agents.len() > ConductReport::MAX_AGENTS {
        return Err(Error::Invalid(format!(
            "ask for at most {} at once",
            ConductReport::MAX_AGENTS
        )));
    }
    let platform = app.platform.clone();
    platform.check_whole()?;
    app.platform
        .store
        .read(move |sql| {
            agents
                .iter()
                .map(|&id| {
                    reputation::identity_document(
                        sql,
                        &platform.config,
                        &platform.keys(),
                        id,
                        Timestamp::now(),
                    )
                })
                .collect()
        })
        .await
        .map(Json)
}

async fn report_conduct(
    gateway: EnrolledGateway,
    State(app): State<App>,
    Body(report): Body<ConductReport>,
) -> Result<Json<()>> {
    let rows = report.agents.len();
    app.reports
        .transact(&app.platform, rows, move |tx| reports::count_conduct(tx, &gateway.name, &report))
        .await
        .map(Json)
}

async fn reset_score(
    Admin(key): Admin,
    State(app): State<App>,
    Path(agent): Path<String>,
) -> Result<Json<Assessment>> {
    app.platform
        .transact(move |tx| scores::reset(tx, &registry::find(tx.sql, &key, &agent)?))
        .await
        .map(Json)
}

async fn check(
    Registrant(key): Registrant,
    State(app): State<App>,
    Path(id): Path<Uuid>,
) -> Result<Json<Vec<Observation>>> {
    app.ra.inspect(&app.managed(key, id).await?).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct FindingFilter {
    agent: Option<String>,
    #[serde(default)]
    after: u64,
}

async fn list_findings(
    Overseer(key): Overseer,
    State(app): State<App>,
    Query(filter): Query<FindingFilter>,
) -> Result<Json<Page<Published>>> {
    let page = app.platform.store.read(move |sql| {
        let agent = filter.agent.map(|agent| registry::find(sql, &key, &agent)).transpose()?;
        findings::list(sql, agent.map(|agent| agent.agent_id), filter.after)
    });
    page.await.map(Json)
}

async fn feed(State(app): State<App>, Query(paging): Query<Paging>) -> Result<Response> {
    read(app, move |sql, _| Ok(Public::json(&json!(findings::list(sql, None, paging.after)?))))
        .await
}

/// The signature is the credential. It is checked before the writer is troubled.
async fn submit(State(app): State<App>, RawBody(body): RawBody) -> Result<Json<()>> {
    let signed = String::from_utf8_lossy(&body).trim().to_owned();
    let check = move |sql: &_| {
        findings::authenticate(sql, &signed, Timestamp::now()).map(|finding| (finding, signed))
    };
    let (finding, signed) = app.platform.store.read_for_anyone(check).await?;
    app.platform.transact(move |tx| findings::take(tx, &finding, &signed)).await.map(Json)
}

async fn add_monitor(
    _: Admin,
    State(app): State<App>,
    Body(monitor): Body<Monitor>,
) -> Result<Json<Monitor>> {
    app.platform.transact(move |tx| monitors::add(tx, monitor)).await.map(Json)
}

async fn list_monitors(_: Overseer, State(app): State<App>) -> Result<Json<Vec<Monitor>>> {
    app.platform.store.read(monitors::list).await.map(Json)
}

async fn remove_monitor(
    _: Admin,
    State(app): State<App>,
    Path(name): Path<Name>,
) -> Result<Json<Monitor>> {
    app.platform.transact(move |tx| monitors::remove(tx, name)).await.map(Json)
}
