//! Bodies as they pass through: a frame at a time, so the slower side sets the pace.

use std::{
    pin::Pin,
    rc::{Rc, Weak},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use scopegate_protocol::Size;

use super::{Exchange, Interruption};
use crate::{headers, payload::Payload, upstream::UpstreamBody};

type Polled = Poll<Option<Result<Frame<Bytes>, Interruption>>>;

/// A request's body on its way upstream.
#[derive(Default)]
pub(crate) struct RequestBody(Option<Box<Upload>>);

struct Upload {
    payload: Payload,
    /// What is left of the limit on its size.
    allowance: u64,
    /// Weak, because the exchange owns the upstream connection that owns this.
    exchange: Weak<Exchange>,
    held: Option<Rc<()>>,
}

impl RequestBody {
    pub(crate) fn new(payload: Payload, Size(allowance): Size, exchange: &Rc<Exchange>) -> Self {
        Self((!payload.is_end_stream()).then(|| {
            Box::new(Upload { payload, allowance, exchange: Rc::downgrade(exchange), held: None })
        }))
    }

    /// Keeps `token` until the body is dropped, which shows that it has all been sent.
    pub(crate) fn hold(&mut self, token: &Rc<()>) {
        if let Some(upload) = &mut self.0 {
            upload.held = Some(token.clone());
        }
    }

    /// The same body again, if it is all in memory.
    pub(crate) fn try_clone(&self) -> Option<Self> {
        match self.0.as_deref() {
            None => Some(Self(None)),
            Some(Upload { payload: Payload::Whole(bytes), allowance, exchange, .. }) => {
                let payload = Payload::Whole(bytes.clone());
                Some(Self(Some(Box::new(Upload {
                    payload,
                    allowance: *allowance,
                    exchange: exchange.clone(),
                    held: None,
                }))))
            }
            Some(_) => None,
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Interruption;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(upload) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let Some(exchange) =
            upload.exchange.upgrade().filter(|exchange| exchange.interruption.get().is_none())
        else {
            return Poll::Ready(Some(Err(Interruption::BadRequestBody)));
        };
        let polled = ready!(Pin::new(&mut upload.payload).poll_frame(cx));
        exchange.has_progressed.set(true);
        let checked = |frame: hyper::Result<Frame<Bytes>>| {
            let mut frame = frame.map_err(|_| Interruption::BadRequestBody)?;
            let length = frame.data_ref().map_or(0, Bytes::len) as u64;
            upload.allowance =
                upload.allowance.checked_sub(length).ok_or(Interruption::BodyTooLarge)?;
            if let Some(trailers) = frame.trailers_mut() {
                headers::prepare_request_trailers(trailers);
            }
            Ok(frame)
        };
        Poll::Ready(polled.map(checked).map(|frame| frame.map_err(|why| exchange.interrupt(why))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| upload.payload.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |upload| upload.payload.size_hint())
    }
}

/// A response's body on its way to the caller.
pub(crate) struct ResponseBody(Source);

enum Source {
    Whole(Bytes),
    Upstream(Rc<Exchange>),
}

impl ResponseBody {
    pub(crate) fn whole(bytes: Bytes) -> Self {
        Self(Source::Whole(bytes))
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
            Source::Whole(bytes) => {
                return Poll::Ready(
                    (!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))),
                );
            }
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
            Source::Whole(bytes) => bytes.is_empty(),
            Source::Upstream(exchange) => {
                exchange.response.borrow().as_ref().is_some_and(UpstreamBody::is_end_stream)
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Source::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Source::Upstream(exchange) => {
                exchange.response.borrow().as_ref().map(UpstreamBody::size_hint).unwrap_or_default()
            }
        }
    }
}
