//! The ES256 COSE_Sign1 envelope of ANS's receipts, status tokens and Trust Cards.

use coset::{
    Algorithm as CoseAlgorithm, CborSerializable, CoseSign1, CoseSign1Builder, HeaderBuilder,
    TaggedCborSerializable, iana,
};

use super::Unproven;
use crate::{
    jws,
    key::{Algorithm, KeyError, Signer},
};

const MAX_BYTES: usize = 1 << 20;

pub(super) fn sign(
    protected: HeaderBuilder,
    unprotected: HeaderBuilder,
    payload: Vec<u8>,
    key: &dyn Signer,
) -> Result<Vec<u8>, KeyError> {
    if key.algorithm() != Algorithm::P256 {
        return Err(KeyError::WrongAlgorithm(Algorithm::P256));
    }
    let envelope = CoseSign1Builder::new()
        .protected(protected.algorithm(iana::Algorithm::ES256).build())
        .unprotected(unprotected.build())
        .payload(payload);
    Ok(envelope
        .try_create_signature(&[], |message| jws::sign_raw(key, message))?
        .build()
        .to_tagged_vec()
        .expect("the labels are distinct"))
}

pub(super) fn parse(bytes: &[u8]) -> Result<CoseSign1, Unproven> {
    Unproven::unless(bytes.len() <= MAX_BYTES, "it is longer than 1 MiB")?;
    let envelope = CoseSign1::from_tagged_slice(bytes)
        .or_else(|_| CoseSign1::from_slice(bytes))
        .map_err(|_| Unproven::because("it is not a COSE_Sign1"))?;
    let header = &envelope.protected.header;
    Unproven::unless(
        header.alg == Some(CoseAlgorithm::Assigned(iana::Algorithm::ES256))
            && header.crit.is_empty(),
        "it is not plain ES256",
    )?;
    Ok(envelope)
}

/// The payload, if the key with this SubjectPublicKeyInfo signed it.
pub(super) fn verify<'a>(envelope: &'a CoseSign1, public_key: &[u8]) -> Result<&'a [u8], Unproven> {
    Unproven::unless(
        jws::verify_raw(Algorithm::P256, public_key, &envelope.tbs_data(&[]), &envelope.signature),
        "its signature does not verify",
    )?;
    envelope.payload.as_deref().ok_or_else(|| Unproven::because("it has no payload"))
}
