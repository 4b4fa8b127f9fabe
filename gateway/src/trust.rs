//! What the gateway trusts: which certificates were issued, which are revoked, each agent's
//! status, and how recently the control plane confirmed all that.
//!
//! It is read at each handshake and never during a request. A change reaches open sessions by
//! cutting them.

mod chains;
mod disk;
pub(crate) mod enrolment;
mod entries;
mod error;
pub(crate) mod follower;
mod history;
pub(crate) mod keys;
pub(crate) mod partners;
mod replica;
mod table;
mod wanted;

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    time::Duration,
};

use arc_swap::ArcSwap;
use rustls::pki_types::CertificateDer;
use scopegate_protocol::{
    AgentId, Status, Timestamp,
    cert::{BACKDATE, Certificate, ChainError, ClientChainVerifier},
    feed,
    log::checkpoint::{Checkpoint, Quorum},
};
use tokio::sync::Notify;

pub use self::history::saved_history;
use self::{
    chains::KnownChains,
    entries::{Entries, Proof},
    wanted::Wanted,
};
pub(crate) use self::{
    disk::detach_from_predecessor, error::TrustError, history::abandon_history, replica::Replica,
};

/// How far ahead of ours the clock of a control plane, or of a partner's log, may be.
pub(crate) const MAX_CLOCK_LEAD: Duration = Duration::from_secs(300);
/// How long a handshake waits for the feed to bring a certificate that was just issued.
const FEED_WAIT: Duration = Duration::from_millis(2500);
/// Longer than a heartbeat spends between being signed and being read.
const IN_FLIGHT: Duration = Duration::from_millis(200);
/// Longer than a certificate spends between being signed and being committed.
const ISSUANCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Trust {
    /// Our own roots.
    chains: ArcSwap<KnownChains>,
    entries: Entries,
    wanted: Wanted,
    /// Milliseconds since the Unix epoch; zero until the first heartbeat.
    confirmed_at: AtomicU64,
    /// Whether a signed frame has shown that there is a change which the state lacks.
    is_behind: AtomicBool,
    /// Whether entries are pending while the control plane is out of reach.
    cannot_prove: AtomicBool,
    changed: Notify,
    quorum: Option<Quorum>,
    /// How many of the log's entries that quorum has seen.
    witnessed: AtomicU64,
}

/// What the state says about a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Issued, exactly as presented, and not revoked.
    Good {
        agent_id: AgentId,
        status: Status,
    },
    Revoked,
    /// Logged, but not yet cosigned by the witnesses that this gateway requires.
    Unwitnessed,
    /// Announced, by a snapshot whose evidence for it has yet to be checked.
    Unproved,
    /// The state is recent enough to know of it, and does not.
    NeverIssued,
    /// The state may be older than the certificate.
    Unknown,
}

impl Verdict {
    /// The certificate's agent and its status, or `None` if the state cannot say yet.
    pub(crate) fn into_agent(self) -> Result<Option<(AgentId, Status)>, TrustError> {
        match self {
            Self::Good { agent_id, status } => Ok(Some((agent_id, status))),
            Self::Unknown | Self::Unproved => Ok(None),
            Self::Unwitnessed => Err(TrustError::Unwitnessed),
            Self::Revoked => Err(TrustError::Revoked),
            Self::NeverIssued => Err(TrustError::NeverIssued),
        }
    }
}

impl Trust {
    pub(crate) fn new(chains: ClientChainVerifier, quorum: Option<Quorum>) -> Self {
        Self { chains: ArcSwap::from_pointee(KnownChains::new(chains)), quorum, ..Self::default() }
    }

    fn replace_roots(&self, chains: ClientChainVerifier) {
        self.chains.store(KnownChains::new(chains).into());
    }

