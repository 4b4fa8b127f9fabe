//! Replies that anyone may ask for, and so must not be able to crowd out the rest.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE};
use tokio::sync::OwnedSemaphorePermit;

use super::App;
use crate::{
    error::{Error, Result},
    log::tree::Tree,
    platform::Platform,
    store::Sql,
};

const BINARY: &str = "application/octet-stream";
pub(super) const JSON: &str = "application/json";
pub(super) const TEXT: &str = "text/plain; charset=utf-8";

/// For what can never change.
pub(super) const FOREVER: &str = "public, max-age=31536000, immutable";
/// For what must reflect every acknowledged write.
pub(super) const NEVER: &str = "no-cache";
/// Enough for a CDN to absorb a crowd, and short enough to follow the log.
pub(super) const BRIEFLY: &str = "public, max-age=2";

/// How much may wait for slow readers. The first [`SMALL_BYTES`] of a reply are not counted, so
/// that heads and proofs always get through.
pub(super) const MAX_UNSENT_BYTES: usize = 32 * 1024 * 1024;
const SMALL_BYTES: usize = 4096;

/// A body that anyone may have, with its type and how long it may be cached.
pub(super) struct Public(pub(super) &'static str, pub(super) &'static str, pub(super) Vec<u8>);

impl Public {
    /// JSON that must reflect every acknowledged write.
    pub(super) fn json(value: &serde_json::Value) -> Self {
        Self(JSON, NEVER, value.to_string().into())
    }
}

/// A body, and its share of [`MAX_UNSENT_BYTES`], which is returned when the last byte is sent.
struct Unsent {
    body: Vec<u8>,
    _share: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

pub(super) async fn read(
    app: App,
    query: impl FnOnce(&Sql, &Platform) -> Result<Public> + Send + 'static,
) -> Result<Response> {
    let platform = app.platform.clone();
    let Public(content_type, cache, body) =
        app.platform.store.read_for_anyone(move |sql| query(sql, &platform)).await?;
    let share = app.unsent.try_acquire_many_owned(body.len().saturating_sub(SMALL_BYTES) as u32);
    let _share = share
        .map_err(|_| Error::Busy("too many of the log's replies are waiting for their readers"))?;
    let headers =
        [(CONTENT_TYPE, content_type), (CACHE_CONTROL, cache), (ACCESS_CONTROL_ALLOW_ORIGIN, "*")];
    Ok((headers, Bytes::from_owner(Unsent { body, _share })).into_response())
}

/// A tile of one of the logs, as C2SP tlog-tiles has it.
pub(super) async fn tile(app: App, tree: Tree, path: String) -> Result<Response> {
    read(app, move |sql, _| Ok(Public(BINARY, FOREVER, tree.published_tile(sql, &path)?))).await
}
