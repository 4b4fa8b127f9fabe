//! From a TCP connection to a known caller: the TLS handshake, and admission after it.

use std::{cell::RefCell, io, net::SocketAddr, sync::Arc, time::Duration};

use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, HandshakeKind, PeerIncompatible,
    ServerConfig, SignatureScheme,
    client::danger::HandshakeSignatureValid,
    crypto::{aws_lc_rs::Ticketer, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use scopegate_client::{RotatingIdentity, tls};
use scopegate_policies::Caller;
use scopegate_protocol::{
    AgentId, Digest, Status, Timestamp,
    cert::{Certificate, ChainError, ClientChainVerifier},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::{
    Error,
    decision_log::{Event, Presented},
    server::Shared,
    sessions::Registration,
    trust::{Trust, Verdict},
};

const TIMEOUT: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 256 * 1024;

/// A caller whose certificate has passed every check that is made once.
pub(crate) struct Admitted {
    pub(crate) caller: Caller,
    /// `None` if the trust state is too old to say. Such a caller is only ever told so.
    pub(crate) status: Option<Status>,
    pub(crate) not_after: Timestamp,
    pub(crate) session: Registration,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error("the certificate is revoked")]
    Revoked,
    #[error("our CA signed this certificate, but it is not in the log; the CA key may be stolen")]
    NeverIssued,
    #[error("too few of the required witnesses have cosigned this certificate's log entry")]
    Unwitnessed,
    #[error("this is a gateway's certificate, not an agent's")]
    NotAnAgent,
    #[error("the client does not hold the certificate's private key")]
    WrongKey,
    #[error("the client sent no certificate")]
    NoCertificate,
    #[error("the handshake took longer than {} s", TIMEOUT.as_secs())]
    Timeout,
    #[error(
        "the client refused the gateway's certificate ({0}); it needs ca.pem, and a host name that the certificate has"
    )]
    RefusedByClient(rustls::Error),
    #[error("{0}; the gateway speaks only TLS 1.3")]
    Protocol(rustls::Error),
    #[error("the client left during the handshake: {0}")]
    Left(io::Error),
}

impl Failure {
    fn code(&self) -> &'static str {
        match self {
            Self::Chain(error) => error.code(),
            Self::Revoked => "certificate-revoked",
            Self::NeverIssued => "certificate-not-logged",
            Self::Unwitnessed => "certificate-not-witnessed",
            Self::NotAnAgent => "not-an-agent",
            Self::WrongKey => "wrong-private-key",
            Self::NoCertificate => "no-certificate",
            Self::Timeout => "timeout",
            Self::RefusedByClient(_) => "refused-by-client",
            Self::Protocol(_) => "protocol-error",
            Self::Left(_) => "client-left",
        }
    }

    fn alert(&self) -> rustls::Error {
        match self {
            Self::Chain(error) => error.into(),
            Self::Revoked => CertificateError::Revoked.into(),
            Self::WrongKey => CertificateError::BadSignature.into(),
            _ => CertificateError::ApplicationVerificationFailure.into(),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.downcast::<rustls::Error>() {
            Ok(rustls::Error::NoCertificatesPresented) => Self::NoCertificate,
            Ok(error @ rustls::Error::AlertReceived(_)) => Self::RefusedByClient(error),
            Ok(error) => Self::Protocol(error),
            Err(error) => Self::Left(error),
        }
    }
}

/// What the verifier learned, which rustls has no way to hand back.
#[derive(Default)]
struct Findings {
    certificate: Option<Certificate>,
    failure: Option<Failure>,
}

tokio::task_local! {
    static FINDINGS: RefCell<Findings>;
}

pub(crate) fn server_config(
    root: &CertificateDer<'_>,
    identity: Arc<RotatingIdentity>,
    trust: Arc<Trust>,
) -> Result<ServerConfig, Error> {
    let chains = ClientChainVerifier::new(std::slice::from_ref(root)).map_err(Error::system)?;
    let verifier = Arc::new(Verifier { chains, trust });
    let mut config =
        tls::server_builder().with_client_cert_verifier(verifier).with_cert_resolver(identity);
    config.alpn_protocols = tls::HTTP_PROTOCOLS.map(Vec::from).into();
    config.ticketer = Ticketer::new().map_err(Error::system)?;
    config.send_tls13_tickets = 1;
    Ok(config)
}

/// Completes the handshake and admits the caller, or logs why not.
pub(crate) async fn accept(
    shared: &Shared,
    tcp: TcpStream,
    peer: SocketAddr,
) -> Option<(TlsStream<TcpStream>, Admitted)> {
    let handshake = FINDINGS.scope(RefCell::default(), async {
        let accept = TlsAcceptor::from(shared.tls.clone()).accept(tcp).into_fallible();
        (timeout(TIMEOUT, accept).await, FINDINGS.with(RefCell::take))
    });
    let (accepted, Findings { mut certificate, failure }) = handshake.await;
    let (failure, tcp) = match accepted {
        Ok(Ok(mut stream)) => match admit(shared, &stream, &mut certificate).await {
            Ok(admitted) => {
                let is_resumed =
                    stream.get_ref().1.handshake_kind() == Some(HandshakeKind::Resumed);
                shared
                    .metrics
                    .handshakes
                    .with_label_values(&[if is_resumed { "resumed" } else { "full" }])
                    .inc();
                return Some((stream, admitted));
            }
            Err(failure) => {
                // Once the handshake is over, close_notify is the only alert that rustls will send.
                let _ = timeout(LINGER, stream.shutdown()).await;
                (failure, Some(stream.into_inner().0))
            }
        },
        Ok(Err((error, tcp))) => (failure.unwrap_or_else(|| error.into()), Some(tcp)),
        Err(_) => (Failure::Timeout, None),
    };
    shared.metrics.handshakes.with_label_values(&[failure.code()]).inc();
    if let (Failure::NeverIssued, Some(certificate)) = (&failure, &certificate) {
        shared.metrics.unlogged_certificates.inc();
        // Ever more rarely, so that the thief cannot flood the log.
        if shared.metrics.unlogged_certificates.get().is_power_of_two() {
            tracing::error!(%peer, serial = %certificate.serial, subject = certificate.subject, "{failure}");
        }
    }
    shared.log.write(&Event::HandshakeFailed {
        peer,
        code: failure.code(),
        message: &failure.to_string(),
        certificate: (certificate.as_ref()).map(|it| Presented {
            subject: &it.subject,
            issuer: &it.issuer,
            serial: it.serial,
        }),
    });
    let _ = timeout(LINGER, linger(tcp?)).await;
    None
}

