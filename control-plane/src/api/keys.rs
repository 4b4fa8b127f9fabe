//! Routes for API keys.

use axum::{Json, extract::State};
use http::StatusCode;
use scopegate_protocol::api::{ApiKey, CreatedKey, NewKey, Page};

use super::{
    App,
    auth::{Admin, AnyKey, Overseer},
    extract::{Body, Paging, Path, Query},
};
use crate::{access, error::Result};

pub(super) async fn add(
    _: Admin,
    State(app): State<App>,
    Body(new): Body<NewKey>,
) -> Result<(StatusCode, Json<CreatedKey>)> {
    Ok((
        StatusCode::CREATED,
        Json(app.platform.change(|change| access::create(change, new)).await?),
    ))
}

pub(super) async fn list(
    _: Overseer,
    State(app): State<App>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ApiKey>>> {
    app.platform.store.read(move |sql| access::list(sql, paging.after)).await.map(Json)
}

pub(super) async fn revoke(
    _: Admin,
    State(app): State<App>,
    Path(key): Path<String>,
) -> Result<Json<ApiKey>> {
    app.platform.change(move |change| access::revoke(change, &key)).await.map(Json)
}

pub(super) async fn whoami(AnyKey(key): AnyKey) -> Json<ApiKey> {
    Json(key)
}
