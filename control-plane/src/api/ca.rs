//! The CA's certificates, CRLs and OCSP responder. All are signed, so they are also served without TLS.

use axum::{
    Router,
    extract::State,
    response::Response,
    routing::{get, post},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use scopegate_protocol::pem;

use super::{
    App,
    extract::{Path, RawBody},
    public::{NEVER, Public, read},
};
use crate::{error::Result, revocation_status};

const CRL: &str = "application/pkix-crl";

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/ca/roots", get(roots))
        .route("/ca/crl", get(crl))
        .route(
            "/ca/root-crl",
            get(async |State(app)| {
                read(app, |_, platform| Ok(Public(CRL, NEVER, platform.keys.root_crl.clone())))
                    .await
            }),
        )
        .route(
            "/ca/ocsp",
            post(async |State(app), RawBody(request): RawBody| ocsp(app, request.into()).await),
        )
        .route(
            "/ca/ocsp/{*request}",
            get(async |State(app), Path::<String>(request)| {
                ocsp(app, STANDARD.decode(request).unwrap_or_default()).await
            }),
        )
}

async fn roots(State(app): State<App>) -> Result<Response> {
    read(app, |_, platform| {
        Ok(Public(
            "application/pem-certificate-chain",
            NEVER,
            pem::encode_certificates(std::slice::from_ref(&platform.keys.root)).into(),
        ))
    })
    .await
}

async fn crl(State(app): State<App>) -> Result<Response> {
    let cache = app.crl.clone();
    read(app, move |sql, platform| Ok(Public(CRL, NEVER, cache.current(sql, platform)?))).await
}

async fn ocsp(app: App, request: Vec<u8>) -> Result<Response> {
    read(app, move |sql, platform| {
        Ok(Public(
            "application/ocsp-response",
            NEVER,
            revocation_status::ocsp(sql, platform, &request)?,
        ))
    })
    .await
}
