//! A socket that reads long messages in few system calls.
//!
//! rustls asks its socket for as little as 4 KiB at a time. A buffer of our own is used only while
//! more than that is arriving, so small requests are not copied again and idle sockets hold nothing.

use std::{
    io::{self, IoSlice},
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_util::io::poll_read_buf;

const BUFFER_BYTES: usize = 64 * 1024;

pub(crate) struct ReadAhead<S = TcpStream> {
    socket: S,
    unread: Bytes,
    /// Whether the last read from the socket filled all the room that it had.
    expects_more: bool,
}

impl<S> ReadAhead<S> {
    pub(crate) fn new(socket: S) -> Self {
        Self { socket, unread: Bytes::new(), expects_more: false }
    }

    pub(crate) fn socket(&self) -> &S {
        &self.socket
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadAhead<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { socket, unread, expects_more } = self.get_mut();
        if unread.is_empty() {
            if !mem::take(expects_more) {
                ready!(Pin::new(socket).poll_read(cx, buf))?;
                *expects_more = buf.remaining() == 0;
                return Poll::Ready(Ok(()));
            }
            let mut buffer = BytesMut::with_capacity(BUFFER_BYTES);
            *expects_more =
                ready!(poll_read_buf(Pin::new(socket), cx, &mut buffer))? == BUFFER_BYTES;
            *unread = buffer.freeze();
        }
        let length = unread.len().min(buf.remaining());
        buf.put_slice(&unread[..length]);
        unread.advance(length);
        if unread.is_empty() {
            *unread = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadAhead<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn a_long_message_arrives_whole_in_few_reads_of_the_socket() {
        let sent: Vec<_> = (0..200_000u32).map(|it| (it % 251) as u8).collect();
        let (mut reader, mut received) = (ReadAhead::new(&sent[..]), Vec::<u8>::new());
        let (mut piece, mut left_in_socket) = ([0; 4096], Vec::new());
        while let length @ 1.. = reader.read(&mut piece).await.unwrap() {
            received.extend(&piece[..length]);
            left_in_socket.push(reader.socket().len());
        }
        left_in_socket.dedup();
        assert_eq!(received, sent);
        assert_eq!(left_in_socket, [195_904, 130_368, 64_832, 0]);
    }
}