    /// Whether `leaf`, read from `der`, is an agent's and chains to our root. A chain that leads
    /// there and is faulty is an error.
    pub(crate) fn is_own_chain(
        &self,
        leaf: &Certificate,
        der: &[u8],
        intermediates: &[CertificateDer<'_>],
        now: Timestamp,
    ) -> Result<bool, TrustError> {
        match self.chains.load().verify(leaf, der, intermediates, now) {
            Ok(())
                if leaf.claims.is_none() && leaf.ans_name.is_none() && !leaf.hosts.is_empty() =>
            {
                Err(TrustError::NotAnAgent)
            }
            Ok(()) => Ok(true),
            Err(ChainError::UnknownIssuer) => Ok(false),
            Err(fault) => Err(fault.into()),
        }
    }

    pub(crate) fn knows_agent(&self, agent_id: AgentId) -> bool {
        self.entries.agents.get(&agent_id).is_some()
    }

    pub(crate) fn has_lost_anchor(&self, agent_id: AgentId) -> bool {
        self.entries.unanchored.contains(&agent_id)
    }

    pub(crate) fn verdict(&self, certificate: &Certificate) -> Verdict {
        // Read first: a heartbeat vouches only for what was applied before it.
        let confirmed_at = self.confirmed_at();
        let Some(issued) = self.entries.certificates.get(&certificate.serial) else {
            let is_old = certificate.not_before + BACKDATE.duration() + ISSUANCE < confirmed_at;
            return if is_old { Verdict::NeverIssued } else { Verdict::Unknown };
        };
        let (agent_id, agent) = (issued.agent_id, self.entries.agents.get(&issued.agent_id));
        let names_another =
            certificate.claims.as_ref().is_some_and(|claims| claims.agent_id != agent_id);
        if !issued.is_of(certificate) || names_another {
            Verdict::NeverIssued
        } else if issued.revoked {
            Verdict::Revoked
        } else if agent.is_some_and(|it| [it.proof, issued.proof].contains(&Proof::Pending)) {
            Verdict::Unproved
        } else if self.quorum.is_some()
            && issued.log_index() >= self.witnessed.load(Ordering::Acquire)
        {
            Verdict::Unwitnessed
        } else {
            Verdict::Good { agent_id, status: agent.map_or(Status::Revoked, |it| it.status) }
        }
    }

    /// As [`Trust::verdict`], after a short wait for whatever the state lacks to give one.
    pub(crate) async fn settled_verdict(&self, certificate: &Certificate) -> Verdict {
        let presented_at = Timestamp::now();
        let settled = async {
            loop {
                let changed = self.changed.notified();
                let has_caught_up = self.confirmed_at() > presented_at + IN_FLIGHT;
                match self.verdict(certificate) {
                    Verdict::Unknown if has_caught_up => return Verdict::NeverIssued,
                    Verdict::Unknown | Verdict::Unwitnessed => changed.await,
                    Verdict::Unproved => {
                        self.wanted.add(certificate.serial);
                        changed.await;
                    }
                    known => return known,
                }
            }
        };
        tokio::time::timeout(FEED_WAIT, settled).await.unwrap_or_else(|_| self.verdict(certificate))
    }

    /// How stale the state is. One that is known to lack a change is as stale as can be.
    pub(crate) fn age(&self, now: Timestamp) -> Duration {
        if self.is_behind.load(Ordering::Acquire) { Duration::MAX } else { self.heartbeat_age(now) }
    }

    pub(crate) fn cannot_prove(&self) -> bool {
        self.cannot_prove.load(Ordering::Relaxed)
    }

    /// The time since the last heartbeat was signed.
    pub(crate) fn heartbeat_age(&self, now: Timestamp) -> Duration {
        match self.confirmed_at() {
            never if never == Timestamp::default() => Duration::MAX,
            confirmed_at => now.since(confirmed_at),
        }
    }

    pub(crate) fn confirmed_at(&self) -> Timestamp {
        Timestamp::from_millis(self.confirmed_at.load(Ordering::Acquire))
    }

    fn confirm(&self, time: Timestamp) {
        self.confirmed_at.store(time.millis(), Ordering::Release);
    }

    /// Counts the cosignatures on checkpoints that are known to be of the history we hold.
    fn witness(&self, cosigned: &[Checkpoint]) {
        if let Some(quorum) = &self.quorum {
            self.witnessed.fetch_max(quorum.witnessed_size(cosigned), Ordering::Release);
        }
    }

    /// Goes by the last heartbeat, whose time is no later than either clock, so that a wrong clock
    /// here forgets nothing. A control plane whose own was wrong announces the certificates again.
    fn forget_expired(&self) {
        let expired_by = self.confirmed_at() - feed::KEEP_EXPIRED;
        self.entries.certificates.retain(|issued| issued.not_after() >= expired_by);
    }

    fn forget_revoked(&self) {
        self.entries.agents.retain(|agent| agent.status != Status::Revoked);
    }

    fn clear(&self) {
        self.confirm(Timestamp::default());
        self.witnessed.store(0, Ordering::Release);
        self.entries.clear();
    }
}
