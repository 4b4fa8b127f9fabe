//! The log's own port: anonymous to read, and only the operator's to write (LOG 7).

use axum::{
    Router,
    extract::State,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use http::{StatusCode, header::CONTENT_TYPE};
use scopegate_protocol::{
    AgentId, Blob, Digest, Timestamp,
    cert::Serial,
    genesis::Genesis,
    identity::IdentityDocument,
    log::{
        Receipt,
        merkle::Subtrees,
        tile::WIDTH,
        wire::{self, ConsistencyProof, InclusionProof},
    },
};
use serde::Deserialize;

use super::{
    App,
    auth::Admin,
    extract::{Path, Query, RawBody},
    public::{BRIEFLY, FOREVER, JSON, NEVER, Public, TEXT, read, tile},
};
use crate::{
    error::{Error, Result},
    log,
    log::{AGTP, View, cosignatures},
    platform::Platform,
    registry,
    registry::certificates,
    reputation,
    store::Sql,
};

const CBOR: &str = "application/cbor";

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/agtp/sth", get(signed_head))
        .route("/agtp/proofs/inclusion", get(inclusion))
        .route("/agtp/proofs/consistency", get(consistency))
        .route("/agtp/entries", get(entries))
        .route("/agtp/receipts/{hash}", get(receipt))
        .route("/agtp/statements", post(submit))
        .route("/agtp/keys", get(keys))
        .route("/agtp/successions", get(super::operations::successions))
        .route("/agtp/agents/{agent_id}/genesis", get(genesis))
        .route("/agtp/agents/{agent_id}/identity", get(identity))
        .route("/agtp/agents/{agent_id}/receipt", get(genesis_receipt))
        .route("/agtp/certificates/{serial}/receipt", get(certificate_receipt))
        .route("/agtp/checkpoint", get(checkpoint))
        .route("/agtp/cosigned", get(cosigned))
        .route(
            "/agtp/tile/{*path}",
            get(async |State(app), Path(path)| tile(app, AGTP, path).await),
        )
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct HeadQuery {
    tree_size: Option<u64>,
}

async fn signed_head(
    State(app): State<App>,
    Query(HeadQuery { tree_size }): Query<HeadQuery>,
) -> Result<Response> {
    read(app, move |sql, _| {
        let head = AGTP
            .head(sql, tree_size)?
            .ok_or_else(|| not_found("no head was signed at that size"))?;
        Ok(Public(
            "application/cose",
            if tree_size.is_some() { FOREVER } else { NEVER },
            head.signed,
        ))
    })
    .await
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct InclusionQuery {
    leaf_index: u64,
    tree_size: u64,
}

async fn inclusion(
    State(app): State<App>,
    Query(InclusionQuery { leaf_index, tree_size }): Query<InclusionQuery>,
) -> Result<Response> {
    read(app, move |sql, _| {
        check_order(leaf_index < tree_size, tree_size, sql, "leaf-index < tree-size")?;
        let audit_path = AGTP.tiles(sql).inclusion_path(leaf_index, tree_size)?;
        Ok(Public(
            CBOR,
            FOREVER,
            wire::encode(&InclusionProof { leaf_index, tree_size, audit_path }),
        ))
    })
    .await
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct ConsistencyQuery {
    first_tree_size: u64,
    second_tree_size: u64,
}

async fn consistency(
    State(app): State<App>,
    Query(query): Query<ConsistencyQuery>,
) -> Result<Response> {
    let ConsistencyQuery { first_tree_size, second_tree_size } = query;
    read(app, move |sql, _| {
        let is_ordered = (1..=second_tree_size).contains(&first_tree_size);
        check_order(is_ordered, second_tree_size, sql, "0 < first-tree-size <= second-tree-size")?;
        let consistency_path =
            AGTP.tiles(sql).consistency_path(first_tree_size, second_tree_size)?;
        Ok(Public(
            CBOR,
            FOREVER,
            wire::encode(&ConsistencyProof { first_tree_size, second_tree_size, consistency_path }),
        ))
    })
    .await
}

fn check_order(is_ordered: bool, largest: u64, sql: &Sql, rule: &str) -> Result<()> {
    match AGTP.size(sql)? {
        size if is_ordered && largest <= size => Ok(()),
        size => Err(Error::Invalid(format!("ask for {rule} <= {size}, which is the log's size"))),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EntriesQuery {
    start: u64,
    end: u64,
}

async fn entries(
    State(app): State<App>,
    Query(EntriesQuery { start, end }): Query<EntriesQuery>,
) -> Result<Response> {
    read(app, move |sql, _| {
        check_order(start <= end, start, sql, "start <= end, and start")?;
        let end = end.min(start + WIDTH);
        let entries: Vec<_> = AGTP.entries(sql, start..end)?.into_iter().map(Blob).collect();
        // A reply that the log's end cut short would be longer later.
        let cache = if entries.len() as u64 == end - start { FOREVER } else { NEVER };
        Ok(Public(CBOR, cache, wire::encode(&entries)))
    })
    .await
}

async fn receipt(State(app): State<App>, Path(hash): Path<Digest>) -> Result<Response> {
    read(app, move |sql, platform| {
        let unknown = || {
            not_found(
                "the hash is unknown to this log; a statement is committed before it \
                 is acknowledged",
            )
        };
        fresh_receipt(sql, platform, AGTP.position_of(sql, &hash)?.ok_or_else(unknown)?)
    })
    .await
}

async fn certificate_receipt(
    State(app): State<App>,
    Path(serial): Path<Serial>,
) -> Result<Response> {
    read(app, move |sql, platform| {
        let position = certificates::log_position(sql, serial)?
            .ok_or_else(|| not_found("no certificate has that serial"))?;
        fresh_receipt(sql, platform, position)
    })
    .await
}

fn fresh_receipt(sql: &Sql, platform: &Platform, position: u64) -> Result<Public> {
    Ok(Public(
        Receipt::MEDIA_TYPE,
        BRIEFLY,
        View::latest(sql, &platform.keys())?.receipt(position, &platform.keys())?,
    ))
}

async fn submit(_: Admin, State(app): State<App>, RawBody(statement): RawBody) -> Result<Response> {
    let (position, is_new) = app.platform.transact(move |tx| log::submit(tx, &statement)).await?;
    let platform = app.platform.clone();
    let Public(content_type, _, receipt) =
        app.platform.store.read(move |sql| fresh_receipt(sql, &platform, position)).await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, [(CONTENT_TYPE, content_type)], receipt).into_response())
}

pub(super) async fn keys(State(app): State<App>) -> Result<Response> {
    let keys = serde_json::to_vec(&app.platform.keys().public.published)
        .map_err(Error::internal("write the keys"))?;
    read(app, |_, _| Ok(Public("application/jwk-set+json", "public, max-age=300", keys))).await
}

async fn genesis(State(app): State<App>, Path(agent_id): Path<AgentId>) -> Result<Response> {
    read(app, move |sql, _| {
        registry::check_public(sql, agent_id)?;
        Ok(Public(JSON, FOREVER, registry::genesis::document(sql, agent_id)?.into()))
    })
    .await
}

async fn genesis_receipt(
    State(app): State<App>,
    Path(agent_id): Path<AgentId>,
) -> Result<Response> {
    read(app, move |sql, platform| {
        registry::check_public(sql, agent_id)?;
        let document = registry::genesis::document(sql, agent_id)?;
        let genesis =
            platform.keys().public.published.with_governance(|key| Genesis::verify(&document, key));
        Ok(Public(
            Receipt::MEDIA_TYPE,
            FOREVER,
            genesis.map_err(Error::store)?.receipt.unwrap_or_default().0,
        ))
    })
    .await
}

async fn identity(State(app): State<App>, Path(agent_id): Path<AgentId>) -> Result<Response> {
    read(app, move |sql, platform| {
        // A log that has stopped may lack revocations, so it vouches for no status.
        platform.check_whole()?;
        registry::check_public(sql, agent_id)?;
        let document = reputation::identity_document(
            sql,
            &platform.config,
            &platform.keys(),
            agent_id,
            Timestamp::now(),
        )?;
        Ok(Public(IdentityDocument::MEDIA_TYPE, NEVER, document.into()))
    })
    .await
}

/// The latest checkpoint, with whichever cosignatures it has so far.
async fn checkpoint(State(app): State<App>) -> Result<Response> {
    read(app, |sql, platform| {
        let latest = cosignatures::checkpoint(sql, None, "")?;
        let cosigned = cosignatures::cosigned(sql, &platform.config.log.witnesses)?.pop();
        Ok(Public(
            TEXT,
            BRIEFLY,
            cosigned.filter(|it| it.root == latest.root).unwrap_or(latest).to_string().into(),
        ))
    })
    .await
}

async fn cosigned(State(app): State<App>) -> Result<Response> {
    read(app, |sql, platform| {
        let checkpoints = cosignatures::cosigned(sql, &platform.config.log.witnesses)?;
        Ok(Public(
            JSON,
            BRIEFLY,
            serde_json::to_vec(&checkpoints).map_err(Error::internal("write the checkpoints"))?,
        ))
    })
    .await
}

fn not_found(message: &str) -> Error {
    Error::NotFound(message.into())
}
