//! One admitted caller's connection, whatever protocol it speaks.

use std::{
    cell::Cell,
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
    time::Duration,
};

use scopegate_policies::{Caller, Conditions};
use scopegate_protocol::{Status, Timestamp};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::Instant,
};
use tokio_rustls::server::TlsStream;

use crate::{
    decision_log::Event,
    handshake::Admitted,
    headers::IdentityHeaders,
    listener::Slot,
    sessions::{Cut, Registration},
    worker::Worker,
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(300);
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// The socket and every request hold this, so the session stays registered until all are gone.
pub(crate) struct Connection {
    pub(crate) worker: Rc<Worker>,
    pub(crate) peer: SocketAddr,
    pub(crate) caller: Caller,
    pub(crate) identity: IdentityHeaders,
    /// Whether it carries several requests at once, as HTTP/2 does.
    pub(crate) is_multiplexed: bool,
    status: Option<Status>,
    not_after: Timestamp,
    in_flight: Cell<u32>,
    /// When the last request ended, if a tick has noticed that there is none.
    idle_since: Cell<Option<Instant>>,
    head: Cell<Head>,
    closes_soon: Cell<bool>,
    place: usize,
    _slot: Slot,
    pub(crate) session: Registration,
}

/// How far the next request's head has come.
#[derive(Clone, Copy)]
enum Head {
    Awaited,
    Begun,
    NoticedAt(Instant),
}

impl Connection {
    pub(crate) fn open(
        worker: Rc<Worker>,
        stream: TlsStream<TcpStream>,
        admitted: Admitted,
        peer: SocketAddr,
        slot: Slot,
    ) -> (Rc<Self>, Stream) {
        let Admitted { caller, status, not_after, session } = admitted;
        let connection = worker.connections.add(|place| Self {
            worker: worker.clone(),
            peer,
            identity: IdentityHeaders::new(&caller, peer),
            caller,
            is_multiplexed: stream.get_ref().1.alpn_protocol() == Some(b"h2"),
            status,
            not_after,
            in_flight: Cell::new(0),
            idle_since: Cell::new(None),
            head: Cell::new(Head::Awaited),
            closes_soon: Cell::new(false),
            place,
            _slot: slot,
            session,
        });
        (connection.clone(), Stream { tls: stream, connection })
    }

    /// Runs `serve`, and drops it, socket and all, the moment the session is cut.
    pub(crate) async fn until_cut(&self, serve: impl Future<Output = ()>) {
        tokio::select! {
            biased;
            _ = self.session.until_cut() => {}
            () = serve => {}
        }
    }

    /// What the decision needs to know, or why no request may start.
    pub(crate) fn conditions(&self, now: Timestamp) -> Result<Conditions, Cut> {
        if now > self.not_after {
            self.session.cut(Cut::CertificateExpired);
        }
        if let Some(why) = self.session.why_cut() {
            return Err(why);
        }
        let shared = &self.worker.shared;
        let max_staleness = shared.config.max_staleness.duration();
        Ok(match self.status {
            Some(status) => Conditions { status, trust_age: shared.trust.age(now), max_staleness },
            None => Conditions { status: Status::Revoked, trust_age: Duration::MAX, max_staleness },
        })
    }

    /// Whether every request on this connection is refused, whatever happens later.
    pub(crate) fn is_barred(&self) -> bool {
        self.status != Some(Status::Active)
    }

    /// Asks the protocol to close the connection once its responses are sent.
    pub(crate) fn close_soon(&self) {
        self.closes_soon.set(true);
        self.session.wake();
    }

    pub(crate) fn closes_soon(&self) -> bool {
        self.closes_soon.get()
    }

    pub(crate) fn head_received(&self) {
        self.head.set(Head::Awaited);
        self.idle_since.set(None);
    }

    pub(crate) fn request_started(&self) {
        self.in_flight.update(|count| count + 1);
    }

    pub(crate) fn request_ended(&self) {
        self.in_flight.update(|count| count - 1);
    }

    pub(crate) fn check_deadlines(&self, now: Instant, time: Timestamp) {
        if time > self.not_after {
            return self.session.cut(Cut::CertificateExpired);
        }
        if self.in_flight.get() > 0 {
            return;
        }
        match self.head.get() {
            Head::Begun => self.head.set(Head::NoticedAt(now)),
            Head::NoticedAt(begun) if now - begun > HEAD_TIMEOUT => self.session.cut(Cut::Timeout),
            _ => {}
        }
        match self.idle_since.get().map(|since| now - since) {
            None => self.idle_since.set(Some(now)),
            // The peer is not reading, or it would have seen the polite close by now.
            Some(idle) if idle > IDLE_TIMEOUT + HEAD_TIMEOUT => self.session.cut(Cut::Timeout),
            Some(idle) if idle > IDLE_TIMEOUT => self.close_soon(),
            Some(_) => {}
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.worker.connections.remove(self.place);
        if let Some(code) = self.session.why_cut().map(Cut::code) {
            let shared = &self.worker.shared;
            shared.metrics.sessions_ended.with_label_values(&[code]).inc();
            let (agent_id, serial) = (self.session.agent_id, self.session.serial);
            shared.log.write(&Event::SessionEnded { peer: self.peer, agent_id, serial, code });
        }
    }
}

/// The connection's bytes, in the clear.
pub(crate) struct Stream {
    // Dropped first, so the socket is closed before the session can leave the registry.
    tls: TlsStream<TcpStream>,
    connection: Rc<Connection>,
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A reset discards what the kernel still holds, and reaches a peer that has stopped reading.
        if self.connection.session.why_cut().is_some() {
            let _ = self.tls.get_ref().0.set_zero_linger();
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.tls).poll_read(cx, buf);
        let Connection { head, in_flight, is_multiplexed, .. } = &*self.connection;
        // HTTP/2 also sends pings and settings, so its bytes do not show that a request has begun.
        if read.is_ready()
            && !is_multiplexed
            && in_flight.get() == 0
            && matches!(head.get(), Head::Awaited)
        {
            head.set(Head::Begun);
        }
        read
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tls).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tls).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_shutdown(cx)
    }
}
