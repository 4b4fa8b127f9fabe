//! One HTTP connection, in whichever HTTP version the server picks.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, header::HOST};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ClientConfig, pki_types::CertificateDer};
use tokio::{net::TcpStream, sync::Mutex, task::JoinHandle};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;

use crate::{Error, HttpsUrl, error::within, url::Server};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The body of a request.
pub type Body = UnsyncBoxBody<Bytes, Infallible>;

/// An open connection. Dropping it closes it, along with any response still being read.
#[derive(Debug)]
pub struct Connection {
    server: Server,
    sender: Sender,
    driver: Mutex<JoinHandle<Result<(), hyper::Error>>>,
}

#[derive(Debug)]
enum Sender {
    Http1(Mutex<http1::SendRequest<Body>>),
    Http2(http2::SendRequest<Body>),
}

impl Connection {
    /// Connects within ten seconds.
    ///
    /// In TLS 1.3 a server judges the client's certificate after this returns, so a refusal shows
    /// as the failure of the first request.
    pub async fn open(url: &HttpsUrl, tls: Arc<ClientConfig>) -> Result<Self, Error> {
        Self::to(&url.0, Some(tls)).await
    }

    /// As [`Connection::open`], and in the clear if there is no `tls`.
    pub(crate) async fn to(server: &Server, tls: Option<Arc<ClientConfig>>) -> Result<Self, Error> {
        // Boxed, or the handshake's state would be part of every caller's future.
        within(
            CONNECT_TIMEOUT,
            Box::pin(async { Self::over(server, tls, dial(server).await?).await }),
        )
        .await
    }

    pub(crate) async fn over(
        server: &Server,
        tls: Option<Arc<ClientConfig>>,
        tcp: TcpStream,
    ) -> Result<Self, Error> {
        let (is_http2, stream) = match tls {
            Some(tls) => {
                let stream = secure(server, tls, tcp).await?;
                (stream.get_ref().1.alpn_protocol() == Some(b"h2"), Either::Left(stream))
            }
            None => (false, Either::Right(tcp)),
        };

        let (sender, driver) = if is_http2 {
            let (sender, driver) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            (Sender::Http2(sender), tokio::spawn(driver))
        } else {
            let (sender, driver) = http1::handshake(TokioIo::new(stream)).await?;
            (Sender::Http1(sender.into()), tokio::spawn(driver))
        };
        Ok(Self { server: server.clone(), sender, driver: driver.into() })
    }

    /// Sends `request`, whose URI is a path and query. A `Host` header overrides the URL's host.
    pub async fn send(&self, mut request: Request<Body>) -> Result<Response<Incoming>, Error> {
        let host = match request.headers_mut().remove(HOST) {
            Some(host) => host,
            None => {
                HeaderValue::from_str(self.server.authority.as_str()).map_err(Error::bad_input)?
            }
        };
        let response = match &self.sender {
            Sender::Http1(sender) => {
                request.headers_mut().insert(HOST, host);
                let mut sender = sender.lock().await;
                match sender.ready().await {
                    Ok(()) => sender.send_request(request).await,
                    Err(error) => Err(error),
                }
            }
            Sender::Http2(sender) => {
                let uri = format!(
                    "https://{}{}",
                    host.to_str().map_err(Error::bad_input)?,
                    request.uri()
                );
                *request.uri_mut() = uri.parse().map_err(Error::bad_input)?;
                sender.clone().send_request(request).await
            }
        };
        match response {
            Ok(response) => Ok(response),
            Err(error) => Err(self.cause_of_close().await.unwrap_or(error).into()),
        }
    }

    /// A request on a dead connection says only that it is closed; the TLS alert went here.
    async fn cause_of_close(&self) -> Option<hyper::Error> {
        let mut driver = self.driver.lock().await;
        let ended = tokio::time::timeout(Duration::from_millis(50), &mut *driver).await.ok()?;
        // A finished task must not be awaited twice.
        *driver = tokio::spawn(async { Ok(()) });
        ended.ok()?.err()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.get_mut().abort();
    }
}

/// Opens a TLS connection within ten seconds, for a protocol other than HTTP.
pub async fn connect_tls(
    url: &HttpsUrl,
    tls: Arc<ClientConfig>,
) -> Result<TlsStream<TcpStream>, Error> {
    within(CONNECT_TIMEOUT, Box::pin(async { secure(&url.0, tls, dial(&url.0).await?).await }))
        .await
}

/// The server's own certificate.
pub(crate) fn shown_certificate(stream: &TlsStream<TcpStream>) -> Option<&CertificateDer<'static>> {
    stream.get_ref().1.peer_certificates()?.first()
}

async fn dial(server: &Server) -> Result<TcpStream, Error> {
    (TcpStream::connect((&*server.name.to_str(), server.port)).await)
        .and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp))
        .map_err(|source| Error::Unreachable { url: server.to_string(), source })
}

pub(crate) async fn secure(
    server: &Server,
    tls: Arc<ClientConfig>,
    tcp: TcpStream,
) -> Result<TlsStream<TcpStream>, Error> {
    (TlsConnector::from(tls).connect(server.name.clone(), tcp).await)
        .map_err(|source| Error::Handshake { url: server.to_string(), source })
}
