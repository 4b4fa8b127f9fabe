//! The connections made with one certificate.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, Response, Uri, Version};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::{
    body::Incoming,
    rt::{Read, ReadBufCursor, Write},
};
use hyper_util::{
    client::legacy::{
        Client,
        connect::{Connected, Connection},
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use rustls::{ClientConfig, client::Resumption};
use scopegate_protocol::Digest;
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::assurance::Assurance;
use crate::{
    Error, HttpsUrl,
    connection::{connect_tls, shown_certificate},
    tls::HTTP_PROTOCOLS,
};

/// Well within a gateway's `idle_timeout`, so that no request crosses with its close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE: usize = 256;

type Body = UnsyncBoxBody<Bytes, Box<dyn std::error::Error + Send + Sync>>;

/// HTTP/1.1 is the default: no stream can hold up another, and it carries WebSocket.
#[derive(Debug)]
pub(super) struct Pool {
    http2: Client<Connector, Body>,
    http1: Client<Connector, Body>,
}

impl Pool {
    pub(super) fn new(tls: &ClientConfig, assurance: &Option<Arc<Assurance>>) -> Self {
        let [http2, http1] = HTTP_PROTOCOLS.map(|protocol| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_max_idle_per_host(MAX_IDLE)
                .http2_only(protocol == b"h2")
                .build(Connector::new(tls, protocol, assurance))
        });
        Self { http2, http1 }
    }

    pub(super) async fn send(&self, request: Request<Body>) -> Result<Response<Incoming>, Error> {
        let client = if request.version() == Version::HTTP_2 { &self.http2 } else { &self.http1 };
        client.request(request).await.map_err(Error::of_call)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Connector {
    tls: Arc<ClientConfig>,
    assurance: Option<Arc<Assurance>>,
}

impl Connector {
    pub(super) fn new(
        tls: &ClientConfig,
        protocol: &[u8],
        assurance: &Option<Arc<Assurance>>,
    ) -> Self {
        let mut tls = tls.clone();
        tls.alpn_protocols = vec![protocol.into()];
        // Only in a full handshake can a gateway say why it refuses a certificate.
        tls.resumption = Resumption::disabled();
        Self { tls: tls.into(), assurance: assurance.clone() }
    }

    pub(super) async fn connect(
        self,
        server: &HttpsUrl,
        port: u16,
    ) -> Result<TlsStream<TcpStream>, Error> {
        let url = format!("https://{}:{port}", server.0.authority.host())
            .parse()
            .map_err(Error::bad_input)?;
        let Some(assurance) = self.assurance else {
            return connect_tls(&url, self.tls).await;
        };
        let stream = assurance.connect(&url, self.tls).await?;
        let shown = shown_certificate(&stream).map(|der| Digest::of(der));
        assurance.check_shown(server, shown.unwrap_or_default()).await?;
        Ok(stream)
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = Stream;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Stream, Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let connector = self.clone();
        Box::pin(async move {
            let (server, _) = HttpsUrl::split(&uri.to_string()).map_err(Error::bad_input)?;
            Ok(Stream(TokioIo::new(connector.connect(&server, server.port()).await?)))
        })
    }
}

/// Exists only to implement [`Connection`].
pub(super) struct Stream(TokioIo<TlsStream<TcpStream>>);

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

impl Read for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl Write for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
