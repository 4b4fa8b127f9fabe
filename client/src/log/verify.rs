//! Proving that an agent, or a certificate, is in the log (LOG 8).

use scopegate_protocol::{
    AgentId, Digest, Status,
    cert::Certificate,
    genesis::Genesis,
    identity::IdentityDocument,
    log::{Event, LogError, LogKeys, Receipt, SignedHead, Statement, merkle::leaf_hash},
};

use super::{AuditError, Checking, Log};
use crate::Error;

/// An agent whose registration has been proved.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verified {
    /// Its Genesis.
    pub genesis: Genesis,
    /// Where the log has it.
    pub position: u64,
    /// The hash of the statement there, which its certificates carry as their activation id.
    pub statement_hash: Digest,
    /// The head that the proof led to.
    pub head: SignedHead,
    statement: Vec<u8>,
}

/// Verifies a Genesis and the receipt inside it, asking the log nothing.
///
/// That shows the agent was registered. It cannot show that the agent is still active.
pub fn verify_offline(genesis: &str, keys: &LogKeys) -> Result<Verified, AuditError> {
    const WHAT: &str = "the Genesis's receipt";
    let genesis =
        keys.with_governance(|key| Genesis::verify(genesis, key)).checking("the Genesis")?;
    let receipt =
        genesis.receipt.as_ref().ok_or("there is no log_inclusion_proof").checking(WHAT)?;
    let receipt = keys.with_log(|key| Receipt::verify(receipt, key)).checking(WHAT)?;
    let statement =
        keys.with_governance(|key| receipt.check_genesis(&genesis, key)).checking(WHAT)?;
    Ok(Verified {
        genesis,
        position: receipt.position,
        statement_hash: receipt.statement_hash,
        head: receipt.head,
        statement,
    })
}

impl Log {
    /// Fetches an agent's Genesis, and verifies it as [`verify_offline`] does.
    pub async fn genesis(&self, agent_id: AgentId) -> Result<Verified, AuditError> {
        let reply = self.get(&format!("/agents/{agent_id}/genesis")).await?;
        let verified = verify_offline(str::from_utf8(&reply).checking("the Genesis")?, &self.keys)?;
        match verified.genesis.agent_id == agent_id {
            true => Ok(verified),
            false => Err("it is another agent's").checking("the Genesis"),
        }
    }

    /// Proves the registration again under the latest head, and that the receipt's head led there.
    pub async fn refresh(&self, verified: &Verified) -> Result<Verified, AuditError> {
        let head = self.head().await?;
        self.check_consistent(&verified.head, &head).await?;
        let path = self.inclusion_path(verified.position, head.root().size).await?;
        let leaf = leaf_hash(&verified.statement);
        head.root()
            .check_inclusion(verified.position, &leaf, &path)
            .checking("the inclusion proof")?;
        Ok(Verified { head, ..verified.clone() })
    }

    /// The agent's status, from its signed Identity Document.
    pub async fn status(&self, agent_id: AgentId) -> Result<Status, AuditError> {
        const WHAT: &str = "the Identity Document";
        let reply = self.get(&format!("/agents/{agent_id}/identity")).await?;
        let document = self
            .keys
            .with_governance(|key| IdentityDocument::verify(&String::from_utf8_lossy(&reply), key))
            .checking(WHAT)?;
        (document.agent_id == agent_id)
            .then_some(document.status)
            .ok_or("it is another agent's")
            .checking(WHAT)
    }

    /// Proves that exactly this certificate is logged, and returns its statement and the head.
    pub async fn certificate(
        &self,
        certificate: &Certificate,
    ) -> Result<(Statement, SignedHead), AuditError> {
        const WHAT: &str = "the certificate";
        let unlogged = || {
            Err("it is not in the log; if this log's CA signed it, the CA key may be stolen")
                .checking(WHAT)
        };
        let receipt = match self.get(&format!("/certificates/{}/receipt", certificate.serial)).await
        {
            Err(Error::Refused { status: 404, .. }) => return unlogged(),
            reply => reply
                .map(|reply| self.keys.with_log(|key| Receipt::verify(&reply, key)))?
                .checking("the certificate's receipt")?,
        };
        let leaf = self
            .entries(receipt.position..receipt.position.saturating_add(1))
            .await?
            .swap_remove(0);
        receipt.check(&leaf).checking("the certificate's receipt")?;
        let statement = self
            .keys
            .with_governance(|key| Statement::verify(&leaf, key))
            .checking("the certificate's statement")?;
        match &statement.event {
            Event::CertificateIssued(issued) if issued.cert_hash != certificate.fingerprint => {
                unlogged()
            }
            Event::CertificateIssued(_) => Ok((statement, receipt.head)),
            _ => Err(LogError::Mismatch("its receipt is not for an issuance")).checking(WHAT),
        }
    }
}
