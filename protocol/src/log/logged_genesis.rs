//! Putting a signed Genesis together from its log.
//!
//! The log holds all of the document but two signatures, so a registry need store only those. They
//! cover exactly the bytes that this module writes, which therefore can never change.

use serde_json::{Map, Value};

use super::{Event, LogError, Receipt, Statement, TreeHead, cose::Envelope, head};
use crate::{
    Blob, Digest, canonical,
    key::{KeyError, Signer},
};

/// A Genesis with its receipt, neither yet signed.
pub struct LoggedGenesis {
    members: Map<String, Value>,
    receipt: Envelope,
}

/// What a signed Genesis has that its log does not.
pub struct GenesisSignatures {
    /// The log key's, on the embedded receipt.
    pub receipt: Vec<u8>,
    /// The governance key's, on the document.
    pub document: Vec<u8>,
}

impl LoggedGenesis {
    /// The Genesis that `statement` records, whose audit path to the signed `head` is `path`. Its
    /// receipt is under the same key as that head.
    pub fn new(statement: &[u8], path: Vec<Digest>, head: &[u8]) -> Result<Self, LogError> {
        let Statement { event: Event::GenesisIssued(hashed), position, .. } =
            Statement::read(statement).map_err(LogError::malformed)?
        else {
            return Err(LogError::Mismatch("the statement does not record a Genesis"));
        };
        let key_id = Envelope::parse(head, head::CONTENT_TYPE)?.key_id().to_vec();
        let size = TreeHead::read_unverified(head)?.tree_size;
        Ok(Self {
            members: serde_json::from_slice(&hashed).map_err(LogError::malformed)?,
            receipt: Receipt::envelope(key_id, statement, position, path, (head, size)),
        })
    }

    /// Signs the receipt, and then the document that embeds it (LOG 6).
    pub fn sign(
        self,
        log_key: &dyn Signer,
        governance_key: &dyn Signer,
    ) -> Result<GenesisSignatures, KeyError> {
        let receipt = self.receipt.signature_by(log_key)?;
        let unsigned = canonical::without(&self.with_receipt(&receipt), &[]);
        Ok(GenesisSignatures { receipt, document: governance_key.sign(unsigned.as_bytes())? })
    }

    /// The signed document.
    pub fn into_document(self, signatures: GenesisSignatures) -> String {
        let mut members = self.with_receipt(&signatures.receipt);
        members.insert("signature".into(), Blob(signatures.document).to_string().into());
        canonical::without(&members, &[])
    }

    fn with_receipt(mut self, signature: &[u8]) -> Map<String, Value> {
        let receipt = Blob(self.receipt.with_signature(signature.to_vec()));
        self.members.insert("log_inclusion_proof".into(), receipt.to_string().into());
        self.members
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        AgentId, Timestamp, genesis,
        key::PrivateKey,
        log::{SignedHead, merkle::Root},
        pem,
    };

    /// The Ed25519 key whose seed is `byte` repeated, after the PKCS#8 header of RFC 8410.
    fn fixed_key(byte: u8) -> PrivateKey {
        let header = hex::decode("302e020100300506032b657004220420").unwrap();
        PrivateKey::from_pem(&pem::encode("PRIVATE KEY", &[header, vec![byte; 32]].concat()))
            .unwrap()
    }

    #[test]
    fn stored_signatures_always_give_the_same_document() {
        let (log_key, governance_key) = (fixed_key(1), fixed_key(2));
        let (hashed, now) = (r#"{"name":"payer","owner_id":"株"}"#, Timestamp::from_seconds(1));
        let statement = Statement {
            subject: AgentId(Digest::of(hashed.as_bytes())),
            issuer: "https://localhost".into(),
            issued_at: now,
            position: 300,
            event: Event::GenesisIssued(hashed.into()),
        };
        let statement = statement.sign(&governance_key).unwrap();
        let root = Root { size: 70_000, hash: Digest::of(b"root") };
        let head = SignedHead::sign(root, now, &log_key).unwrap();
        let path = vec![Digest::of(b"left"), Digest::of(b"right")];

        let logged = || LoggedGenesis::new(&statement, path.clone(), head.bytes()).unwrap();
        let document = logged().into_document(logged().sign(&log_key, &governance_key).unwrap());
        let receipt = Blob(Receipt::issue(&statement, 300, path, &head, &log_key).unwrap());
        assert_eq!(
            document,
            genesis::finalise(hashed.as_bytes(), &receipt, &governance_key).unwrap()
        );
        // A new value here would mean that stored signatures no longer verify.
        assert_eq!(
            Digest::of(document.as_bytes()).to_string(),
            "3a8882809690c3e2bedab1be85c314eb01f9c2d30e9d7cb9d9cfd3f51b8ccfab"
        );
    }
}
