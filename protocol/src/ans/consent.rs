//! An agent's signature on a transaction (ANS ADR 012): a detached JWS over the whole payload's
//! canonical form, which carries the Identity Certificate's chain.

use rustls::pki_types::CertificateDer;
use serde_json::Value;

use super::{AnsName, Unproven, fingerprint, signature_header};
use crate::{
    Digest, Timestamp,
    cert::{Certificate, Serial},
    json,
    jws::{self, Jws},
    key::{KeyError, Signer},
};

/// Who signed.
#[derive(Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Consent {
    /// The name in its certificate.
    pub ans_name: AnsName,
    /// That certificate's serial number, by which its revocation can be looked up.
    pub serial: Serial,
    /// When, by its own account.
    pub signed_at: Timestamp,
    /// That certificate's hash, which a status token lists for as long as it counts.
    pub certificate: Digest,
    /// Its badge, by its own account.
    pub badge_url: Option<String>,
}

/// Signs `payload` with the key of the Identity Certificate that starts `chain`.
pub fn sign(
    payload: &Value,
    chain: &[CertificateDer<'_>],
    badge_url: &str,
    key: &dyn Signer,
    now: Timestamp,
) -> Result<String, KeyError> {
    let leaf = chain.first().map_or(&[][..], |leaf| leaf);
    let issuer = Certificate::parse(leaf).map(|it| it.issuer).unwrap_or_default();
    let mut header = signature_header(&fingerprint(Digest::of(leaf)), &issuer, now);
    header["x5c"] = jws::x5c(chain);
    header["badge"] = badge_url.into();
    Jws::sign_detached(header, &json::canonical(payload), key)
}

/// Checks the signature, and that its certificate is under one of `roots` and valid at `at`. Only
/// the log can say whether that certificate still counts.
pub fn verify(
    payload: &Value,
    signature: &str,
    roots: &[CertificateDer<'_>],
    at: Timestamp,
) -> Result<Consent, Unproven> {
    let jws: Jws = signature.parse().map_err(Unproven::because)?;
    let leaf =
        jws.certified_signer(&json::canonical(payload), roots, at).map_err(Unproven::because)?;
    Ok(Consent {
        ans_name: leaf
            .ans_name
            .ok_or_else(|| Unproven::because("its certificate has no ANS name"))?,
        serial: leaf.serial,
        certificate: leaf.fingerprint,
        badge_url: jws.header["badge"].as_str().map(String::from),
        signed_at: Timestamp::from_seconds(
            jws.header["timestamp"]
                .as_u64()
                .ok_or_else(|| Unproven::because("it has no timestamp"))?,
        ),
    })
}
