//! The AGTP transparency log's formats (LOG 5 to 7), and the C2SP ones served beside them.

mod cbor;
pub mod checkpoint;
mod cose;
mod head;
mod keys;
mod logged_genesis;
pub mod merkle;
mod receipt;
pub mod sct;
mod statement;
#[cfg(test)]
mod tests;
pub mod tile;
pub mod wire;

#[doc(hidden)]
pub use self::logged_genesis::{GenesisSignatures, LoggedGenesis};
pub use self::{
    head::{SignedHead, TreeHead},
    keys::LogKeys,
    receipt::Receipt,
    statement::{CertificateIssued, CertificateRevoked, Event, Lifecycle, Rejection, Statement},
};

/// Why something from a log was not believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LogError {
    /// It cannot be read.
    #[error("malformed: {0}")]
    Malformed(String),
    /// The expected key did not sign it.
    #[error("the signature is not the expected key's")]
    BadSignature,
    /// A Merkle proof does not lead to the signed root.
    #[error("the proof does not lead to the signed root")]
    BadProof,
    /// It is genuine, and about something else.
    #[error("it is about something else: {0}")]
    Mismatch(&'static str),
}

impl LogError {
    fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(crate::text::excerpt(&cause.to_string()))
    }
}
