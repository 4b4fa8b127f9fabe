//! One HTTPS connection, in whichever HTTP version the server picks.

use std::{convert::Infallible, fmt, str::FromStr, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, Uri, header::HOST, uri::Authority};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::{ClientConfig, pki_types::ServerName};
use scopegate_protocol::InvalidValue;
use tokio::{net::TcpStream, sync::Mutex, task::JoinHandle};
use tokio_rustls::TlsConnector;

use crate::{Error, error::within};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The body of a request.
pub type Body = UnsyncBoxBody<Bytes, Infallible>;

/// An `https` URL with no path.
#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct HttpsUrl {
    authority: Authority,
    name: ServerName<'static>,
}

impl HttpsUrl {
    /// Splits a whole URL into its server and what follows.
    pub fn split(text: &str) -> Result<(Self, String), InvalidValue> {
        let parts = || {
            let uri: Uri =
                text.parse().ok().filter(|uri: &Uri| uri.scheme_str() == Some("https"))?;
            let authority = uri.authority()?.clone();
            // This also refuses a user name, and a port that is no number.
            if authority.as_str() != authority.host() {
                authority.port_u16().filter(|_| !authority.as_str().contains('@'))?;
            }
            let name = authority.host().trim_matches(['[', ']']).to_owned().try_into().ok()?;
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            Some((Self { authority, name }, format!("{}{query}", uri.path())))
        };
        parts()
            .ok_or_else(|| InvalidValue::new("URL", text, "write it like https://localhost:8443"))
    }

    /// The DNS name or IP address.
    pub fn host(&self) -> String {
        self.name.to_str().into_owned()
    }
}

impl FromStr for HttpsUrl {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match Self::split(text)? {
            (url, rest) if rest == "/" => Ok(url),
            _ => Err(InvalidValue::new("URL", text, "give the host and port only")),
        }
    }
}

impl TryFrom<String> for HttpsUrl {
    type Error = InvalidValue;

    fn try_from(text: String) -> Result<Self, InvalidValue> {
        text.parse()
    }
}

impl fmt::Display for HttpsUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}", self.authority)
    }
}

/// An open connection. Dropping it closes it, along with any response still being read.
#[derive(Debug)]
pub struct Connection {
    url: HttpsUrl,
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
        // Boxed, or the handshake's state would be part of every caller's future.
        within(CONNECT_TIMEOUT, Box::pin(Self::connect(url, tls))).await
    }

    async fn connect(url: &HttpsUrl, tls: Arc<ClientConfig>) -> Result<Self, Error> {
        let tcp = TcpStream::connect((url.host(), url.authority.port_u16().unwrap_or(443)))
            .await
            .and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp))
            .map_err(|source| Error::Unreachable { url: url.to_string(), source })?;
        let stream = (TlsConnector::from(tls).connect(url.name.clone(), tcp).await)
            .map_err(|source| Error::Handshake { url: url.to_string(), source })?;

        let (sender, driver) = if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            let (sender, driver) =
                builder.timer(TokioTimer::new()).handshake(TokioIo::new(stream)).await?;
            (Sender::Http2(sender), tokio::spawn(driver))
        } else {
            let (sender, driver) = http1::handshake(TokioIo::new(stream)).await?;
            (Sender::Http1(sender.into()), tokio::spawn(driver))
        };
        Ok(Self { url: url.clone(), sender, driver: driver.into() })
    }

    /// Sends `request`, whose URI is a path and query. A `Host` header overrides the URL's host.
    pub async fn send(&self, mut request: Request<Body>) -> Result<Response<Incoming>, Error> {
        let host = match request.headers_mut().remove(HOST) {
            Some(host) => host,
            None => HeaderValue::from_str(self.url.authority.as_str()).map_err(Error::bad_input)?,
        };
        let response = match &self.sender {
            Sender::Http1(sender) => {
                request.headers_mut().insert(HOST, host);
                let mut sender = sender.lock().await;
                async { sender.ready().await.map(|()| sender.send_request(request))?.await }.await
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
