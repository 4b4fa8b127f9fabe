//! Signing keys, behind an interface that a hardware module can also implement.

use std::{fmt, str::FromStr, sync::Arc};

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_ASN1_SIGNING, ED25519, EcdsaKeyPair, Ed25519KeyPair, UnparsedPublicKey,
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use rustls::{
    SignatureScheme,
    crypto::aws_lc_rs::sign::any_supported_type,
    pki_types::{PrivateKeyDer, PrivatePkcs1KeyDer, PrivatePkcs8KeyDer, PrivateSec1KeyDer},
    sign::SigningKey,
};

use crate::{Digest, InvalidValue, pem};

/// Something that signs with a private key it need not reveal.
///
/// Certificates, Genesis documents and the trust feed are signed only through this trait.
pub trait Signer: Send + Sync {
    /// The kind of signature that [`Signer::sign`] makes.
    fn algorithm(&self) -> Algorithm;

    /// The public key, as a DER SubjectPublicKeyInfo.
    fn public_key(&self) -> &[u8];

    /// Signs the whole of `message`. ECDSA signatures are DER-encoded. May block.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError>;
}

/// A signature algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// ECDSA on P-256 with SHA-256.
    P256,
    /// ECDSA on P-384 with SHA-384.
    P384,
    /// Ed25519.
    Ed25519,
    /// RSA of 2048 bits or more, PKCS #1 v1.5 with SHA-256.
    Rsa,
}

/// Why a key could not be read, made or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The text holds no private key.
    #[error(transparent)]
    Pem(#[from] pem::PemError),
    /// The key is under a passphrase.
    #[error("the private key is encrypted; decrypt it first with `openssl pkey`")]
    Encrypted,
    /// The key is malformed or of a kind we do not use.
    #[error("the private key is not a P-256, P-384, Ed25519 or RSA (2048 bits or more) key")]
    Unsupported,
    /// A key of another kind is needed here.
    #[error("this key must be {0:?}")]
    WrongAlgorithm(Algorithm),
    /// The library or device failed.
    #[error("the key could not be used: {0}")]
    Failed(String),
}

/// A private key held in memory.
pub struct PrivateKey {
    der: PrivateKeyDer<'static>,
    key: Arc<dyn SigningKey>,
    signer: Box<dyn rustls::sign::Signer>,
    algorithm: Algorithm,
    public_key: Vec<u8>,
}

impl PrivateKey {
    /// Makes a P-256 key, the default for certificates.
    pub fn generate_p256() -> Result<Self, KeyError> {
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).map_err(failed)?;
        Self::from_pkcs8(key.to_pkcs8v1().map_err(failed)?.as_ref())
    }

    /// Makes an Ed25519 key, the kind that signs documents.
    pub fn generate_ed25519() -> Result<Self, KeyError> {
        let key = Ed25519KeyPair::generate().map_err(failed)?;
        Self::from_pkcs8(key.to_pkcs8v1().map_err(failed)?.as_ref())
    }

    /// Reads the first PKCS #8, SEC 1 or PKCS #1 key in `text`.
    pub fn from_pem(text: &str) -> Result<Self, KeyError> {
        if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
            return Err(KeyError::Encrypted);
        }
        let block = pem::first(text, &["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"])?;
        let der = block.contents().to_vec();
        Self::from_der(match block.tag() {
            "EC PRIVATE KEY" => PrivateSec1KeyDer::from(der).into(),
            "RSA PRIVATE KEY" => PrivatePkcs1KeyDer::from(der).into(),
            _ => PrivatePkcs8KeyDer::from(der).into(),
        })
    }

    /// The key as PEM text, unencrypted.
    pub fn to_pem(&self) -> String {
        let label = match self.der {
            PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
            PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
            _ => "PRIVATE KEY",
        };
        pem::encode(label, self.der.secret_der())
    }

    /// The key in the form rustls signs handshakes with.
    pub fn for_tls(&self) -> Arc<dyn SigningKey> {
        self.key.clone()
    }

    fn from_pkcs8(der: &[u8]) -> Result<Self, KeyError> {
        Self::from_der(PrivatePkcs8KeyDer::from(der.to_vec()).into())
    }

    fn from_der(der: PrivateKeyDer<'static>) -> Result<Self, KeyError> {
        let key = any_supported_type(&der).map_err(|_| KeyError::Unsupported)?;
        let (algorithm, signer) = [
            (Algorithm::P256, SignatureScheme::ECDSA_NISTP256_SHA256),
            (Algorithm::P384, SignatureScheme::ECDSA_NISTP384_SHA384),
            (Algorithm::Ed25519, SignatureScheme::ED25519),
            (Algorithm::Rsa, SignatureScheme::RSA_PKCS1_SHA256),
        ]
        .into_iter()
        .find_map(|(algorithm, scheme)| Some((algorithm, key.choose_scheme(&[scheme])?)))
        .ok_or(KeyError::Unsupported)?;
        let public_key = key.public_key().ok_or(KeyError::Unsupported)?.to_vec();
        Ok(Self { der, key, signer, algorithm, public_key })
    }
}

