//! Remembering which chains lead to our root, which saves two signature checks a handshake.
//!
//! Only the path is remembered. Time, the log, revocation and possession of the key are checked
//! on every handshake.

use std::ops::RangeInclusive;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use rustls::pki_types::CertificateDer;
use scopegate_protocol::{
    Digest, Timestamp,
    cert::{Certificate, ChainError, ClientChainVerifier},
};

/// When this many are known, all are forgotten.
const MAX_CHAINS: usize = 50_000;

#[derive(Default)]
pub(super) struct KnownChains {
    verifier: ClientChainVerifier,
    /// By the hash of a chain's bytes: from when it was verified until its first expiry.
    valid: DashMap<Digest, RangeInclusive<Timestamp>, RandomState>,
}

impl KnownChains {
    pub(super) fn new(verifier: ClientChainVerifier) -> Self {
        Self { verifier, valid: DashMap::default() }
    }

    pub(super) fn verify(
        &self,
        leaf: &Certificate,
        der: &[u8],
        intermediates: &[CertificateDer<'_>],
        now: Timestamp,
    ) -> Result<(), ChainError> {
        let chain = intermediates
            .iter()
            .fold(leaf.fingerprint, |below, der| Digest::of_parts(&[&below.0, der]));
        if self.valid.get(&chain).is_some_and(|valid| valid.contains(&now)) {
            return Ok(());
        }
        let not_after = self.verifier.verify(leaf, der, intermediates, now)?;
        if self.valid.len() >= MAX_CHAINS {
            self.valid.clear();
        }
        self.valid.insert(chain, now..=not_after);
        Ok(())
    }
}
