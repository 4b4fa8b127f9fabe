//! The COSE_Sign1 envelope (RFC 9052) that statements, heads and receipts share.

use coset::{
    Algorithm, ContentType, CoseSign1, CoseSign1Builder, HeaderBuilder, Label,
    TaggedCborSerializable, cbor::Value, iana,
};
use serde::de::DeserializeOwned;

use super::LogError;
use crate::key::{KeyError, Signer, VerifyingKey};

/// The longest envelope: what a C2SP entry bundle's 16-bit length can hold.
const MAX_BYTES: usize = 65_535;

pub(super) struct Envelope(CoseSign1);

impl Envelope {
    /// An unsigned envelope. Our own header parameters have text labels (LOG 11.3).
    pub(super) fn new(
        key: &VerifyingKey,
        content_type: &str,
        parameters: Vec<(&str, Value)>,
        payload: Vec<u8>,
    ) -> Self {
        Self::under(key.id().into_bytes(), content_type, parameters, payload)
    }

    pub(super) fn under(
        key_id: Vec<u8>,
        content_type: &str,
        mut parameters: Vec<(&str, Value)>,
        payload: Vec<u8>,
    ) -> Self {
        parameters.sort_by_key(|(label, _)| (label.len(), *label));
        let mut header = HeaderBuilder::new()
            .algorithm(iana::Algorithm::EdDSA)
            .content_type(content_type.into())
            .key_id(key_id);
        for (label, value) in parameters {
            header = header.text_value(label.into(), value);
        }
        Self(CoseSign1Builder::new().protected(header.build()).payload(payload).build())
    }

    pub(super) fn with_unprotected(mut self, label: &str, value: Value) -> Self {
        self.0.unprotected.rest.push((Label::Text(label.into()), value));
        self
    }

    pub(super) fn sign(self, key: &dyn Signer) -> Result<Vec<u8>, KeyError> {
        let signature = self.signature_by(key)?;
        Ok(self.with_signature(signature))
    }

    pub(super) fn signature_by(&self, key: &dyn Signer) -> Result<Vec<u8>, KeyError> {
        key.sign(&self.0.tbs_data(&[]))
    }

    pub(super) fn with_signature(mut self, signature: Vec<u8>) -> Vec<u8> {
        self.0.signature = signature;
        self.0.to_tagged_vec().expect("the envelope's labels are distinct")
    }

    /// Reads an envelope without checking its signature.
    pub(super) fn parse(bytes: &[u8], content_type: &str) -> Result<Self, LogError> {
        if bytes.len() > MAX_BYTES {
            return Err(LogError::malformed("longer than 65535 bytes"));
        }
        let envelope = CoseSign1::from_tagged_slice(bytes)
            .map_err(|_| LogError::malformed("not a tagged COSE_Sign1"))?;
        let header = &envelope.protected.header;
        // The type is what keeps one key's signature on a head from passing for a receipt.
        if !matches!(&header.content_type, Some(ContentType::Text(found)) if found == content_type)
        {
            return Err(LogError::malformed(format_args!(
                "its content type is not {content_type}"
            )));
        }
        if !header.crit.is_empty() {
            return Err(LogError::malformed("it has critical header parameters"));
        }
        Ok(Self(envelope))
    }

    pub(super) fn verify(&self, key: &VerifyingKey) -> Result<(), LogError> {
        let header = &self.0.protected.header;
        let is_keys = header.alg == Some(Algorithm::Assigned(iana::Algorithm::EdDSA))
            && header.key_id == key.id().as_bytes();
        match is_keys && key.signed(&self.0.tbs_data(&[]), &self.0.signature) {
            true => Ok(()),
            false => Err(LogError::BadSignature),
        }
    }

    pub(super) fn signs_the_same_as(&self, other: &Self) -> bool {
        self.0.tbs_data(&[]) == other.0.tbs_data(&[])
    }

    pub(super) fn protected<T: DeserializeOwned>(&self, label: &str) -> Result<T, LogError> {
        let value = find(&self.0.protected.header.rest, label);
        let value = value.ok_or_else(|| LogError::malformed(format_args!("it lacks {label}")))?;
        value
            .deserialized()
            .map_err(|_| LogError::malformed(format_args!("its {label} is invalid")))
    }

    pub(super) fn unprotected(&self, label: &str) -> Option<&Value> {
        find(&self.0.unprotected.rest, label)
    }

    pub(super) fn key_id(&self) -> &[u8] {
        &self.0.protected.header.key_id
    }

    pub(super) fn payload(&self) -> &[u8] {
        self.0.payload.as_deref().unwrap_or_default()
    }

    pub(super) fn signature(&self) -> &[u8] {
        &self.0.signature
    }
}

fn find<'a>(parameters: &'a [(Label, Value)], wanted: &str) -> Option<&'a Value> {
    parameters
        .iter()
        .find(|(label, _)| matches!(label, Label::Text(label) if label == wanted))
        .map(|(_, value)| value)
}
