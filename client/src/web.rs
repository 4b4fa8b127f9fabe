//! Whole requests and replies under one base URL.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use rustls::{ClientConfig, pki_types::CertificateDer};
use scopegate_protocol::Digest;
use tokio::sync::Mutex;

use crate::{Connection, Error, WebUrl, error::within, tls};

pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// A client for calls that are safe to repeat. It keeps one connection, and follows no redirect.
#[derive(Debug)]
pub struct WebClient {
    url: WebUrl,
    tls: Option<Arc<ClientConfig>>,
    connection: Mutex<Option<Connection>>,
}

impl WebClient {
    /// A client of `url` that trusts `roots`, or else the system's CAs.
    pub fn new(url: WebUrl, roots: Option<&[CertificateDer<'_>]>) -> Result<Self, Error> {
        let tls = tls::for_server(&url.server, roots)?;
        Ok(Self { url, tls, connection: Mutex::default() })
    }

    /// A client of any address of the control plane whose root has the fingerprint `ca`.
    pub fn of_control_plane(url: WebUrl, ca: Vec<Digest>) -> Self {
        Self {
            tls: url.server.is_secure.then(|| tls::control_plane_client(ca, None).into()),
            url,
            connection: Mutex::default(),
        }
    }

    /// The body at `path`, of at most `limit` bytes. Any status but success is an error.
    pub(crate) async fn get(&self, path: &str, limit: usize) -> Result<Bytes, Error> {
        let request = Request::get(path).body(Bytes::new()).map_err(Error::bad_input)?;
        let (head, body) = self.fetch(request, limit).await?.into_parts();
        if head.status.is_success() { Ok(body) } else { Err(Error::refusal(head.status, &body)) }
    }

    /// Sends `request`, whose URI is added to the base URL unless it is `/`, and reads at most `limit` bytes back.
    pub async fn fetch(
        &self,
        mut request: Request<Bytes>,
        limit: usize,
    ) -> Result<Response<Bytes>, Error> {
        let target = match (&*self.url.prefix, request.uri().to_string()) {
            (prefix, root) if root == "/" && !prefix.is_empty() => prefix.into(),
            (prefix, rest) => format!("{prefix}{rest}"),
        };
        *request.uri_mut() = target.parse().map_err(Error::bad_input)?;
        let exchange = async |connection: &Connection| {
            let sent = connection.send(request.clone().map(|body| Full::new(body).boxed_unsync()));
            read_body(within(REQUEST_TIMEOUT, sent).await?, limit).await
        };
        let mut kept = self.connection.lock().await;
        if let Some(connection) = &*kept {
            match exchange(connection).await {
                // The server has probably closed it since the last call.
                Err(Error::Http(_)) => {}
                answered => return answered.inspect_err(|_| *kept = None),
            }
        }
        exchange(kept.insert(Connection::to(&self.url.server, self.tls.clone()).await?)).await
    }
}

pub(crate) async fn read_body(
    response: Response<Incoming>,
    limit: usize,
) -> Result<Response<Bytes>, Error> {
    let (head, body) = response.into_parts();
    let collected = async { Limited::new(body, limit).collect().await.map_err(Error::bad_reply) };
    Ok(Response::from_parts(head, within(REQUEST_TIMEOUT, collected).await?.to_bytes()))
}
