//! From a TCP connection to a known caller: the TLS handshake, and admission after it.

mod admission;
mod failure;
mod proxy_protocol;
mod tls;

use std::{
    cell::RefCell,
    future::poll_fn,
    io,
    net::SocketAddr,
    pin::pin,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::Poll,
};

use rustls::{HandshakeKind, ServerConfig};
use scopegate_client::RotatingIdentity;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::Semaphore,
    time::{Instant, timeout, timeout_at},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use self::{
    failure::HandshakeError,
    tls::{FINDINGS, VerifierReport},
};
use super::Port;
use crate::{
    connection::{Admitted, LINGER},
    error::Error,
    limits::Usage,
    read_ahead::ReadAhead,
    request::Routing,
    sessions::Sessions,
    setup::LiveSetup,
    telemetry::{Event, Presented, Telemetry},
    trust::{Trust, TrustError},
};

/// Admits callers, on every worker.
pub(crate) struct Handshaker {
    /// By [`Port`].
    tls: [Arc<ServerConfig>; 2],
    trust: Arc<Trust>,
    sessions: Arc<Sessions>,
    usage: Arc<Usage>,
    telemetry: Arc<Telemetry>,
    /// How many certificates have been signed by our CA and missing from the log.
    unlogged: AtomicU64,
}

impl Handshaker {
    pub(crate) fn new(
        identity: Arc<RotatingIdentity>,
        setup: Arc<LiveSetup>,
        trust: Arc<Trust>,
        sessions: Arc<Sessions>,
        usage: Arc<Usage>,
        telemetry: Arc<Telemetry>,
    ) -> Result<Self, Error> {
        let tls = tls::server_configs(identity, trust.clone(), setup)?;
        Ok(Self { tls, trust, sessions, usage, telemetry, unlogged: AtomicU64::new(0) })
    }

    /// Completes the handshake and admits the caller, or logs why not. `turns` and `setup` are the
    /// worker's.
    pub(super) async fn accept(
        &self,
        mut tcp: TcpStream,
        mut peer: SocketAddr,
        port: Port,
        turns: &Semaphore,
        setup: impl Fn() -> Rc<Routing>,
    ) -> Option<(TlsStream<ReadAhead>, Admitted)> {
        let at_start = setup();
        let deadline = Instant::now() + at_start.limits.handshake_timeout.duration();
        let refuse = |peer, failure| self.report(peer, &failure, &VerifierReport::default());
        let address = peer.ip().to_canonical();
        if at_start.proxy_protocol_from.iter().any(|balancer| balancer.0.contains(&address)) {
            let header = timeout_at(deadline, proxy_protocol::read(&mut tcp)).await;
            match header.unwrap_or(Err(HandshakeError::Timeout)) {
                Ok(source) => peer = source.unwrap_or(peer),
                Err(failure) => {
                    refuse(peer, failure);
                    return None;
                }
            }
        }
        let limit = at_start.limits.handshakes_per_address;
        let Some(_pending) = self.usage.handshakes.count(peer.ip(), limit) else {
            refuse(peer, HandshakeError::TooManyHandshakes);
            return None;
        };
        drop(at_start);

        let handshake = FINDINGS.scope(RefCell::default(), async {
            let accept = TlsAcceptor::from(self.tls[port as usize].clone())
                .accept(ReadAhead::new(tcp))
                .into_fallible();
            let accepted = timeout_at(deadline, limit_concurrency(turns, accept)).await;
            (accepted, FINDINGS.with(RefCell::take))
        });
        let (accepted, mut findings) = handshake.await;
        let (failure, tcp) = match accepted {
            Ok(Ok(mut stream)) => {
                let (_, tls) = stream.get_ref();
                match self.admit(tls, peer, port, &mut findings.certificate, setup).await {
                    Ok(admitted) => {
                        let is_resumed = tls.handshake_kind() == Some(HandshakeKind::Resumed);
                        let code = if is_resumed { "resumed" } else { "full" };
                        self.telemetry.metrics.handshakes.with_label_values(&[code]).inc();
                        return Some((stream, admitted));
                    }
                    Err(failure) => {
                        // After the handshake, close_notify is the only alert that rustls will
                        // send.
                        let _ = timeout(LINGER, stream.shutdown()).await;
                        (failure, Some(stream.into_inner().0))
                    }
                }
            }
            Ok(Err((error, tcp))) => {
                (findings.failure.take().unwrap_or_else(|| error.into()), Some(tcp))
            }
            Err(_) => (HandshakeError::Timeout, None),
        };
        self.report(peer, &failure, &findings);
        let _ = timeout(LINGER, linger(tcp?)).await;
        None
    }

    fn report(&self, peer: SocketAddr, failure: &HandshakeError, findings: &VerifierReport) {
        let (certificate, metrics) = (findings.certificate.as_ref(), &self.telemetry.metrics);
        metrics.handshakes.with_label_values(&[failure.code()]).inc();
        if let (HandshakeError::Untrusted(TrustError::NeverIssued), Some(certificate)) =
            (failure, certificate)
        {
            metrics.unlogged_certificates.inc();
            // Logged ever more rarely, so that the thief cannot flood the log.
            if (self.unlogged.fetch_add(1, Ordering::Relaxed) + 1).is_power_of_two() {
                tracing::error!(%peer, serial = %certificate.serial, subject = certificate.subject, "{failure}");
            }
        }
        self.telemetry.log_refusal(&Event::HandshakeFailed {
            peer,
            code: failure.code(),
            message: &failure.to_string(),
            certificate: certificate.map(|it| Presented {
                subject: &it.subject,
                issuer: &it.issuer,
                serial: it.serial,
            }),
        });
    }
}

/// Polls `handshake` only while holding one of a few turns, and after the worker has looked at its
/// other sockets. However many handshakes are waiting, a request then waits behind only a few.
async fn limit_concurrency<T>(turns: &Semaphore, handshake: impl Future<Output = T>) -> T {
    let mut handshake = pin!(handshake);
    loop {
        let mut turn = Some(turns.acquire().await);
        tokio::task::yield_now().await;
        // The first poll is the handshake's. The second means that its socket has woken us.
        let step = poll_fn(|cx| match turn.take() {
            Some(_turn) => handshake.as_mut().poll(cx).map(Some),
            None => Poll::Ready(None),
        });
        if let Some(done) = step.await {
            return done;
        }
    }
}

/// A TLS 1.3 client sends its request without waiting to be accepted. Closing with that unread
/// would reset the connection, and the client would never see the alert that says what is wrong.
async fn linger(mut tcp: ReadAhead) -> io::Result<u64> {
    const MOST_BYTES: u64 = 256 * 1024;
    tcp.shutdown().await?;
    tokio::io::copy(&mut tcp.take(MOST_BYTES), &mut tokio::io::sink()).await
}
