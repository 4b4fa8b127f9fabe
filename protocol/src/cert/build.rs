//! Writing certificates.
//!
//! The structure is written with a DER library directly, because certificate libraries hold OID
//! arcs in 64 bits and the AGTP extensions need 128.

use std::net::IpAddr;

use rustls::pki_types::{CertificateDer, alg_id};
use yasna::{
    DERWriter, DERWriterSeq, Tag,
    models::{GeneralizedTime, TaggedDerValue, UTCTime},
    tags::TAG_OID,
};

use super::{Certificate, Serial};
use crate::{
    Digest, Email, Host, Name, Timestamp, Zone,
    ans::AnsName,
    key::{Algorithm, KeyError, Signer},
};

const COMMON_NAME: &[u8] = b"\x55\x04\x03";
const ORGANIZATION: &[u8] = b"\x55\x04\x0a";
const ORGANIZATIONAL_UNIT: &[u8] = b"\x55\x04\x0b";
const EMAIL_ADDRESS: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x09\x01";
const SUBJECT_KEY_ID: &[u8] = b"\x55\x1d\x0e";
const KEY_USAGE: &[u8] = b"\x55\x1d\x0f";
const SUBJECT_ALT_NAME: &[u8] = b"\x55\x1d\x11";
const BASIC_CONSTRAINTS: &[u8] = b"\x55\x1d\x13";
const AUTHORITY_KEY_ID: &[u8] = b"\x55\x1d\x23";
const EXTENDED_KEY_USAGE: &[u8] = b"\x55\x1d\x25";
const SERVER_AUTH: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x03\x01";
const CLIENT_AUTH: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x03\x02";

const CRL_DISTRIBUTION_POINTS: &[u8] = b"\x55\x1d\x1f";
const AUTHORITY_INFO_ACCESS: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x01\x01";
const OCSP: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x30\x01";

/// The tags of a GeneralName.
const DNS_NAME: u64 = 2;
const URI: u64 = 6;

/// Everything a certificate will say, apart from who signs it.
#[derive(Clone, Debug)]
pub struct Template {
    /// The serial number.
    pub serial: Serial,
    /// Whom it names.
    pub subject: Subject,
    /// The subject's key, as a DER SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
    /// The first instant of validity.
    pub not_before: Timestamp,
    /// The last instant of validity.
    pub not_after: Timestamp,
    /// The extensions, to which the key identifiers are added.
    pub extensions: Vec<Extension>,
}

/// The subject fields of CERT 3.1.1.
#[derive(Clone, Debug)]
pub struct Subject {
    /// CN.
    pub name: Name,
    /// O.
    pub organization: Name,
    /// OU.
    pub zone: Option<Zone>,
    /// emailAddress.
    pub email: Option<Email>,
}

/// One X.509 extension.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extension {
    /// The content octets of its OID.
    pub oid: &'static [u8],
    /// Whether a peer that does not know it must refuse the certificate.
    pub critical: bool,
    /// The content of its OCTET STRING.
    pub value: Vec<u8>,
}

