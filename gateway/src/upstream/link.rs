//! One worker's connections to one server, in whichever HTTP version that server speaks.

use std::{
    cell::{Cell, RefCell},
    io,
    rc::Rc,
    sync::Arc,
};

use http::{HeaderValue, Request, Response, Uri, Version, header, uri};
use hyper::{
    body::Body,
    client::conn::{TrySendError, http2},
};
use hyper_util::rt::TokioIo;
use scopegate_policies::Scheme;
use tokio::{sync::Mutex, time::Instant};

use super::{
    Error, Failed, UpstreamBody,
    cluster::Server,
    http1::{Idle, Lease},
};
use crate::{exchange::RequestBody, http::LocalExecutor};

pub(super) struct Link {
    server: Arc<Server>,
    idle: Rc<Idle>,
    shared: RefCell<Option<http2::SendRequest<RequestBody>>>,
    /// While HTTP/2 is expected, one request connects and the others wait to share the result.
    expects_http2: Cell<bool>,
    connecting: Mutex<()>,
}

enum Channel {
    Http1(Lease),
    Http2(http2::SendRequest<RequestBody>),
}

impl Link {
    pub(super) fn new(server: Arc<Server>) -> Rc<Self> {
        Rc::new(Self {
            expects_http2: Cell::new(server.url.scheme() != Scheme::Http),
            server,
            idle: Rc::default(),
            shared: RefCell::new(None),
            connecting: Mutex::new(()),
        })
    }

    /// Sends `request` under `host`, or under the server's own.
    pub(super) async fn send(
        &self,
        mut request: Request<RequestBody>,
        host: Option<&HeaderValue>,
    ) -> Result<Response<UpstreamBody>, Failed> {
        let host = host.unwrap_or(&self.server.host);
        if let Some(channel) = self.reuse() {
            // The server may be closing this connection just as we use it.
            let spare = spare_copy(&request);
            match self.send_on(channel, request, host).await {
                Ok(response) => return Ok(response),
                Err(mut failed) => match (failed.take_message(), spare) {
                    (Some(unsent), _) => request = unsent,
                    (None, Some(spare)) if !failed.error().is_parse() => request = spare,
                    (None, _) => {
                        return Err(Failed { error: failed.into_error().into(), request: None });
                    }
                },
            }
        }
        // Boxed, so that the common path does not carry a handshake's state.
        match Box::pin(self.connect()).await {
            Ok(channel) => {
                self.send_on(channel, request, host).await.map_err(|mut failed| Failed {
                    request: failed.take_message().map(Box::new),
                    error: failed.into_error().into(),
                })
            }
            Err(source) => {
                let error = Error::Connect { url: self.server.url.to_string(), source };
                Err(Failed { error, request: Some(request.into()) })
            }
        }
    }

    pub(super) fn tidy(&self, now: Instant) {
        self.idle.tidy(now);
    }

    fn reuse(&self) -> Option<Channel> {
        let shared = || self.shared.borrow().clone().filter(|sender| !sender.is_closed());
        self.idle.take().map(Channel::Http1).or_else(|| shared().map(Channel::Http2))
    }

    async fn connect(&self) -> io::Result<Channel> {
        let _turn = match self.expects_http2.get() {
            true => Some(self.connecting.lock().await).filter(|_| self.expects_http2.get()),
            false => None,
        };
        if let Some(sender) = self.shared.borrow().as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(Channel::Http2(sender.clone()));
        }
        let connected = self.server.connect().await;
        // After a failure the waiting requests each try for themselves, rather than time out in turn.
        self.expects_http2.set(matches!(connected, Ok((_, true))));
        match connected? {
            (io, false) => self.idle.adopt(io).await.map(Channel::Http1),
            (io, true) => {
                http2::handshake(LocalExecutor, TokioIo::new(io)).await.map(|(sender, driver)| {
                    tokio::task::spawn_local(driver);
                    self.shared.replace(Some(sender.clone()));
                    Channel::Http2(sender)
                })
            }
        }
        .map_err(io::Error::other)
    }

    async fn send_on(
        &self,
        channel: Channel,
        mut request: Request<RequestBody>,
        host: &HeaderValue,
    ) -> Result<Response<UpstreamBody>, TrySendError<Request<RequestBody>>> {
        match channel {
            Channel::Http1(mut lease) => {
                address_for_http1(&mut request, host);
                let response = lease.send(request).await?;
                Ok(response.map(|incoming| UpstreamBody { incoming, lease: Some(lease) }))
            }
            Channel::Http2(mut sender) => {
                address_for_http2(&mut request, host, self.server.url.scheme());
                let response = sender.try_send_request(request).await?;
                Ok(response.map(|incoming| UpstreamBody { incoming, lease: None }))
            }
        }
    }
}

/// A copy to send again, if the request only reads and has no body (RFC 9110 section 9.2.2).
fn spare_copy(request: &Request<RequestBody>) -> Option<Request<RequestBody>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(RequestBody::default());
        *copy.method_mut() = request.method().clone();
        *copy.uri_mut() = request.uri().clone();
        *copy.headers_mut() = request.headers().clone();
        copy
    })
}

fn address_for_http1(request: &mut Request<RequestBody>, host: &HeaderValue) {
    *request.version_mut() = Version::HTTP_11;
    if let (Some(_), Some(target)) = (request.uri().authority(), request.uri().path_and_query()) {
        *request.uri_mut() = target.clone().into();
    }
    request.headers_mut().insert(header::HOST, host.clone());
    // Left to itself, hyper sends no body of unknown length with a GET.
    if request.body().size_hint().exact().is_none() {
        request.headers_mut().remove(header::CONTENT_LENGTH);
        request
            .headers_mut()
            .insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

fn address_for_http2(request: &mut Request<RequestBody>, host: &HeaderValue, scheme: Scheme) {
    *request.version_mut() = Version::HTTP_2;
    request.headers_mut().remove(header::HOST);
    request.headers_mut().remove(header::TRANSFER_ENCODING);
    let mut parts = request.uri().clone().into_parts();
    parts.scheme =
        Some(if scheme == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
    parts.authority = host.as_bytes().try_into().ok();
    // Without an authority the request fails in hyper, as it should.
    if let Ok(uri) = Uri::from_parts(parts) {
        *request.uri_mut() = uri;
    }
}