/// A TLS 1.3 client sends its request without waiting to be accepted. Closing with that unread
/// would reset the connection, and the client would never see the alert that says what is wrong.
async fn linger(mut tcp: TcpStream) -> io::Result<u64> {
    tcp.shutdown().await?;
    tokio::io::copy(&mut tcp.take(LINGER_BYTES), &mut tokio::io::sink()).await
}

/// A resumed handshake skips the verifier, so expiry and revocation are checked here for all.
async fn admit(
    shared: &Shared,
    stream: &TlsStream<TcpStream>,
    verified: &mut Option<Certificate>,
) -> Result<Admitted, Failure> {
    let certificate = match (verified, stream.get_ref().1.peer_certificates()) {
        (Some(certificate), _) => certificate,
        (empty, Some([leaf, ..])) => {
            empty.insert(Certificate::parse(leaf).map_err(ChainError::from)?)
        }
        (None, _) => return Err(Failure::NoCertificate),
    };
    let (not_after, now) = (certificate.not_after, Timestamp::now());
    if now > not_after {
        return Err(ChainError::Expired { not_after, now }.into());
    }

    let Some((agent_id, _)) = standing(shared.trust.settled_verdict(certificate).await)? else {
        // Nothing the certificate says about its agent is believed, nor will be on this session.
        let nobody = AgentId(Digest::default());
        let session = shared.sessions.register(nobody, certificate.serial);
        return Ok(Admitted {
            caller: Caller::transport_only(nobody),
            status: None,
            not_after,
            session,
        });
    };
    // Read again once registered: a change either shows here, or finds the session and cuts it.
    let session = shared.sessions.register(agent_id, certificate.serial);
    let status = standing(shared.trust.verdict(certificate))?.map(|(_, status)| status);
    let caller =
        certificate.claims.take().map_or_else(|| Caller::transport_only(agent_id), Caller::from);
    Ok(Admitted { caller, status, not_after, session })
}

fn standing(verdict: Verdict) -> Result<Option<(AgentId, Status)>, Failure> {
    match verdict {
        Verdict::Good { agent_id, status } => Ok(Some((agent_id, status))),
        Verdict::Unknown => Ok(None),
        Verdict::Unwitnessed => Err(Failure::Unwitnessed),
        Verdict::Revoked => Err(Failure::Revoked),
        Verdict::NeverIssued => Err(Failure::NeverIssued),
    }
}

struct Verifier {
    chains: ClientChainVerifier,
    trust: Arc<Trust>,
}

impl Verifier {
    /// Runs one check, keeping its failure for the log and giving rustls the alert.
    fn check(
        check: impl FnOnce(&mut Option<Certificate>) -> Result<(), Failure>,
    ) -> Result<(), rustls::Error> {
        let recorded = FINDINGS.try_with(|findings| {
            let Findings { certificate, failure } = &mut *findings.borrow_mut();
            check(certificate).map_err(|found| failure.insert(found).alert())
        });
        recorded.map_err(|error| rustls::Error::General(error.to_string()))?
    }
}

impl ClientCertVerifier for Verifier {
    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Self::check(|slot| {
            let certificate = slot.insert(Certificate::parse(leaf).map_err(ChainError::from)?);
            self.chains.verify(certificate, leaf, intermediates, Timestamp::now())?;
            if certificate.claims.is_none() && !certificate.hosts.is_empty() {
                return Err(Failure::NotAnAgent);
            }
            match self.trust.verdict(certificate) {
                // Cosignatures may be on their way, which only admission can wait for.
                Verdict::Unwitnessed => Ok(()),
                verdict => standing(verdict).map(drop),
            }
        })?;
        Ok(ClientCertVerified::assertion())
    }

    /// rustls's usual check parses the certificate with webpki, which refuses our extensions.
    fn verify_tls13_signature(
        &self,
        message: &[u8],
        _: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Self::check(|verified| {
            let key = verified.as_ref().ok_or(Failure::NoCertificate)?.public_key.as_slice().into();
            let algorithms = &tls::provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
                .map(drop)
                .map_err(|_| Failure::WrongKey)
        })?;
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(PeerIncompatible::Tls12NotOfferedOrEnabled.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        tls::provider().signature_verification_algorithms.supported_schemes()
    }

    /// With no hint, a client offers its certificate whoever issued it, and learns why it fails.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }
}

impl std::fmt::Debug for Verifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Verifier").finish_non_exhaustive()
    }
}