/// What a certificate's key may be used for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose<'a> {
    /// Signing certificates, with at most this many CAs below it.
    Authority(u8),
    /// Authenticating as a TLS client.
    Client,
    /// Serving these hosts.
    Server(&'a [Host]),
    /// Serving these hosts, and authenticating as a client.
    ClientAndServer(&'a [Host]),
    /// Authenticating as a client under an ANS name, and never serving its host.
    Identity(&'a AnsName),
}

impl Purpose<'_> {
    /// The basic constraints, key usages and alternative names that express the purpose.
    pub fn extensions(self) -> Vec<Extension> {
        let usages: &[&[u8]] = match self {
            Self::Authority(_) => &[],
            Self::Client | Self::Identity(_) => &[CLIENT_AUTH],
            Self::Server(_) => &[SERVER_AUTH],
            Self::ClientAndServer(_) => &[SERVER_AUTH, CLIENT_AUTH],
        };
        let mut extensions = vec![
            extension(BASIC_CONSTRAINTS, true, |der| {
                der.write_sequence(|der| {
                    if let Self::Authority(depth) = self {
                        der.next().write_bool(true);
                        der.next().write_u8(depth);
                    }
                });
            }),
            extension(KEY_USAGE, true, |der| match self {
                // keyCertSign and cRLSign
                Self::Authority(_) => der.write_bitvec_bytes(&[0b0000_0110], 7),
                // digitalSignature
                _ => der.write_bitvec_bytes(&[0b1000_0000], 1),
            }),
        ];
        if !usages.is_empty() {
            extensions.push(extension(EXTENDED_KEY_USAGE, false, |der| {
                der.write_sequence(|der| {
                    usages.iter().for_each(|usage| write_oid(der.next(), usage))
                });
            }));
        }
        extensions.extend(self.alternative_names());
        extensions
    }

    pub(super) fn alternative_names(self) -> Option<Extension> {
        let names = |write: &dyn Fn(&mut DERWriterSeq<'_>)| {
            Some(extension(SUBJECT_ALT_NAME, false, |der| der.write_sequence(write)))
        };
        match self {
            Self::Server(hosts) | Self::ClientAndServer(hosts) if !hosts.is_empty() => {
                names(&|der| hosts.iter().for_each(|host| write_host(der.next(), host)))
            }
            // Clients read the host from the first DNS name.
            Self::Identity(name) => names(&|der| {
                write_implicit(der.next(), DNS_NAME, name.host.as_str().as_bytes());
                write_implicit(der.next(), URI, name.to_string().as_bytes());
            }),
            _ => None,
        }
    }
}

impl Template {
    /// Signs the certificate with `key`, as `issuer` or, without one, as its own issuer.
    pub fn sign(
        &self,
        issuer: Option<&Certificate>,
        key: &dyn Signer,
    ) -> Result<CertificateDer<'static>, KeyError> {
        Ok(signed(&self.to_be_signed(issuer, key.algorithm()), key)?.into())
    }

    /// The part of the certificate that a key of this `algorithm` would sign.
    pub fn to_be_signed(&self, issuer: Option<&Certificate>, algorithm: Algorithm) -> Vec<u8> {
        let key_id = &Digest::of(&self.public_key).0[..20];
        let mut key_ids = vec![extension(SUBJECT_KEY_ID, false, |der| der.write_bytes(key_id))];
        key_ids.extend(issuer.and_then(authority_key_id));
        yasna::construct_der(|der| {
            der.write_sequence(|der| {
                der.next().write_tagged(Tag::context(0), |version| version.write_u8(2));
                der.next().write_bigint_bytes(self.serial.as_bytes(), true);
                write_algorithm(der.next(), algorithm);
                match issuer {
                    Some(issuer) => der.next().write_der(&issuer.subject_der),
                    None => self.subject.write(der.next()),
                }
                der.next().write_sequence(|der| {
                    write_time(der.next(), self.not_before);
                    write_time(der.next(), self.not_after);
                });
                self.subject.write(der.next());
                der.next().write_der(&self.public_key);
                der.next().write_tagged(Tag::context(3), |der| {
                    der.write_sequence(|der| {
                        for extension in key_ids.iter().chain(&self.extensions) {
                            extension.write(der.next());
                        }
                    });
                });
            });
        })
    }
}

impl Subject {
    fn write(&self, der: DERWriter<'_>) {
        der.write_sequence(|der| {
            let mut attribute = |oid, text: &str| {
                der.next().write_set(|der| {
                    der.next().write_sequence(|der| {
                        write_oid(der.next(), oid);
                        match oid {
                            EMAIL_ADDRESS => der.next().write_ia5_string(text),
                            _ => der.next().write_utf8_string(text),
                        }
                    });
                });
            };
            attribute(COMMON_NAME, self.name.as_str());
            attribute(ORGANIZATION, self.organization.as_str());
            if let Some(zone) = &self.zone {
                attribute(ORGANIZATIONAL_UNIT, zone.as_str());
            }
            if let Some(email) = &self.email {
                attribute(EMAIL_ADDRESS, email.as_str());
            }
        });
    }
}

