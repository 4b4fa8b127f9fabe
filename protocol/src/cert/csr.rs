//! Certificate signing requests (RFC 2986).

use x509_parser::{
    certification_request::X509CertificationRequest,
    oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA},
    prelude::FromDer,
};
use yasna::Tag;

use crate::{
    key::{KeyError, Signer},
    pem::{self, PemError},
};

/// A public key whose holder has proved possession of the private one.
///
/// Nothing else in a request is kept, so nothing else in it can reach a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Csr {
    public_key: Vec<u8>,
}

/// Why a certificate request was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CsrError {
    /// The text holds no request.
    #[error(transparent)]
    Pem(#[from] PemError),
    /// Too long, or not PKCS #10.
    #[error("not a well-formed certificate request of at most {} bytes", Csr::MAX_BYTES)]
    Malformed,
    /// The signature is wrong, or the key or hash is one we refuse.
    #[error(
        "the certificate request's signature does not verify; sign it with its own P-256, P-384, \
         Ed25519 or RSA (2048 to 8192 bits) key, using SHA-256 or SHA-384"
    )]
    BadSignature,
}

impl Csr {
    /// The longest PEM request that is read.
    pub const MAX_BYTES: usize = 16 * 1024;

    /// Writes a PEM request for `key`, with an empty subject.
    pub fn create(key: &dyn Signer) -> Result<String, KeyError> {
        let content = yasna::construct_der(|der| {
            der.write_sequence(|der| {
                der.next().write_u8(0);
                der.next().write_sequence(|_subject| {});
                der.next().write_der(key.public_key());
                der.next()
                    .write_tagged_implicit(Tag::context(0), |der| der.write_set(|_attributes| {}));
            });
        });
        Ok(pem::encode("CERTIFICATE REQUEST", &super::build::signed(&content, key)?))
    }

    /// The request in `text` as a PEM block on its own, leaving behind any key saved beside it.
    pub fn extract(text: &str) -> Result<String, PemError> {
        Ok(pem::encode("CERTIFICATE REQUEST", &der(text)?))
    }

    /// Reads a PEM request and checks its signature.
    pub fn verify(text: &str) -> Result<Self, CsrError> {
        if text.len() > Self::MAX_BYTES {
            return Err(CsrError::Malformed);
        }
        let der = der(text)?;
        let Ok(([], request)) = X509CertificationRequest::from_der(&der) else {
            return Err(CsrError::Malformed);
        };
        // The parser's SHA-1 path is the only one that admits RSA keys under 2048 bits.
        let sha1 = [OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA];
        if sha1.contains(&request.signature_algorithm.algorithm) {
            return Err(CsrError::BadSignature);
        }
        request.verify_signature().map_err(|_| CsrError::BadSignature)?;
        Ok(Self { public_key: request.certification_request_info.subject_pki.raw.to_vec() })
    }

    /// The requester's key, as a DER SubjectPublicKeyInfo.
    pub fn public_key(&self) -> &[u8] {
        &self.public_key
    }
}

fn der(text: &str) -> Result<Vec<u8>, PemError> {
    Ok(pem::first(text, &["CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST"])?.into_contents())
}
