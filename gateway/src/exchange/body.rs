//! Bodies as they pass through: a frame at a time, so the slower side sets the pace.

use std::{
    pin::Pin,
    rc::{Rc, Weak},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::{Exchange, Interruption};
use crate::{headers, upstream::UpstreamBody};

type Polled = Poll<Option<Result<Frame<Bytes>, Interruption>>>;

/// A request's body on its way upstream.
#[derive(Default)]
pub(crate) struct RequestBody {
    /// `None` if there is no body.
    incoming: Option<Incoming>,
    /// Weak, because the exchange owns the upstream connection that owns this.
    exchange: Weak<Exchange>,
    held: Option<Rc<()>>,
}

impl RequestBody {
    pub(crate) fn new(incoming: Incoming, exchange: &Rc<Exchange>) -> Self {
        match incoming.is_end_stream() {
            true => Self::default(),
            false => {
                Self { incoming: Some(incoming), exchange: Rc::downgrade(exchange), held: None }
            }
        }
    }

    /// Keeps `token` until the body is dropped, which shows that it has all been sent.
    pub(crate) fn hold(&mut self, token: Rc<()>) {
        self.held = Some(token);
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Interruption;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let exchange = self.exchange.upgrade();
        let Some(incoming) = &mut self.incoming else {
            return Poll::Ready(None);
        };
        let Some(exchange) = exchange.filter(|exchange| exchange.interruption.get().is_none())
        else {
            return Poll::Ready(Some(Err(Interruption::BadRequestBody)));
        };
        let mut polled = ready!(Pin::new(incoming).poll_frame(cx));
        exchange.has_progressed.set(true);
        if let Some(Ok(frame)) = &mut polled
            && let Some(trailers) = frame.trailers_mut()
        {
            headers::prepare_request_trailers(trailers);
        }
        Poll::Ready(
            polled.map(|frame| frame.map_err(|_| exchange.interrupt(Interruption::BadRequestBody))),
        )
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

/// A response's body on its way to the caller.
pub(crate) struct ResponseBody(Source);

enum Source {
    Whole(Option<Bytes>),
    Upstream(Rc<Exchange>),
}

impl ResponseBody {
    pub(crate) fn whole(bytes: Bytes) -> Self {
        Self(Source::Whole(Some(bytes)))
    }

    pub(super) fn streamed(exchange: Rc<Exchange>) -> Self {
        Self(Source::Upstream(exchange))
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Interruption;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let exchange = match &mut self.0 {
            Source::Whole(bytes) => return Poll::Ready(bytes.take().map(Frame::data).map(Ok)),
            Source::Upstream(exchange) => exchange,
        };
        if let Poll::Ready(why) = exchange.poll_interruption(cx) {
            return Poll::Ready(Some(Err(why)));
        }
        let polled = match &mut *exchange.response.borrow_mut() {
            Some(body) => ready!(body.poll_frame(cx)),
            None => None,
        };
        exchange.has_progressed.set(true);
        Poll::Ready(polled.map(|frame| frame.map_err(|error| exchange.upstream_failed(&error))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Source::Whole(bytes) => bytes.is_none(),
            Source::Upstream(exchange) => {
                exchange.response.borrow().as_ref().is_some_and(UpstreamBody::is_end_stream)
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Whole(bytes) => {
                SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64)
            }
            Source::Upstream(exchange) => {
                exchange.response.borrow().as_ref().map(UpstreamBody::size_hint).unwrap_or_default()
            }
        }
    }
}