impl Extension {
    /// Where a certificate's revocation can be looked up.
    pub fn revocation_pointers(crl_url: &str, ocsp_url: &str) -> [Self; 2] {
        let crl = extension(CRL_DISTRIBUTION_POINTS, false, |der| {
            der.write_sequence(|points| {
                points.next().write_sequence(|point| {
                    point.next().write_tagged(Tag::context(0), |name| {
                        name.write_tagged(Tag::context(0), |full| {
                            write_implicit(full, URI, crl_url.as_bytes())
                        })
                    });
                })
            })
        });
        let ocsp = extension(AUTHORITY_INFO_ACCESS, false, |der| {
            der.write_sequence(|all| {
                all.next().write_sequence(|access| {
                    write_oid(access.next(), OCSP);
                    write_implicit(access.next(), URI, ocsp_url.as_bytes());
                })
            })
        });
        [crl, ocsp]
    }

    pub(super) fn write(&self, der: DERWriter<'_>) {
        der.write_sequence(|der| {
            write_oid(der.next(), self.oid);
            if self.critical {
                der.next().write_bool(true);
            }
            der.next().write_bytes(&self.value);
        });
    }
}

/// Wraps `content` with its signature, the outer shape of certificates and of requests for them.
pub(super) fn signed(content: &[u8], key: &dyn Signer) -> Result<Vec<u8>, KeyError> {
    let signature = key.sign(content)?;
    Ok(yasna::construct_der(|der| {
        der.write_sequence(|der| {
            der.next().write_der(content);
            write_algorithm(der.next(), key.algorithm());
            der.next().write_bitvec_bytes(&signature, signature.len() * 8);
        });
    }))
}

pub(super) fn authority_key_id(issuer: &Certificate) -> Option<Extension> {
    let key_id = issuer.key_id.as_ref()?;
    Some(extension(AUTHORITY_KEY_ID, false, |der| {
        der.write_sequence(|der| write_implicit(der.next(), 0, key_id))
    }))
}

pub(super) fn extension(
    oid: &'static [u8],
    critical: bool,
    value: impl FnOnce(DERWriter<'_>),
) -> Extension {
    Extension { oid, critical, value: yasna::construct_der(value) }
}

pub(super) fn write_oid(der: DERWriter<'_>, content: &[u8]) {
    der.write_tagged_der(&TaggedDerValue::from_tag_and_bytes(TAG_OID, content.to_vec()));
}

fn write_implicit(der: DERWriter<'_>, tag: u64, content: &[u8]) {
    der.write_tagged_implicit(Tag::context(tag), |der| der.write_bytes(content));
}

fn write_host(der: DERWriter<'_>, host: &Host) {
    match host.as_str().parse() {
        Ok(IpAddr::V4(address)) => write_implicit(der, 7, &address.octets()),
        Ok(IpAddr::V6(address)) => write_implicit(der, 7, &address.octets()),
        Err(_) => write_implicit(der, DNS_NAME, host.as_str().as_bytes()),
    }
}

pub(super) fn write_algorithm(der: DERWriter<'_>, algorithm: Algorithm) {
    let id = match algorithm {
        Algorithm::P256 => alg_id::ECDSA_SHA256,
        Algorithm::P384 => alg_id::ECDSA_SHA384,
        Algorithm::Ed25519 => alg_id::ED25519,
        Algorithm::Rsa => alg_id::RSA_PKCS1_SHA256,
    };
    der.write_sequence(|der| der.next().write_der(&id));
}

/// RFC 5280 section 4.1.2.5: UTCTime through 2049, GeneralizedTime after.
pub(super) fn write_time(der: DERWriter<'_>, time: Timestamp) {
    let time = time.whole_second().calendar();
    match time.year() {
        ..2050 => der.write_utctime(&UTCTime::from_datetime(time)),
        _ => der.write_generalized_time(&GeneralizedTime::from_datetime(time)),
    }
}
