//! Receipts: the log's signed word, with proof, that a statement is in it (LOG 6).

use serde::{Deserialize, Serialize};

use super::{Event, LogError, SignedHead, Statement, cbor, cose::Envelope, merkle::leaf_hash};
use crate::{
    Blob, Digest,
    genesis::Genesis,
    key::{KeyError, Signer, VerifyingKey},
};

const STRUCTURE: &str = "RFC9162_SHA256";

/// With this, a Genesis and its embedded receipt are enough to rebuild the statement, whose bytes
/// an inclusion proof starts from and which a receipt may not contain.
const STATEMENT_SIGNATURE: &str = "scopegate-statement-signature";

/// A receipt whose signatures have been checked.
#[derive(Clone, Debug)]
pub struct Receipt {
    /// The head that the proof leads to.
    pub head: SignedHead,
    /// The statement's place in the log.
    pub position: u64,
    /// The SHA-256 of the statement.
    pub statement_hash: Digest,
    path: Vec<Digest>,
    statement_signature: Option<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Proof {
    tree_size: u64,
    leaf_index: u64,
    audit_path: Vec<Digest>,
}

impl Receipt {
    /// The media type of a receipt.
    pub const MEDIA_TYPE: &str = "application/scitt-receipt+cose";

    /// Signs a receipt for the `statement` at `position`, whose audit path to `head` is `path`.
    pub fn issue(
        statement: &[u8],
        position: u64,
        path: Vec<Digest>,
        head: &SignedHead,
        key: &dyn Signer,
    ) -> Result<Vec<u8>, KeyError> {
        let key_id = VerifyingKey::of(key)?.id().into_bytes();
        Self::envelope(key_id, statement, position, path, (head.bytes(), head.root().size))
            .sign(key)
    }

    /// Stored signatures cover these bytes (see `logged_genesis.rs`), so the layout is fixed.
    pub(super) fn envelope(
        key_id: Vec<u8>,
        statement: &[u8],
        position: u64,
        path: Vec<Digest>,
        (head, tree_size): (&[u8], u64),
    ) -> Envelope {
        let parameters = vec![
            ("verifiable-data-structure", STRUCTURE.into()),
            ("agtp-statement-position", position.into()),
            ("agtp-statement-hash", cbor::value(&Digest::of(statement))),
            ("agtp-signed-tree-head", head.into()),
        ];
        let proof = Proof { tree_size, leaf_index: position, audit_path: path };
        let envelope = Envelope::under(
            key_id,
            Self::MEDIA_TYPE,
            parameters,
            cbor::encode(cbor::value(&proof)),
        );
        match Statement::signature_of(statement) {
            Ok(signature) => envelope.with_unprotected(STATEMENT_SIGNATURE, signature.into()),
            Err(_) => envelope,
        }
    }

    /// Reads a receipt, and the head inside it, that `key` signed.
    pub fn verify(bytes: &[u8], key: &VerifyingKey) -> Result<Self, LogError> {
        let envelope = Envelope::parse(bytes, Self::MEDIA_TYPE)?;
        envelope.verify(key)?;
        let head = SignedHead::verify(&envelope.protected::<Blob>("agtp-signed-tree-head")?, key)?;
        let position: u64 = envelope.protected("agtp-statement-position")?;
        let proof: Proof = cbor::decode(envelope.payload())?;
        if envelope.protected::<String>("verifiable-data-structure")? != STRUCTURE {
            return Err(LogError::malformed("its tree is not RFC9162_SHA256"));
        }
        if (proof.leaf_index, proof.tree_size) != (position, head.root().size) {
            return Err(LogError::malformed("its header and its proof disagree"));
        }
        Ok(Self {
            head,
            position,
            statement_hash: envelope.protected("agtp-statement-hash")?,
            path: proof.audit_path,
            statement_signature: envelope
                .unprotected(STATEMENT_SIGNATURE)
                .and_then(|value| value.as_bytes())
                .cloned(),
        })
    }

    /// Checks that the receipt proves the inclusion of `statement`.
    pub fn check(&self, statement: &[u8]) -> Result<(), LogError> {
        if Digest::of(statement) != self.statement_hash {
            return Err(LogError::Mismatch("the receipt is for another statement"));
        }
        self.head.root().check_inclusion(self.position, &leaf_hash(statement), &self.path)
    }

    /// Checks, with nothing from the log, that the receipt proves the registration of `genesis`
    /// by the holder of `issuer`. Returns the statement that registered it.
    pub fn check_genesis(
        &self,
        genesis: &Genesis,
        issuer: &VerifyingKey,
    ) -> Result<Vec<u8>, LogError> {
        let incomplete = || {
            LogError::malformed("the statement cannot be rebuilt from the Genesis and its receipt")
        };
        let statement = Statement {
            subject: genesis.agent_id,
            issuer: genesis.issuer.clone().ok_or_else(incomplete)?,
            issued_at: genesis.issued_at.ok_or_else(incomplete)?,
            position: self.position,
            event: Event::GenesisIssued(genesis.hashed.clone().into_bytes()),
        };
        let statement = statement
            .envelope(issuer)
            .with_signature(self.statement_signature.clone().ok_or_else(incomplete)?);
        self.check(&statement)?;
        Ok(statement)
    }
}
