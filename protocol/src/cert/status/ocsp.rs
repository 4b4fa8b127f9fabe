//! OCSP (RFC 6960): reading a request, and answering it.

use aws_lc_rs::digest::{self, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use x509_parser::{prelude::FromDer, x509::SubjectPublicKeyInfo};
use yasna::{ASN1Result, BERReader, BERReaderSeq, DERWriter, Tag, models::GeneralizedTime};

use super::{Revoked, StatusSigner};
use crate::{
    Timestamp,
    cert::{
        Certificate, Serial,
        build::{extension, signed, write_oid},
    },
    key::KeyError,
};

const BASIC_RESPONSE: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x30\x01\x01";
const NONCE: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x30\x01\x02";
const SHA1_ID: &[u8] = b"\x2b\x0e\x03\x02\x1a";
const SHA256_ID: &[u8] = b"\x60\x86\x48\x01\x65\x03\x04\x02\x01";

const MAX_REQUEST_BYTES: usize = 8 * 1024;
const MAX_QUESTIONS: usize = 16;
/// RFC 9654 allows 128 bytes, and they are wrapped in an OCTET STRING.
const MAX_NONCE_BYTES: usize = 131;

/// What a CA knows of a serial number.
#[derive(Clone, Copy, Debug)]
pub enum Standing {
    /// It was issued, and is not revoked.
    Good,
    /// It is revoked.
    Revoked(Revoked),
    /// It was never issued.
    Unknown,
}

/// An OCSP request. A signature on it is ignored.
#[derive(Debug)]
pub struct OcspRequest {
    questions: Vec<Question>,
    nonce: Option<Vec<u8>>,
}

/// A CertID, with its bytes, which the answer repeats.
#[derive(Debug)]
struct Question {
    der: Vec<u8>,
    algorithm: Vec<u8>,
    issuer: [Vec<u8>; 2],
    serial: Option<Serial>,
}

impl OcspRequest {
    /// The response to bytes that are not a request.
    pub const MALFORMED: &[u8] = b"\x30\x03\x0a\x01\x01";

    /// Whether it asks about any certificate of `issuer`.
    pub fn is_about(&self, issuer: &Certificate) -> bool {
        self.questions.iter().any(|question| question.is_about(issuer))
    }

    /// Reads one, unless it is malformed or asks about more than 16 certificates.
    pub fn parse(der: &[u8]) -> Option<Self> {
        if der.len() > MAX_REQUEST_BYTES {
            return None;
        }
        let body = |der: &mut BERReaderSeq<'_, '_>| {
            // The version and the requester's name.
            for tag in [0, 1] {
                der.read_optional(|der| der.read_tagged(Tag::context(tag), |der| der.read_der()))?;
            }
            let questions = der.next().collect_sequence_of(|der| {
                der.read_sequence(|der| {
                    let question = Question::parse(der.next().read_der()?)?;
                    skip_one(der).map(|()| question)
                })
            })?;
            let extensions = der.read_optional(|der| {
                der.read_tagged(Tag::context(2), |der| der.collect_sequence_of(read_extension))
            })?;
            Ok(Self {
                questions,
                nonce: extensions
                    .into_iter()
                    .flatten()
                    .find(|(oid, _)| oid == NONCE)
                    .map(|(_, value)| value),
            })
        };
        let request = yasna::parse_der(der, |der| {
            der.read_sequence(|der| {
                let request = der.next().read_sequence(body)?;
                skip_one(der).map(|()| request)
            })
        });
        request.ok().filter(|it| {
            (1..=MAX_QUESTIONS).contains(&it.questions.len())
                && it.nonce.as_ref().is_none_or(|nonce| nonce.len() <= MAX_NONCE_BYTES)
        })
    }
}

/// The hashes of its name and of its key, by which OCSP knows a CA.
fn issuer_hashes(issuer: &Certificate, algorithm: &'static digest::Algorithm) -> [Vec<u8>; 2] {
    let key_bits = SubjectPublicKeyInfo::from_der(&issuer.public_key)
        .map(|(_, key)| key.subject_public_key.data)
        .unwrap_or_default();
    [&issuer.subject_der[..], &key_bits]
        .map(|part| digest::digest(algorithm, part).as_ref().to_vec())
}

impl Question {
    fn is_about(&self, issuer: &Certificate) -> bool {
        [(SHA1_ID, &SHA1_FOR_LEGACY_USE_ONLY), (SHA256_ID, &SHA256)].into_iter().any(
            |(id, algorithm)| {
                self.algorithm == id && self.issuer == issuer_hashes(issuer, algorithm)
            },
        )
    }

    fn parse(der: Vec<u8>) -> ASN1Result<Self> {
        yasna::parse_der(&der, |fields| {
            fields.read_sequence(|fields| {
                let algorithm = fields.next().read_sequence(|der| {
                    let oid = der.next().read_tagged_der()?.value().to_vec();
                    skip_one(der).map(|()| oid)
                })?;
                let issuer = [fields.next().read_bytes()?, fields.next().read_bytes()?];
                let (serial, is_positive) = fields.next().read_bigint_bytes()?;
                Ok(Self {
                    der: der.clone(),
                    algorithm,
                    issuer,
                    serial: Serial::from_bytes(&serial).filter(|_| is_positive),
                })
            })
        })
    }
}

fn skip_one(der: &mut BERReaderSeq<'_, '_>) -> ASN1Result<()> {
    der.read_optional(|der| der.read_der()).map(drop)
}

fn read_extension(der: BERReader<'_, '_>) -> ASN1Result<(Vec<u8>, Vec<u8>)> {
    der.read_sequence(|der| {
        let oid = der.next().read_tagged_der()?.value().to_vec();
        der.read_optional(|der| der.read_bool())?;
        Ok((oid, der.next().read_bytes()?))
    })
}

impl StatusSigner<'_> {
    /// The response to `request`. `look_up` is asked only about this CA's own serial numbers.
    pub fn ocsp<E: From<KeyError>>(
        self,
        request: &OcspRequest,
        look_up: impl Fn(Serial) -> Result<Standing, E>,
    ) -> Result<Vec<u8>, E> {
        let hashes = |algorithm| issuer_hashes(self.issuer, algorithm);
        let standings = request
            .questions
            .iter()
            .map(|it| {
                it.serial
                    .filter(|_| it.is_about(self.issuer))
                    .map_or(Ok(Standing::Unknown), &look_up)
            })
            .collect::<Result<Vec<_>, E>>()?;

        let data = yasna::construct_der(|der| {
            der.write_sequence(|der| {
                der.next().write_tagged(Tag::context(2), |der| {
                    der.write_bytes(&hashes(&SHA1_FOR_LEGACY_USE_ONLY)[1])
                });
                write_generalized(der.next(), self.now);
                der.next().write_sequence(|der| {
                    request.questions.iter().zip(standings).for_each(|(question, standing)| {
                        self.write_answer(der.next(), question, standing)
                    })
                });
                if let Some(nonce) = &request.nonce {
                    der.next().write_tagged(Tag::context(1), |der| {
                        der.write_sequence(|der| {
                            extension(NONCE, false, |der| der.write_der(nonce)).write(der.next())
                        })
                    });
                }
            })
        });
        let basic = signed(&data, self.key)?;
        Ok(yasna::construct_der(|der| {
            der.write_sequence(|der| {
                der.next().write_enum(0);
                der.next().write_tagged(Tag::context(0), |der| {
                    der.write_sequence(|der| {
                        write_oid(der.next(), BASIC_RESPONSE);
                        der.next().write_bytes(&basic);
                    })
                });
            })
        }))
    }

    fn write_answer(self, der: DERWriter<'_>, question: &Question, standing: Standing) {
        der.write_sequence(|der| {
            der.next().write_der(&question.der);
            match standing {
                Standing::Good => {
                    der.next().write_tagged_implicit(Tag::context(0), |der| der.write_null())
                }
                Standing::Revoked(revoked) => {
                    der.next().write_tagged_implicit(Tag::context(1), |der| {
                        der.write_sequence(|der| {
                            write_generalized(der.next(), revoked.at);
                            if let Some(code) = revoked.code() {
                                der.next()
                                    .write_tagged(Tag::context(0), |der| der.write_enum(code));
                            }
                        })
                    })
                }
                Standing::Unknown => {
                    der.next().write_tagged_implicit(Tag::context(2), |der| der.write_null())
                }
            }
            write_generalized(der.next(), self.now);
            der.next()
                .write_tagged(Tag::context(0), |der| write_generalized(der, self.now + self.life));
        });
    }
}

fn write_generalized(der: DERWriter<'_>, time: Timestamp) {
    der.write_generalized_time(&GeneralizedTime::from_datetime(time.whole_second().calendar()));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const REQUEST: &[u8] = b"\x30\x1c\x30\x1a\x30\x18\x30\x16\x30\x14\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x01a\x04\x01b\x02\x01\x07";

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_damaged_request_is_refused_or_read_as_one_question(place in 0..REQUEST.len(), byte: u8) {
            prop_assert_eq!(OcspRequest::parse(REQUEST).unwrap().questions[0].serial, Serial::from_bytes(&[7]));
            prop_assert!(OcspRequest::parse(&REQUEST[..place]).is_none());
            let damaged = [&REQUEST[..place], &[byte], &REQUEST[place + 1..]].concat();
            prop_assert!(OcspRequest::parse(&damaged).is_none_or(|it| it.questions.len() == 1));
        }
    }
}
