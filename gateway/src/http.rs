//! HTTP/1.1 and HTTP/2 towards callers.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
};

use http::Request;
use hyper::{
    body::Incoming,
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::TokioIo;

use crate::{
    connection::{Connection, Stream},
    proxy,
};

/// Room for an `Authority-Scope` that lists the longest commitment.
const MAX_HEAD_BYTES: u32 = 64 * 1024;
const MAX_STREAMS: u32 = 256;

/// Runs HTTP/2's streams on the worker that owns their connection.
#[derive(Clone, Copy)]
struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

pub(crate) async fn serve(connection: &Rc<Connection>, stream: Stream) {
    let owner = connection.clone();
    let service =
        service_fn(move |request: Request<Incoming>| proxy::handle(owner.clone(), request));
    let io = TokioIo::new(stream);
    if connection.is_multiplexed {
        let served = http2::Builder::new(LocalExecutor)
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES)
            .serve_connection(io, service);
        drive(connection, Box::pin(served).as_mut(), http2::Connection::graceful_shutdown).await;
    } else {
        let served = http1::Builder::new()
            .header_read_timeout(None)
            .max_header_size(MAX_HEAD_BYTES as usize)
            .serve_connection(io, service);
        drive(connection, pin!(served), http1::Connection::graceful_shutdown).await;
    }
}

/// Polls `served` to its end. Its error is the peer's leaving or bad framing, which hyper answers.
async fn drive<S: Future>(
    connection: &Connection,
    mut served: Pin<&mut S>,
    close: fn(Pin<&mut S>),
) {
    let mut is_closing = false;
    poll_fn(|cx| {
        if !is_closing && connection.closes_soon() {
            is_closing = true;
            close(served.as_mut());
        }
        served.as_mut().poll(cx)
    })
    .await;
}