impl Signer for PrivateKey {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn public_key(&self) -> &[u8] {
        &self.public_key
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        self.signer.sign(message).map_err(failed)
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey({:?})", self.algorithm)
    }
}

fn failed(error: impl fmt::Display) -> KeyError {
    KeyError::Failed(error.to_string())
}

/// Bytes from the system's secure random source.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to give randomness");
    bytes
}

/// An Ed25519 public key. Written as base64url; also read as PEM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VerifyingKey([u8; 32]);

impl VerifyingKey {
    /// What precedes the key in a SubjectPublicKeyInfo (RFC 8410).
    const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

    /// The public half of `signer`, which must be an Ed25519 key.
    pub fn of(signer: &dyn Signer) -> Result<Self, KeyError> {
        Self::from_spki(signer.public_key()).ok_or(KeyError::WrongAlgorithm(Algorithm::Ed25519))
    }

    /// Whether `signature` is this key's over `message`.
    #[must_use]
    pub fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0).verify(message, signature).is_ok()
    }

    /// The key's `kid`: `ed25519-` and the start of its hash, as the AGTP reference forms it.
    pub(crate) fn id(&self) -> String {
        format!("ed25519-{}", hex::encode(&Digest::of(&self.0).0[..8]))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// The key as a PEM `PUBLIC KEY`.
    pub fn to_pem(self) -> String {
        pem::encode("PUBLIC KEY", &[Self::SPKI_PREFIX, &self.0].concat())
    }

    fn from_spki(der: &[u8]) -> Option<Self> {
        Self::from_bytes(der.strip_prefix(Self::SPKI_PREFIX)?)
    }
}

impl FromStr for VerifyingKey {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let key = match URL_SAFE_NO_PAD.decode(text) {
            Ok(raw) => Self::from_bytes(&raw),
            Err(_) => pem::first(text, &["PUBLIC KEY"])
                .ok()
                .and_then(|block| Self::from_spki(block.contents())),
        };
        // The text is not quoted, in case a private key was given by mistake.
        key.ok_or_else(|| InvalidValue::new("public key", "…", "use Ed25519, as base64url or PEM"))
    }
}

impl fmt::Display for VerifyingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&URL_SAFE_NO_PAD.encode(self.0))
    }
}

serde_as_text!(VerifyingKey);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saved_key_signs_for_the_same_public_key() {
        let key = PrivateKey::generate_ed25519().unwrap();
        let public = VerifyingKey::of(&key).unwrap();
        let signature = PrivateKey::from_pem(&key.to_pem()).unwrap().sign(b"message").unwrap();
        assert!(public.signed(b"message", &signature));
        assert!(!public.signed(b"massage", &signature));
        assert_eq!(public.to_pem().parse(), Ok(public));
        assert_eq!(public.to_string().parse(), Ok(public));
    }

    #[test]
    fn an_encrypted_key_is_named_as_such() {
        let text = pem::encode("ENCRYPTED PRIVATE KEY", &[1]);
        assert!(matches!(PrivateKey::from_pem(&text), Err(KeyError::Encrypted)));
    }
}
