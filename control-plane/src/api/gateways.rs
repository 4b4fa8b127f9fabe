//! Routes for managing gateways, and the routes that gateways themselves call.

use std::{convert::Infallible, io};

use axum::{
    Json, body,
    extract::{FromRequestParts, Request, State},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{HeaderMap, StatusCode, header::CONTENT_TYPE, request::Parts};
use schemars::JsonSchema;
use scopegate_client::feed::{DEFERS_EVIDENCE, FORMAT, MAX_STALENESS};
use scopegate_protocol::{
    Blob, Digest, Name,
    api::{Gateway, GatewayEnrolment, Invitation, KeyProof, NewGateway, Page},
    cert::Csr,
    feed::{Format, Position},
    traffic::TrafficReport,
};
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio_util::io::StreamReader;

use super::{
    App, Peer,
    auth::{Admin, EnrolledGateway, Invited, Overseer},
    extract::{Body, Paging, Path, Query, RawBody},
    openapi::Describe,
};
use crate::{
    access::{tokens, tokens::Bearer},
    enrolment,
    error::{Error, Result},
    feed, lifecycle,
    propagation::FeedRequest,
    registry::gateways,
    reports::traffic,
};

pub(crate) async fn add(
    Admin(actor): Admin,
    State(app): State<App>,
    Body(new): Body<NewGateway>,
) -> Result<(StatusCode, Json<Invitation>)> {
    let invitation = app.platform.transact(move |tx| {
        gateways::add(tx, &new)?;
        tokens::create(tx, &actor, &Bearer::Gateway(new.name))
    });
    Ok((StatusCode::CREATED, Json(invitation.await?)))
}

pub(crate) async fn token(
    Admin(actor): Admin,
    State(app): State<App>,
    Path(name): Path<Name>,
) -> Result<Json<Invitation>> {
    let invitation = app.platform.transact(move |tx| {
        let gateway = gateways::find(tx.sql, &name)?;
        tokens::create(tx, &actor, &Bearer::Gateway(gateway.name))
    });
    invitation.await.map(Json)
}

pub(crate) async fn list(
    _: Overseer,
    State(app): State<App>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Gateway>>> {
    let read = app
        .platform
        .store
        .read(move |sql| Ok((gateways::list(sql, paging.after)?, feed::head(sql)?)));
    let (mut page, head) = read.await?;
    for gateway in &mut page.items {
        let acknowledged = app.feed.followers.acknowledged(&gateway.name);
        gateway.connected = acknowledged.is_some();
        gateway.behind = acknowledged.map(|sequence| head.sequence.saturating_sub(sequence));
    }
    Ok(Json(page))
}

pub(crate) async fn remove(
    _: Admin,
    State(app): State<App>,
    Path(name): Path<Name>,
) -> Result<Json<Gateway>> {
    let is_following = app.feed.followers.acknowledged(&name).is_some();
    app.platform
        .transact(move |tx| lifecycle::remove_gateway(tx, &name, is_following))
        .await
        .map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Expected {
    name: Option<Name>,
}

pub(crate) async fn enroll(
    Invited(secret): Invited,
    State(app): State<App>,
    Query(expected): Query<Expected>,
    Body(proof): Body<KeyProof>,
) -> Result<Json<GatewayEnrolment>> {
    let csr = Csr::verify(&proof.csr)?;
    app.platform
        .transact(move |tx| enrolment::enroll_gateway(tx, &secret, expected.name.as_ref(), &csr))
        .await
        .map(Json)
}

pub(crate) async fn renew(
    gateway: EnrolledGateway,
    State(app): State<App>,
    Body(proof): Body<KeyProof>,
) -> Result<Json<GatewayEnrolment>> {
    let csr = Csr::verify(&proof.csr)?;
    app.platform
        .transact(move |tx| enrolment::gateways::renew(tx, &gateway.certificate, &csr))
        .await
        .map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Resume {
    sequence: Option<u64>,
    history: Option<Digest>,
    head: Option<Blob>,
}

/// Shows the log the head that a gateway holds. This comes before its certificate is looked up,
/// because an older copy of the database may lack that too.
pub(crate) struct HeadExamined;

impl Describe for HeadExamined {}

impl FromRequestParts<App> for HeadExamined {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        if let Some(Peer { certificate: Some(certificate), .. }) = parts.extensions.get().cloned()
            && let Ok(Query(Resume { head: Some(head), .. })) =
                Query::from_request_parts(parts, app).await
        {
            app.feed.check_head(head, &certificate).await?;
        }
        Ok(Self)
    }
}

pub(crate) async fn follow(
    _: HeadExamined,
    EnrolledGateway { name, certificate }: EnrolledGateway,
    State(app): State<App>,
    Query(resume): Query<Resume>,
    request: Request,
) -> Result<Response> {
    let (Parts { headers, .. }, body) = request.into_parts();
    let asked = FeedRequest {
        format: format(&headers)?,
        max_staleness: headers.get(MAX_STALENESS).and_then(|it| it.to_str().ok()?.parse().ok()),
        defers_evidence: headers.contains_key(DEFERS_EVIDENCE),
    };
    let position = match resume {
        Resume { sequence: Some(sequence), history: Some(history), head: Some(head) } => {
            Some((Position { sequence, history }, head))
        }
        Resume { sequence: None, history: None, head: None } => None,
        _ => return Err(Error::Invalid("give all of sequence, history and head, or none".into())),
    };
    let acknowledgements = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
    Ok(streamed(app.feed.follow(name, certificate, position, asked, acknowledgements).await?))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SnapshotQuery {
    head: Blob,
}

pub(crate) async fn snapshot(
    _: EnrolledGateway,
    State(app): State<App>,
    Query(held): Query<SnapshotQuery>,
    headers: HeaderMap,
) -> Result<Response> {
    Ok(streamed(app.feed.snapshot(held.head, format(&headers)?)))
}

/// Its JSON is the feed's own, which the OpenAPI document does not describe.
pub(crate) async fn evidence(
    _: EnrolledGateway,
    State(app): State<App>,
    RawBody(query): RawBody,
) -> Result<Response> {
    let query = serde_json::from_slice(&query).map_err(|why| Error::Invalid(why.to_string()))?;
    Ok(Json(app.feed.evidence(query).await?).into_response())
}

/// The newest format of the feed that both ends read.
fn format(headers: &HeaderMap) -> Result<Format> {
    let offered = headers.get(FORMAT).map(|value| String::from_utf8_lossy(value.as_bytes()));
    Format::negotiate(offered.as_deref()).map_err(|why| Error::Invalid(why.to_string()))
}

pub(crate) async fn report_traffic(
    gateway: EnrolledGateway,
    State(app): State<App>,
    Body(report): Body<TrafficReport>,
) -> Result<Json<()>> {
    let rows = report.samples.len();
    app.reports
        .transact(&app.platform, rows, move |tx| traffic::count(tx, &gateway.name, &report))
        .await
        .map(Json)
}

fn streamed(mut frames: mpsc::Receiver<Bytes>) -> Response {
    let frames =
        stream::poll_fn(move |cx| frames.poll_recv(cx).map(|frame| frame.map(Ok::<_, Infallible>)));
    ([(CONTENT_TYPE, scopegate_client::feed::CONTENT_TYPE)], body::Body::from_stream(frames))
        .into_response()
}
