//! Certificate signing requests (RFC 2986).

use x509_parser::{
    certification_request::X509CertificationRequest,
    extensions::ParsedExtension,
    oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA},
    prelude::FromDer,
};
use yasna::{DERWriterSet, Tag};

use super::{Purpose, build::write_oid};
use crate::{
    ans::AnsName,
    key::{KeyError, Signer},
    pem::{self, PemError},
};

/// A public key whose holder has proved possession of the private one.
///
/// The names that it asks for can be compared with what is to be issued, and are never copied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Csr {
    public_key: Vec<u8>,
    der: Vec<u8>,
    hosts: Vec<String>,
    ans_name: Option<AnsName>,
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
    const MAX_BYTES: usize = 16 * 1024;

    /// Writes a PEM request for `key`, with an empty subject.
    pub fn create(key: &dyn Signer) -> Result<String, KeyError> {
        Self::create_for(key, Purpose::Client)
    }

    /// As [`Csr::create`], asking for the alternative names of `purpose`.
    pub fn create_for(key: &dyn Signer, purpose: Purpose<'_>) -> Result<String, KeyError> {
        const EXTENSION_REQUEST: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x09\x0e";
        let write_attributes = |attributes: &mut DERWriterSet<'_>| {
            if let Some(names) = purpose.alternative_names() {
                attributes.next().write_sequence(|der| {
                    write_oid(der.next(), EXTENSION_REQUEST);
                    der.next().write_set(|values| {
                        values.next().write_sequence(|all| names.write(all.next()))
                    });
                });
            }
        };
        let content = yasna::construct_der(|der| {
            der.write_sequence(|der| {
                der.next().write_u8(0);
                der.next().write_sequence(|_subject| {});
                der.next().write_der(key.public_key());
                der.next()
                    .write_tagged_implicit(Tag::context(0), |der| der.write_set(write_attributes));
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
        let names = request.requested_extensions().into_iter().flatten().find_map(|extension| {
            match extension {
                ParsedExtension::SubjectAlternativeName(names) => Some(&names.general_names[..]),
                _ => None,
            }
        });
        let info = &request.certification_request_info;
        let names = names.unwrap_or_default();
        let common_names =
            info.subject.iter_common_name().filter_map(|name| name.as_str().ok()).map(String::from);
        Ok(Self {
            public_key: info.subject_pki.raw.to_vec(),
            hosts: if names.is_empty() {
                common_names.collect()
            } else {
                names.iter().filter_map(super::host).collect()
            },
            ans_name: super::ans_name(names),
            der: der.clone(),
        })
    }

    /// The request as it was signed, for another CA.
    pub fn der(&self) -> &[u8] {
        &self.der
    }

    /// The hosts that it asks for or, if it asks for none, its common name.
    pub fn hosts(&self) -> &[String] {
        &self.hosts
    }

    /// The ANS name that it asks for.
    pub fn ans_name(&self) -> Option<&AnsName> {
        self.ans_name.as_ref()
    }

    /// The requester's key, as a DER SubjectPublicKeyInfo.
    pub fn public_key(&self) -> &[u8] {
        &self.public_key
    }
}

fn der(text: &str) -> Result<Vec<u8>, PemError> {
    Ok(pem::first(text, &["CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST"])?.into_contents())
}
