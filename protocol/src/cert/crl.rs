//! Reading another CA's certificate revocation lists (RFC 5280 section 5).

use std::collections::HashSet;

use x509_parser::{
    prelude::FromDer, revocation_list::CertificateRevocationList, x509::SubjectPublicKeyInfo,
};

use super::{Certificate, Serial, timestamp};
use crate::{Digest, Timestamp};

/// A complete list whose signature has been checked.
#[derive(Debug)]
pub struct Crl {
    /// The hash of the key that signed it.
    signer: Digest,
    /// Its CRL number, which has the range of a serial (RFC 5280 section 5.2.3).
    number: Option<Serial>,
    this_update: Timestamp,
    revoked: HashSet<Serial>,
    /// When it stops being current.
    pub next_update: Timestamp,
}

impl Crl {
    /// Reads a DER list that one of `authorities` signed, or says what is wrong with it.
    pub fn verify(der: &[u8], authorities: &[Certificate]) -> Result<Self, &'static str> {
        let Ok(([], list)) = CertificateRevocationList::from_der(der) else {
            return Err("it is not a well-formed CRL");
        };
        let is_signer = |authority: &&Certificate| {
            authority.subject_der == list.issuer().as_raw()
                && authority.key_usage.is_none_or(|usage| usage.crl_sign())
                && SubjectPublicKeyInfo::from_der(&authority.public_key)
                    .is_ok_and(|(_, key)| list.verify_signature(&key).is_ok())
        };
        let Some(signer) = authorities.iter().find(is_signer) else {
            return Err(
                "no certificate in ca_file signed this CRL; list its issuer there, intermediates too",
            );
        };
        // Those mark a delta, a partition or an indirect list, none of which is the whole truth.
        let mut extensions = list
            .extensions()
            .iter()
            .chain(list.iter_revoked_certificates().flat_map(|entry| entry.extensions()));
        if extensions.any(|extension| extension.critical) {
            return Err(
                "it has a critical extension; use a complete CRL, not a delta or a partition",
            );
        }
        Ok(Self {
            signer: signer.key_hash(),
            number: list.crl_number().and_then(|number| Serial::from_bytes(&number.to_bytes_be())),
            this_update: timestamp(list.last_update()),
            revoked: list
                .iter_revoked_certificates()
                .filter_map(|entry| Serial::from_bytes(entry.raw_serial()))
                .collect(),
            next_update: timestamp(list.next_update().ok_or("it has no nextUpdate")?),
        })
    }

    /// Whether this is the list of `authority`.
    pub fn is_of(&self, authority: &Certificate) -> bool {
        self.signer == authority.key_hash()
    }

    /// Whether its issuer published it before `other`. The number only breaks a tie, because a CA
    /// that is restored or migrated may start counting again.
    pub fn precedes(&self, other: &Self) -> bool {
        (self.this_update, self.number) < (other.this_update, other.number)
    }

    /// Whether it lists the certificate that its issuer gave this serial number.
    pub fn revokes(&self, serial: Serial) -> bool {
        self.revoked.contains(&serial)
    }
}
