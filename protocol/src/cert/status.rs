//! Telling others what a CA has revoked: in a CRL (RFC 5280 section 5), or over OCSP.

mod ocsp;

use std::time::Duration;

use yasna::{DERWriter, Tag};

pub use self::ocsp::{OcspRequest, Standing};
use super::{
    Certificate, Serial,
    build::{authority_key_id, extension, signed, write_algorithm, write_time},
};
use crate::{
    Timestamp,
    api::RevocationReason,
    key::{KeyError, Signer},
};

const CRL_NUMBER: &[u8] = b"\x55\x1d\x14";
const REASON_CODE: &[u8] = b"\x55\x1d\x15";

/// When and why a certificate was revoked.
#[derive(Clone, Copy, Debug)]
pub struct Revoked {
    /// When.
    pub at: Timestamp,
    /// Why.
    pub reason: RevocationReason,
}

impl Revoked {
    /// RFC 5280 section 5.3.1 asks that "unspecified" be left out.
    fn code(self) -> Option<i64> {
        match self.reason {
            RevocationReason::Unspecified => None,
            RevocationReason::KeyCompromise => Some(1),
            RevocationReason::CaCompromise => Some(2),
            RevocationReason::AffiliationChanged => Some(3),
            RevocationReason::Superseded => Some(4),
            RevocationReason::CessationOfOperation => Some(5),
            RevocationReason::PrivilegeWithdrawn => Some(9),
        }
    }
}

/// A CA, speaking for the time from `now` until `life` has passed.
#[derive(Clone, Copy)]
pub struct StatusSigner<'a> {
    /// Its certificate.
    pub issuer: &'a Certificate,
    /// Its key.
    pub key: &'a dyn Signer,
    /// The time to sign.
    pub now: Timestamp,
    /// How long what it signs stays current.
    pub life: Duration,
}

impl StatusSigner<'_> {
    /// A complete CRL, numbered by its time.
    pub fn crl(self, revoked: &[(Serial, Revoked)]) -> Result<Vec<u8>, KeyError> {
        let entry = |der: DERWriter<'_>, (serial, revoked): &(Serial, Revoked)| {
            der.write_sequence(|der| {
                der.next().write_bigint_bytes(serial.as_bytes(), true);
                write_time(der.next(), revoked.at);
                if let Some(code) = revoked.code() {
                    der.next().write_sequence(|der| {
                        extension(REASON_CODE, false, |der| der.write_enum(code)).write(der.next())
                    });
                }
            })
        };
        let number = extension(CRL_NUMBER, false, |der| der.write_u64(self.now.millis()));
        let extensions = authority_key_id(self.issuer).into_iter().chain([number]);
        let list = yasna::construct_der(|der| {
            der.write_sequence(|der| {
                der.next().write_u8(1);
                write_algorithm(der.next(), self.key.algorithm());
                der.next().write_der(&self.issuer.subject_der);
                write_time(der.next(), self.now - super::BACKDATE.duration());
                write_time(der.next(), self.now + self.life);
                if !revoked.is_empty() {
                    der.next()
                        .write_sequence(|der| revoked.iter().for_each(|it| entry(der.next(), it)));
                }
                der.next().write_tagged(Tag::context(0), |der| {
                    der.write_sequence(|der| extensions.for_each(|it| it.write(der.next())))
                });
            })
        });
        signed(&list, self.key)
    }
}
