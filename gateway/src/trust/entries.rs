//! The agents and certificates that the feed has announced.

use dashmap::DashSet;
use foldhash::fast::RandomState;
use scopegate_protocol::{
    AgentId, Digest, Status, Timestamp,
    cert::{Certificate, Serial},
    feed::Change,
};

use super::table::Table;

#[derive(Default)]
pub(super) struct Entries {
    /// An agent that is missing has been revoked, and then forgotten.
    pub(super) agents: Table<AgentId, Registered>,
    /// Tier 1 agents that count as Tier 2 for now.
    pub(super) unanchored: DashSet<AgentId, RandomState>,
    pub(super) certificates: Table<Serial, Issued>,
}

/// Whether the gateway has checked the evidence for an entry. Until then it grants nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Proof {
    Checked,
    Pending,
}

#[derive(Clone, Copy)]
pub(super) struct Registered {
    pub(super) status: Status,
    pub(super) proof: Proof,
}

/// Nothing in it is aligned to more than a byte, so that no entry is padded.
#[derive(Clone, Copy)]
pub(super) struct Issued {
    fingerprint: Digest,
    pub(super) agent_id: AgentId,
    log_index: [u8; 8],
    /// In seconds.
    not_after: [u8; 4],
    pub(super) revoked: bool,
    pub(super) proof: Proof,
}

impl Issued {
    pub(super) fn log_index(&self) -> u64 {
        u64::from_ne_bytes(self.log_index)
    }

    pub(super) fn not_after(&self) -> Timestamp {
        Timestamp::from_seconds(u32::from_ne_bytes(self.not_after).into())
    }

    /// An entry that has expired may be kept without evidence, so it vouches for nothing later.
    pub(super) fn is_of(&self, certificate: &Certificate) -> bool {
        self.fingerprint == certificate.fingerprint
            && seconds(certificate.not_after) <= seconds(self.not_after())
    }

    fn is_announced_by(&self, change: &Change) -> bool {
        matches!(*change, Change::Issued { agent_id, fingerprint, log_index, .. }
            if (agent_id, fingerprint, log_index)
                == (self.agent_id, self.fingerprint, self.log_index()))
    }
}

fn seconds(time: Timestamp) -> u32 {
    time.seconds().try_into().unwrap_or(u32::MAX)
}

impl Entries {
    /// Applying a change twice is harmless, and no change undoes a revocation or a retirement.
    pub(super) fn apply(&self, change: &Change, proof: Proof) {
        match *change {
            Change::Registered { agent_id, status } => {
                self.agents.add(agent_id, Registered { status, proof });
            }
            Change::Status { agent_id, status } => self.agents.update(&agent_id, |agent| {
                if !agent.status.is_retired() || status == Status::Revoked {
                    agent.status = status;
                }
            }),
            Change::Issued { agent_id, serial, fingerprint, log_index, not_after } => {
                let log_index = log_index.to_ne_bytes();
                let not_after = seconds(not_after).to_ne_bytes();
                let issued =
                    Issued { fingerprint, agent_id, log_index, not_after, revoked: false, proof };
                self.certificates.add(serial, issued);
            }
            Change::Anchor { agent_id, is_lost: true } => _ = self.unanchored.insert(agent_id),
            Change::Anchor { agent_id, is_lost: false } => _ = self.unanchored.remove(&agent_id),
            Change::Notify(ref revocation) => {
                self.certificates.update(&revocation.certificate_serial, |it| it.revoked = true);
            }
            Change::KeyWithdrawn { .. } => {}
        }
    }

    /// The proof of the very entry that `change` announces, if it is held.
    pub(super) fn proof_of(&self, change: &Change) -> Option<Proof> {
        match change {
            Change::Registered { agent_id, .. } => self.agents.get(agent_id).map(|it| it.proof),
            Change::Issued { serial, .. } => self
                .certificates
                .get(serial)
                .filter(|it| it.is_announced_by(change))
                .map(|it| it.proof),
            _ => None,
        }
    }

    /// Notes that the evidence for `change` has been checked.
    pub(super) fn mark_checked(&self, change: &Change) {
        match change {
            Change::Registered { agent_id, .. } => {
                self.agents.update(agent_id, |agent| agent.proof = Proof::Checked);
            }
            Change::Issued { serial, .. } => self.certificates.update(serial, |issued| {
                if issued.is_announced_by(change) {
                    issued.proof = Proof::Checked;
                }
            }),
            _ => {}
        }
    }

    /// The changes that announced a certificate and its agent.
    pub(super) fn announcements(&self, serial: Serial) -> Option<[Change; 2]> {
        let issued @ Issued { agent_id, fingerprint, .. } = self.certificates.get(&serial)?;
        let (log_index, not_after) = (issued.log_index(), issued.not_after());
        Some([
            Change::Registered { agent_id, status: self.agents.get(&agent_id)?.status },
            Change::Issued { agent_id, serial, fingerprint, log_index, not_after },
        ])
    }

    /// Whether applying `change` as proved would grant nothing that is not already granted.
    pub(super) fn already_holds(&self, change: &Change, now: Timestamp) -> bool {
        match change {
            Change::Issued { not_after, .. } if *not_after < now => true,
            Change::Registered { .. } | Change::Issued { .. } => {
                self.proof_of(change) == Some(Proof::Checked)
            }
            Change::Status { .. }
            | Change::Anchor { .. }
            | Change::Notify(_)
            | Change::KeyWithdrawn { .. } => true,
        }
    }

    pub(super) fn clear(&self) {
        self.agents.clear();
        self.unanchored.clear();
        self.certificates.clear();
    }
}
