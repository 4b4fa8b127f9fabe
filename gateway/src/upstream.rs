//! Sending requests to upstream servers, over connections that each worker keeps for itself.

mod cluster;
mod lease;
mod link;

use std::{
    cell::Cell,
    io,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use prometheus::local::LocalHistogram;
use scopegate_policies::Upstream;
use tokio::time::Instant;

pub(crate) use self::cluster::Cluster;
use self::{lease::Lease, link::Link};
use crate::{exchange::RequestBody, metrics::Metrics};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot connect to {url}")]
    Connect { url: String, source: io::Error },
    #[error(transparent)]
    Http(#[from] hyper::Error),
    #[error("the upstream switched protocols without being asked")]
    UnexpectedUpgrade,
}

/// A failed attempt, with the request if it is safe to send again.
struct Failed {
    error: Error,
    request: Option<Box<Request<RequestBody>>>,
}

/// One worker's connections to the servers of one upstream.
pub(crate) struct Pool {
    cluster: Arc<Cluster>,
    links: Vec<Rc<Link>>,
    turn: Cell<usize>,
    latency: LocalHistogram,
}

impl Pool {
    pub(crate) fn new(cluster: Arc<Cluster>, metrics: &Metrics) -> Rc<Self> {
        Rc::new(Self {
            links: cluster.servers.iter().map(|server| Link::new(server.clone())).collect(),
            turn: Cell::new(0),
            latency: metrics.upstream_seconds.with_label_values(&[&cluster.config.name]).local(),
            cluster,
        })
    }

    pub(crate) fn config(&self) -> &Upstream {
        &self.cluster.config
    }

    /// Sends `request` to the next server, and on to others while that is known to be safe.
    pub(crate) async fn send(
        &self,
        mut request: Request<RequestBody>,
        caller_host: &HeaderValue,
    ) -> Result<Response<UpstreamBody>, Error> {
        let host = self.config().preserve_host.then_some(caller_host);
        let mut turn = self.turn.replace(self.turn.get().wrapping_add(1));
        let last_turn = turn.wrapping_add(self.links.len() - 1);
        loop {
            match self.links[turn % self.links.len()].send(request, host).await {
                Ok(response) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                    return Err(Error::UnexpectedUpgrade);
                }
                Ok(response) => return Ok(response),
                Err(Failed { request: Some(unsent), .. }) if turn != last_turn => request = *unsent,
                Err(failed) => return Err(failed.error),
            }
            turn = turn.wrapping_add(1);
        }
    }

    pub(crate) fn observe(&self, latency: Duration) {
        self.latency.observe(latency.as_secs_f64());
    }

    /// Closes connections that have been idle too long, and publishes this worker's figures.
    pub(crate) fn tidy(&self, now: Instant) {
        self.links.iter().for_each(|link| link.tidy(now));
        self.latency.flush();
    }
}

/// A response's body, with the connection that it is read from.
pub(crate) struct UpstreamBody {
    incoming: Incoming,
    lease: Option<Lease>,
}

impl UpstreamBody {
    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let mut polled = Pin::new(&mut self.incoming).poll_frame(cx);
        if polled.is_pending()
            && let Some(lease) = &mut self.lease
        {
            lease.drive(cx);
            polled = Pin::new(&mut self.incoming).poll_frame(cx);
        }
        match &polled {
            Poll::Ready(None) => self.release(),
            Poll::Ready(Some(Ok(frame))) if frame.is_trailers() => self.release(),
            _ => {}
        }
        polled.map_err(Error::from)
    }

    pub(crate) fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    pub(crate) fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }

    fn release(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release();
        }
    }
}

impl Drop for UpstreamBody {
    fn drop(&mut self) {
        if self.incoming.is_end_stream() {
            self.release();
        }
    }
}
