//! HTTP/1.1 connections to an upstream.
//!
//! A connection has no task of its own: the request that holds it drives it. That saves two task
//! switches a request, and dropping the request closes the connection at once.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    task::{Context, Waker},
    time::Duration,
};

use http::{Request, Response};
use hyper::{
    body::Incoming,
    client::conn::{TrySendError, http1},
};
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::cluster::Io;
use crate::exchange::RequestBody;

const MAX_IDLE: usize = 1024;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

struct Connection {
    sender: http1::SendRequest<RequestBody>,
    /// `None` once the connection has ended.
    driver: Option<http1::Connection<TokioIo<Io>, RequestBody>>,
    /// When a tick first saw it idle.
    idle_since: Option<Instant>,
}

impl Connection {
    fn drive(&mut self, cx: &mut Context<'_>) {
        // Its error, if it has one, also reaches the request or the body.
        if self.driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(cx).is_ready()) {
            self.driver = None;
        }
    }

    /// Whether it can take a request, having first noticed any close that has arrived.
    fn is_usable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && self.sender.is_ready()
    }
}

/// The idle connections to one server, the most recently used last.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a connection is large, and moves in and out on every request")]
pub(super) struct Idle(RefCell<Vec<Box<Connection>>>);

impl Idle {
    pub(super) fn take(self: &Rc<Self>) -> Option<Lease> {
        loop {
            let mut connection = self.0.borrow_mut().pop()?;
            if connection.is_usable() {
                return Some(Lease { connection, home: self.clone() });
            }
        }
    }

    pub(super) async fn adopt(self: &Rc<Self>, io: Io) -> hyper::Result<Lease> {
        let (sender, driver) = http1::handshake(TokioIo::new(io)).await?;
        Ok(Lease {
            connection: Box::new(Connection { sender, driver: Some(driver), idle_since: None }),
            home: self.clone(),
        })
    }

    pub(super) fn tidy(&self, now: Instant) {
        self.0.borrow_mut().retain_mut(|connection| {
            now - *connection.idle_since.get_or_insert(now) < IDLE_TIMEOUT && connection.is_usable()
        });
    }
}

/// A connection in use. Unless it is released, it is closed.
pub(super) struct Lease {
    connection: Box<Connection>,
    home: Rc<Idle>,
}

impl Lease {
    pub(super) async fn send(
        &mut self,
        request: Request<RequestBody>,
    ) -> Result<Response<Incoming>, TrySendError<Request<RequestBody>>> {
        let mut response = pin!(self.connection.sender.try_send_request(request));
        poll_fn(|cx| {
            self.drive(cx);
            response.as_mut().poll(cx)
        })
        .await
    }

    pub(super) fn drive(&mut self, cx: &mut Context<'_>) {
        self.connection.drive(cx);
    }

    /// Returns the connection for reuse, unless its request is still being sent.
    pub(super) fn release(mut self) {
        let is_usable = self.connection.sender.is_ready() || self.connection.is_usable();
        let mut idle = self.home.0.borrow_mut();
        if is_usable && idle.len() < MAX_IDLE {
            self.connection.idle_since = None;
            idle.push(self.connection);
        }
    }
}
