//! AGTP messages over a byte stream.

use std::io;

use bytes::{Bytes, BytesMut};
use http::{Request, Response, request, response};
use scopegate_protocol::agtp::{self, Decoder, Head, Limits, WireError};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const READ_BYTES: usize = 4096;

/// Why no message could be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AgtpError {
    /// The peer broke the protocol or a limit.
    #[error(transparent)]
    Wire(#[from] WireError),
    /// The connection failed or was closed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The reader had no room for the body.
    #[error("there is no room for the message's body")]
    NoRoom,
}

/// One end of an AGTP connection, which reads messages whose head is `H`.
#[derive(Debug)]
pub struct Wire<S, H> {
    stream: S,
    buffer: BytesMut,
    decoder: Decoder<H>,
}

/// The end that answers requests.
pub type Server<S> = Wire<S, request::Parts>;
/// The end that makes them.
pub type Client<S> = Wire<S, response::Parts>;

impl<S: AsyncRead + AsyncWrite + Unpin, H: Head> Wire<S, H> {
    /// Speaks AGTP on `stream`.
    pub fn new(stream: S, limits: Limits) -> Self {
        Self { stream, buffer: BytesMut::new(), decoder: Decoder::new(limits) }
    }

    /// Reads the next message. Nothing is lost if this is cancelled.
    pub async fn read(&mut self) -> Result<H::Message, AgtpError> {
        self.read_if(|_| true).await
    }

    /// As [`Wire::read`], but waits for a body only while `has_room` agrees to its length.
    pub async fn read_if(
        &mut self,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<H::Message, AgtpError> {
        loop {
            if let Some(message) = self.decoder.decode(&mut self.buffer)? {
                // A large message's memory is not kept for the small ones after it.
                self.buffer = BytesMut::from(&self.buffer[..]);
                return Ok(message);
            }
            if !self.decoder.awaited_body().is_none_or(&mut has_room) {
                return Err(AgtpError::NoRoom);
            }
            self.fill().await?;
        }
    }

    /// Whether any bytes beyond the last message have been read.
    pub fn has_unread(&self) -> bool {
        !self.buffer.is_empty() || self.decoder.awaited_body().is_some()
    }

    /// Reads once more into the buffer. The end of the stream is an error.
    pub async fn fill(&mut self) -> Result<(), AgtpError> {
        self.buffer.reserve(READ_BYTES);
        match self.stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
            _ => Ok(()),
        }
    }

    /// The stream, for waiting on it.
    pub fn stream_mut(&mut self) -> &mut S {
        &mut self.stream
    }

    /// The stream itself.
    pub fn into_inner(self) -> S {
        self.stream
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), AgtpError> {
        self.stream.write_all(bytes).await?;
        Ok(self.stream.flush().await?)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Server<S> {
    /// Sends the response to the oldest unanswered request.
    pub async fn respond(&mut self, response: &Response<Bytes>) -> Result<(), AgtpError> {
        self.write(&agtp::encode_response(response)).await
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Client<S> {
    /// Sends a request, and reads its response.
    pub async fn call(&mut self, request: &Request<Bytes>) -> Result<Response<Bytes>, AgtpError> {
        self.send(request).await?;
        self.read().await
    }

    /// Sends a request, and leaves its response to be read.
    pub async fn send(&mut self, request: &Request<Bytes>) -> Result<(), AgtpError> {
        self.write(&agtp::encode_request(request)).await
    }
}
