//! One worker's connections to one server, in whichever HTTP version that server speaks.

use std::{io, rc::Rc, sync::Arc};

use http::{HeaderValue, Request, Response, Uri, Version, header, uri};
use hyper::{body::Body, client::conn::TrySendError};
use scopegate_policies::Scheme;
use tokio::time::Instant;

use super::{
    Error, Failed, UpstreamBody,
    cluster::Server,
    lease::{Idle, Lease},
};
use crate::exchange::RequestBody;

pub(super) struct Link {
    server: Arc<Server>,
    idle: Rc<Idle>,
}

impl Link {
    pub(super) fn new(server: Arc<Server>) -> Rc<Self> {
        Rc::new(Self { server, idle: Rc::default() })
    }

    /// Sends `request` under `host`, or under the server's own.
    pub(super) async fn send(
        &self,
        mut request: Request<RequestBody>,
        host: Option<&HeaderValue>,
    ) -> Result<Response<UpstreamBody>, Failed> {
        let host = host.unwrap_or(&self.server.host);
        if let Some(lease) = self.idle.take() {
            // The server may be closing this connection just as we use it.
            let spare = spare_copy(&request);
            match self.send_on(lease, request, host).await {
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
            Ok(lease) => self.send_on(lease, request, host).await.map_err(|mut failed| Failed {
                request: failed.take_message().map(Box::new),
                error: failed.into_error().into(),
            }),
            Err(source) => {
                let error = Error::Connect { url: self.server.url.to_string(), source };
                Err(Failed { error, request: Some(request.into()) })
            }
        }
    }

    pub(super) fn tidy(&self, now: Instant) {
        self.idle.tidy(now);
    }

    async fn connect(&self) -> io::Result<Lease> {
        let (io, is_http2) = self.server.connect().await?;
        self.idle.adopt(io, is_http2).await.map_err(io::Error::other)
    }

    async fn send_on(
        &self,
        mut lease: Lease,
        mut request: Request<RequestBody>,
        host: &HeaderValue,
    ) -> Result<Response<UpstreamBody>, TrySendError<Request<RequestBody>>> {
        match lease.is_http2() {
            true => address_for_http2(&mut request, host, self.server.url.scheme()),
            false => address_for_http1(&mut request, host),
        }
        let response = lease.send(request).await?;
        Ok(response.map(|incoming| UpstreamBody { incoming, lease: Some(lease) }))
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
