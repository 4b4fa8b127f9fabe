//! Connections to an upstream server, each lent to one request at a time.
//!
//! That holds for HTTP/2 as well. Sharing one would let an agent that stops reading use up the
//! window or the stream limit of all the others, and would leave no sure way to stop its bytes.
//! As it is, dropping a request closes its connection.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::{Pin, pin},
    rc::{Rc, Weak},
    task::{Context, Waker},
    time::Duration,
};

use http::{Request, Response};
use hyper::{
    body::Incoming,
    client::conn::{TrySendError, http1, http2},
};
use hyper_util::rt::TokioIo;
use tokio::{task::JoinSet, time::Instant};

use super::cluster::Io;
use crate::exchange::RequestBody;

const MAX_IDLE: usize = 1024;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

struct Connection {
    protocol: Protocol,
    /// When a tick first saw it idle.
    idle_since: Option<Instant>,
}

#[expect(clippy::large_enum_variant, reason = "the whole connection is boxed")]
enum Protocol {
    /// It has no task of its own: the request that holds it drives it, which saves two task
    /// switches a request. The driver is `None` once the connection has ended.
    Http1 {
        sender: http1::SendRequest<RequestBody>,
        driver: Option<http1::Connection<TokioIo<Io>, RequestBody>>,
    },
    /// The last request's body holds a clone of `uploading` until it has all been sent.
    Http2 {
        sender: http2::SendRequest<RequestBody>,
        uploading: Rc<()>,
        _tasks: Rc<RefCell<JoinSet<()>>>,
    },
}

impl Protocol {
    fn drive(&mut self, cx: &mut Context<'_>) {
        // Its error, if it has one, also reaches the request or the body.
        if let Self::Http1 { driver, .. } = self
            && driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(cx).is_ready())
        {
            *driver = None;
        }
    }

    fn is_ready(&self) -> bool {
        match self {
            Self::Http1 { sender, driver } => driver.is_some() && sender.is_ready(),
            Self::Http2 { sender, uploading, .. } => {
                !sender.is_closed() && Rc::strong_count(uploading) == 1
            }
        }
    }

    /// Whether it can take a request, having first noticed any close that has arrived.
    fn is_usable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.is_ready()
    }
}

/// Runs an HTTP/2 connection's tasks, which end when the connection is dropped.
#[derive(Clone)]
struct OwnedTasks(Weak<RefCell<JoinSet<()>>>);

impl<F: Future + 'static> hyper::rt::Executor<F> for OwnedTasks {
    fn execute(&self, future: F) {
        if let Some(tasks) = self.0.upgrade() {
            let mut tasks = tasks.borrow_mut();
            while tasks.try_join_next().is_some() {}
            tasks.spawn_local(async { drop(future.await) });
        }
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
            if connection.protocol.is_usable() {
                return Some(Lease { connection, home: self.clone() });
            }
        }
    }

    pub(super) async fn adopt(self: &Rc<Self>, io: Io, is_http2: bool) -> hyper::Result<Lease> {
        let protocol = if is_http2 {
            let tasks = Rc::default();
            let executor = OwnedTasks(Rc::downgrade(&tasks));
            let (sender, driver) = http2::handshake(executor.clone(), TokioIo::new(io)).await?;
            hyper::rt::Executor::execute(&executor, driver);
            Protocol::Http2 { sender, uploading: Rc::default(), _tasks: tasks }
        } else {
            let (sender, driver) = http1::handshake(TokioIo::new(io)).await?;
            Protocol::Http1 { sender, driver: Some(driver) }
        };
        Ok(Lease {
            connection: Box::new(Connection { protocol, idle_since: None }),
            home: self.clone(),
        })
    }

    pub(super) fn tidy(&self, now: Instant) {
        self.0.borrow_mut().retain_mut(|connection| {
            now - *connection.idle_since.get_or_insert(now) < IDLE_TIMEOUT
                && connection.protocol.is_usable()
        });
    }
}

/// A connection in use. Unless it is released, it is closed.
pub(super) struct Lease {
    connection: Box<Connection>,
    home: Rc<Idle>,
}

impl Lease {
    pub(super) fn is_http2(&self) -> bool {
        matches!(self.connection.protocol, Protocol::Http2 { .. })
    }

    pub(super) async fn send(
        &mut self,
        mut request: Request<RequestBody>,
    ) -> Result<Response<Incoming>, TrySendError<Request<RequestBody>>> {
        match &mut self.connection.protocol {
            Protocol::Http1 { sender, .. } => {
                let mut response = pin!(sender.try_send_request(request));
                poll_fn(|cx| {
                    self.drive(cx);
                    response.as_mut().poll(cx)
                })
                .await
            }
            Protocol::Http2 { sender, uploading, .. } => {
                request.body_mut().hold(uploading.clone());
                sender.try_send_request(request).await
            }
        }
    }

    pub(super) fn drive(&mut self, cx: &mut Context<'_>) {
        self.connection.protocol.drive(cx);
    }

    /// Returns the connection for reuse, unless its request is still being sent.
    pub(super) fn release(mut self) {
        let is_usable = self.connection.protocol.is_ready() || self.connection.protocol.is_usable();
        let mut idle = self.home.0.borrow_mut();
        if is_usable && idle.len() < MAX_IDLE {
            self.connection.idle_since = None;
            idle.push(self.connection);
        }
    }
}
