//! Calls for rotating keys, the audit trail and the console.

use scopegate_protocol::{
    api::{AuditEntry, ConsoleLink, KeyProof, Page},
    rotation::{Dispossessed, KeyStatus, Rotation, Succession},
};

use crate::{ControlPlane, Error};

impl ControlPlane {
    /// Lists the changes made with API keys, starting `after` the end of an earlier page, or 0.
    pub async fn audit_trail(&self, after: u64) -> Result<Page<AuditEntry>, Error> {
        self.get(&format!("/v1/audit?after={after}")).await
    }

    /// Makes a link that signs a browser in to the console, with this connection's API key.
    pub async fn console_link(&self) -> Result<ConsoleLink, Error> {
        self.post("/v1/console/links", &()).await
    }

    /// The deployment's keys as they stand.
    pub async fn key_status(&self) -> Result<KeyStatus, Error> {
        self.get("/v1/rotations").await
    }

    /// Rotates, and returns once the result is in effect.
    pub async fn rotate(&self, rotation: &Rotation) -> Result<KeyStatus, Error> {
        self.post("/v1/rotations", rotation).await
    }

    /// The certificate request of the next intermediate, whose key is made if there is none yet.
    pub async fn next_intermediate(&self) -> Result<KeyProof, Error> {
        self.post("/v1/rotations/request", &()).await
    }

    /// Revokes some of the certificates that earlier intermediates signed, and returns how many.
    pub async fn revoke_earlier_issuers(&self) -> Result<usize, Error> {
        self.post("/v1/rotations/compromise", &()).await
    }

    /// Lists those whom that has left with no certificate, starting `after` an earlier page, or 0.
    pub async fn dispossessed(&self, after: u64) -> Result<Page<Dispossessed>, Error> {
        self.get(&format!("/v1/rotations/compromise?after={after}")).await
    }

    /// Every change of keys so far, unverified.
    pub async fn successions(&self) -> Result<Vec<Succession>, Error> {
        self.get("/.well-known/agtp/successions").await
    }
}
