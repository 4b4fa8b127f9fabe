//! An agent's signature on a transaction (ANS ADR 012): a detached JWS over the whole payload's
//! canonical form, which carries the Identity Certificate's chain.

use base64::{Engine, engine::general_purpose::STANDARD};
use rustls::pki_types::CertificateDer;
use serde_json::Value;

use super::{AnsName, Unproven, fingerprint, signature_header};
use crate::{
    Digest, Timestamp,
    cert::{Certificate, ClientChainVerifier, Crl, Serial},
    json,
    jws::Jws,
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
    /// Whether a current CRL shows that the certificate is not revoked.
    pub is_revocation_checked: bool,
}

/// Signs `payload` with the key of the Identity Certificate that starts `chain`.
pub fn sign(
    payload: &Value,
    chain: &[CertificateDer<'_>],
    ra_id: &str,
    key: &dyn Signer,
    now: Timestamp,
) -> Result<String, KeyError> {
    let mut header = signature_header(
        &fingerprint(Digest::of(chain.first().map_or(&[], |leaf| leaf))),
        ra_id,
        now,
    );
    header["x5c"] = chain.iter().map(|der| STANDARD.encode(der)).collect();
    Jws::sign_detached(header, &json::canonical(payload), key)
}

/// Checks the signature, and that its certificate is under one of `roots` and valid at `at`. With
/// `crl`, the DER of its issuer's list, it must not be revoked either.
pub fn verify(
    payload: &Value,
    signature: &str,
    roots: &[CertificateDer<'_>],
    crl: Option<&[u8]>,
    at: Timestamp,
) -> Result<Consent, Unproven> {
    let jws: Jws = signature.parse().map_err(Unproven::because)?;
    let chain = jws.header["x5c"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|der| Some(CertificateDer::from(STANDARD.decode(der.as_str()?).ok()?)));
    let chain: Vec<_> = chain.collect::<Option<_>>().unwrap_or_default();
    let (der, intermediates) =
        chain.split_first().ok_or_else(|| Unproven::because("it carries no certificate"))?;
    let leaf = Certificate::parse(der).map_err(Unproven::because)?;
    let trusted = ClientChainVerifier::new(roots).map_err(Unproven::because)?;
    trusted.verify(&leaf, der, intermediates, at).map_err(Unproven::because)?;
    if let Some(crl) = crl {
        let issuers: Vec<_> = roots
            .iter()
            .chain(intermediates)
            .filter_map(|it| Certificate::parse(it).ok())
            .filter(|it| it.issued(der))
            .collect();
        let crl = Crl::verify(crl, &issuers)
            .map_err(|why| Unproven::because(format_args!("the CRL is refused: {why}")))?;
        Unproven::unless(!crl.revokes(leaf.serial), "its certificate is revoked")?;
        Unproven::unless(at <= crl.next_update, "the CRL is out of date")?;
    }
    Unproven::unless(
        jws.is_over(&json::canonical(payload), &leaf.public_key),
        "it is not a signature of this payload",
    )?;
    Ok(Consent {
        ans_name: leaf
            .ans_name
            .ok_or_else(|| Unproven::because("its certificate has no ANS name"))?,
        serial: leaf.serial,
        is_revocation_checked: crl.is_some(),
        signed_at: Timestamp::from_seconds(
            jws.header["timestamp"]
                .as_u64()
                .ok_or_else(|| Unproven::because("it has no timestamp"))?,
        ),
    })
}
