//! A connection's bytes, in the clear.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    io::{AsyncBufRead, AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    time::timeout,
};
use tokio_rustls::server::TlsStream;

use super::{Connection, http2_heads::Heads};
use crate::{read_ahead::ReadAhead, sessions::Protocol};

/// How long what a peer is still sending is read and dropped before its connection is closed.
pub(crate) const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Stream {
    // Dropped first, so the socket is closed before the session can leave the registry.
    tls: Box<TlsStream<ReadAhead>>,
    /// What a protocol read and gave back.
    unread: Bytes,
    http2_heads: Option<Box<Heads>>,
    connection: Rc<Connection>,
}

impl Stream {
    pub(crate) fn new(tls: TlsStream<ReadAhead>, connection: Rc<Connection>) -> Self {
        let http2_heads = (connection.protocol() == Protocol::Http2).then(|| Heads::new().into());
        Self { tls: tls.into(), unread: Bytes::new(), http2_heads, connection }
    }

    /// The name that the caller asked for in the handshake.
    pub(crate) fn server_name(&self) -> Option<&str> {
        self.tls.get_ref().1.server_name()
    }

    /// Makes `bytes` the next to be read. They are copied, so that their buffer can be freed.
    pub(crate) fn give_back(&mut self, bytes: &[u8]) {
        self.unread = [bytes, &self.unread].concat().into();
    }

    /// Waits for a byte to read. `false` if the peer has gone or the connection is to close.
    pub(crate) fn has_more(&mut self) -> impl Future<Output = bool> {
        poll_fn(|cx| match (self.unread.is_empty(), Pin::new(&mut self.tls).poll_fill_buf(cx)) {
            (false, _) => Poll::Ready(true),
            (true, Poll::Ready(read)) => Poll::Ready(read.is_ok_and(|bytes| !bytes.is_empty())),
            (true, Poll::Pending) if self.connection.activity.closes_soon() => Poll::Ready(false),
            (true, Poll::Pending) => Poll::Pending,
        })
    }

    /// Ends the stream. Closing with a request's body unread would reset the connection and could
    /// lose the response that refused it, so for a moment what arrives is read and dropped.
    pub(crate) async fn close(mut self) {
        let close = async {
            self.tls.shutdown().await?;
            tokio::io::copy_buf(&mut self.tls, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER, close).await;
    }

    /// A peer that always has more to read or write must not keep the worker past its slice.
    fn poll_slice(&self, cx: &Context<'_>) -> Poll<()> {
        if self.connection.quota.lane.is_slice_over() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// A short write costs less than putting it off would.
    fn poll_slice_for(&self, bytes: usize, cx: &Context<'_>) -> Poll<()> {
        const SHORT_BYTES: usize = 8 * 1024;
        if bytes <= SHORT_BYTES { Poll::Ready(()) } else { self.poll_slice(cx) }
    }

    fn writer(&mut self) -> Pin<&mut TlsStream<ReadAhead>> {
        self.connection.activity.needs_flush.set(true);
        Pin::new(&mut self.tls)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A reset discards what the kernel still holds, and reaches a peer that has stopped
        // reading.
        if self.connection.session.why_cut().is_some() {
            let _ = self.tls.get_ref().0.socket().set_zero_linger();
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // The worker's next pass over its connections wakes a connection whose agent is no longer
        // paused.
        let is_deferred = self.connection.quota.is_paused() || self.poll_slice(cx).is_pending();
        self.connection.activity.is_read_deferred.set(is_deferred);
        if is_deferred {
            return Poll::Pending;
        }
        let before = buf.filled().len();
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.tls).poll_read(cx, buf))?;
        } else {
            let length = self.unread.len().min(buf.remaining());
            buf.put_slice(&self.unread.split_to(length));
        }
        let Self { http2_heads, connection, .. } = &mut *self;
        let has_begun = match http2_heads {
            Some(heads) => {
                if heads.follow(&buf.filled()[before..]) {
                    connection.activity.head_ended();
                }
                heads.is_in_head()
            }
            None => !connection.activity.is_busy(),
        };
        if has_begun {
            connection.activity.head_begun();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_slice_for(buf.len(), cx));
        self.writer().poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_slice_for(bufs.iter().map(|it| it.len()).sum(), cx));
        self.writer().poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper flushes after every poll, and most have written nothing.
        if self.connection.activity.needs_flush.get() {
            ready!(Pin::new(&mut self.tls).poll_flush(cx))?;
            self.connection.activity.needs_flush.set(false);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_shutdown(cx)
    }
}
