//! Signed certificate timestamps (RFC 6962 section 3.2), as `agtp-ctl-sct` carries them.
//!
//! One is signed over a `precert_entry`: the hash of the issuer's key, and the certificate's
//! to-be-signed part without the extension. Nothing is trusted because of one (CERT 3.1.2).

use crate::{
    Digest, Timestamp,
    key::{Algorithm, KeyError, Signer},
};

const VERSION_1: u8 = 0;
const CERTIFICATE_TIMESTAMP: u8 = 0;
const PRECERT_ENTRY: [u8; 2] = [0, 1];
const NO_EXTENSIONS: [u8; 2] = [0, 0];
const SHA256_WITH_ECDSA: [u8; 2] = [4, 3];

/// What precedes the coordinates in a P-256 SubjectPublicKeyInfo (RFC 5480).
const SPKI_PREFIX: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00\x04";

/// The P-256 public key that timestamps are signed with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SctKey([u8; 64]);

impl SctKey {
    /// The public half of `signer`, which must be a P-256 key.
    pub fn of(signer: &dyn Signer) -> Result<Self, KeyError> {
        let coordinates = signer.public_key().strip_prefix(SPKI_PREFIX);
        coordinates
            .and_then(Self::from_coordinates)
            .ok_or(KeyError::WrongAlgorithm(Algorithm::P256))
    }

    pub(super) fn from_coordinates(coordinates: &[u8]) -> Option<Self> {
        coordinates.try_into().ok().map(Self)
    }

    pub(super) fn coordinates(&self) -> [&[u8]; 2] {
        [&self.0[..32], &self.0[32..]]
    }

    pub(super) fn log_id(&self) -> Digest {
        Digest::of_parts(&[SPKI_PREFIX, &self.0])
    }
}

/// Signs a timestamp for a certificate that the holder of `issuer_public_key` is about to sign.
pub fn sign(
    to_be_signed: &[u8],
    issuer_public_key: &[u8],
    now: Timestamp,
    key: &dyn Signer,
) -> Result<Vec<u8>, KeyError> {
    let timestamp = now.millis().to_be_bytes();
    let length = (to_be_signed.len() as u32).to_be_bytes();
    let issuer = Digest::of(issuer_public_key).0;
    let signed: [&[u8]; _] = [
        &[VERSION_1, CERTIFICATE_TIMESTAMP],
        &timestamp,
        &PRECERT_ENTRY,
        &issuer,
        &length[1..],
        to_be_signed,
        &NO_EXTENSIONS,
    ];
    let signature = key.sign(&signed.concat())?;
    let log_id = SctKey::of(key)?.log_id().0;
    let length = (signature.len() as u16).to_be_bytes();
    Ok([
        &[VERSION_1][..],
        &log_id,
        &timestamp,
        &NO_EXTENSIONS,
        &SHA256_WITH_ECDSA,
        &length,
        &signature,
    ]
    .concat())
}
