//! The trust feed: the signed, numbered changes that a control plane sends its gateways.
//!
//! A frame is `signature (64) | length (4, big-endian) | message (JSON) | evidence (JSON)`. The
//! Ed25519 signature covers the message. Evidence vouches for itself, so a gateway checks it on
//! arrival and stores the frame without it.

mod format;

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use self::format::Format;
use crate::{
    AgentId, Blob, Digest, Status, Timestamp,
    api::RevocationReason,
    cert::Serial,
    key::{KeyError, Signer, VerifyingKey},
    log::checkpoint::Checkpoint,
};

/// The longest frame, evidence included.
pub const MAX_FRAME_BYTES: usize = 8 * 1024 * 1024;

/// How long an expired certificate stays in a snapshot and in a gateway's memory, so that a small
/// error in a clock forgets none that is in force.
pub const KEEP_EXPIRED: Duration = Duration::from_secs(20 * 60);

const SIGNATURE_BYTES: usize = 64;

/// A point in the feed's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// How many changes came before it.
    pub sequence: u64,
    /// A hash chained over those changes, so that two histories of one length are told apart.
    pub history: Digest,
}

impl Position {
    /// The position after one more change, given as stored.
    pub fn advance(self, change: &[u8]) -> Self {
        Self { sequence: self.sequence + 1, history: Digest::of_parts(&[&self.history.0, change]) }
    }
}

/// What a frame says.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// The changes that lead from one position to the next.
    Changes {
        /// Where a gateway must be to apply them.
        from: Position,
        /// Where it is afterwards.
        to: Position,
        /// A signed head of the log, which holds all that the changes announce.
        head: Blob,
        /// The changes, oldest first.
        changes: Vec<Change>,
    },
    /// One page of the whole state.
    Snapshot {
        /// The position that the whole snapshot describes.
        at: Position,
        /// Random, and shared by the pages of one snapshot, so that two cannot be spliced.
        id: Digest,
        /// A signed head of the log.
        head: Blob,
        /// This page's number, from zero.
        page: u64,
        /// Whether the snapshot ends here.
        last: bool,
        /// The changes that build this part of the state from nothing.
        changes: Vec<Change>,
    },
    /// Nothing has changed since `at`.
    Heartbeat {
        /// The feed's latest position.
        at: Position,
        /// The control plane's clock.
        time: Timestamp,
        /// The latest checkpoint that each of the log's witnesses has cosigned.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        cosigned: Vec<Checkpoint>,
    },
}

/// One change to what gateways trust.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// An agent exists. Its Genesis is in the frame's evidence.
    Registered {
        /// The agent.
        agent_id: AgentId,
        /// Its status.
        status: Status,
    },
    /// An agent's status changed.
    Status {
        /// The agent.
        agent_id: AgentId,
        /// Its new status.
        status: Status,
    },
    /// The DNS record behind an agent's Tier 1 has gone, or is back.
    Anchor {
        /// The agent.
        agent_id: AgentId,
        /// While this is so, it counts as Tier 2.
        is_lost: bool,
    },
    /// A certificate was issued.
    Issued {
        /// The agent it belongs to.
        agent_id: AgentId,
        /// Its serial number.
        serial: Serial,
        /// The hash of its exact bytes.
        fingerprint: Digest,
        /// The place of its statement in the log.
        log_index: u64,
        /// When it can be forgotten.
        not_after: Timestamp,
    },
    /// A certificate was revoked.
    Notify(#[serde(with = "notify")] Revocation),
    /// An API key was revoked or a signing key replaced. A gateway only counts it, and so notices
    /// a control plane that has been restored to before it.
    KeyWithdrawn {
        /// The API key's identifier, or the hash of the succession.
        key: String,
    },
}

/// The content of a revocation NOTIFY (CERT 6.2).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event_type", rename = "certificate_revoked")]
pub struct Revocation {
    /// The agent whose sessions must end.
    #[serde(alias = "agent_id")]
    pub subject_agent_id: AgentId,
    /// The certificate to refuse from now on.
    pub certificate_serial: Serial,
    /// Why.
    pub revocation_reason: RevocationReason,
    /// When.
    pub effective_at: Timestamp,
}

/// Wraps a [`Revocation`] in CERT 6.2's NOTIFY envelope.
mod notify {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};
    use serde_json::json;

    use super::Revocation;

    pub(super) fn serialize<S: Serializer>(content: &Revocation, to: S) -> Result<S::Ok, S::Error> {
        let parameters = json!({
            "recipient": "infrastructure:broadcast",
            "content": content,
            "urgency": "critical",
        });
        json!({ "method": "NOTIFY", "parameters": parameters }).serialize(to)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Revocation, D::Error> {
        #[derive(Deserialize)]
        struct Envelope {
            parameters: Parameters,
        }
        #[derive(Deserialize)]
        struct Parameters {
            content: Revocation,
        }
        Ok(Envelope::deserialize(from)?.parameters.content)
    }
}

/// What lets a gateway check a frame's changes for itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    /// The Genesis of each agent that the frame registers, in order.
    pub genesis: Vec<String>,
    /// The statement of each agent and certificate that the frame announces, in order.
    pub statements: Vec<Included>,
    /// Proofs that the last head the gateway took is consistent with the frame's head, or with
    /// each of a heartbeat's checkpoints. Each runs from the smaller tree to the larger.
    pub consistency: Vec<Vec<Digest>>,
}

/// A request for the [`Evidence`] that a snapshot came without.
#[doc(hidden)]
#[derive(Debug, Serialize, Deserialize)]
pub struct EvidenceQuery {
    /// The size of the head that the gateway holds, to which the audit paths are to lead.
    pub log_size: u64,
    /// The agents and certificates, as they were announced.
    pub changes: Vec<Change>,
}

/// A statement, with its audit path to the frame's head.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Included {
    /// The statement, which says where in the log it is.
    pub statement: Blob,
    /// The path's hashes, end to end.
    pub path: Blob,
}

/// A frame whose signature has been checked.
#[derive(Debug)]
pub struct Frame<'a> {
    /// What it says.
    pub message: Message,
    /// The frame up to its evidence: itself a valid frame, and the part worth storing.
    pub signed: &'a [u8],
    evidence: &'a [u8],
}

/// Why a frame was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// Shorter than its header says.
    #[error("the feed message is cut short")]
    Truncated,
    /// Not signed by the pinned feed key.
    #[error("the feed message is not signed by this deployment's feed key")]
    BadSignature,
    /// Signed, but not understood.
    #[error(
        "the feed message is not understood; is this gateway older than its control plane? {0}"
    )]
    Unreadable(#[from] serde_json::Error),
}

impl<'a> Frame<'a> {
    /// Signs `message` in the first format, and encodes it with its evidence.
    pub fn seal(
        message: &Message,
        evidence: &Evidence,
        key: &dyn Signer,
    ) -> Result<Vec<u8>, KeyError> {
        Self::seal_as(Format::FIRST, message, evidence, key)
    }

    /// As [`Frame::seal`], in the format that has been agreed with the follower.
    #[doc(hidden)]
    pub fn seal_as(
        format: Format,
        message: &Message,
        evidence: &Evidence,
        key: &dyn Signer,
    ) -> Result<Vec<u8>, KeyError> {
        let json = serde_json::to_vec(message).expect("a message has only string keys");
        let mut frame = key.sign(&format.signed_form(&json))?;
        frame.extend(u32::try_from(json.len()).unwrap_or(u32::MAX).to_be_bytes());
        frame.extend(json);
        if *evidence != Evidence::default() {
            serde_json::to_writer(&mut frame, evidence).expect("evidence has only string keys");
        }
        Ok(frame)
    }

    /// Checks the signature on `bytes`, and only then reads the message.
    pub fn open(bytes: &'a [u8], key: &VerifyingKey) -> Result<Self, FrameError> {
        let split = || {
            let (signature, rest) = bytes.split_at_checked(SIGNATURE_BYTES)?;
            let (length, rest) = rest.split_first_chunk()?;
            let (json, evidence) =
                rest.split_at_checked(u32::from_be_bytes(*length).try_into().ok()?)?;
            Some((signature, json, evidence))
        };
        let (signature, json, evidence) = split().ok_or(FrameError::Truncated)?;
        if !Format::readable().any(|format| key.signed(&format.signed_form(json), signature)) {
            return Err(FrameError::BadSignature);
        }
        Ok(Self {
            message: serde_json::from_slice(json)?,
            signed: &bytes[..bytes.len() - evidence.len()],
            evidence,
        })
    }

    /// The evidence, which the signature does not cover.
    pub fn evidence(&self) -> Result<Evidence, FrameError> {
        match self.evidence {
            [] => Ok(Evidence::default()),
            json => Ok(serde_json::from_slice(json)?),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::key::PrivateKey;

    fn revocation() -> Change {
        Change::Notify(Revocation {
            subject_agent_id: "ab".repeat(32).parse().unwrap(),
            certificate_serial: "7ac6".parse().unwrap(),
            revocation_reason: RevocationReason::KeyCompromise,
            effective_at: "2026-04-01T00:00:00Z".parse().unwrap(),
        })
    }

    #[test]
    fn a_revocation_travels_as_the_notify_of_cert_6_2() {
        let expected = json!({
            "method": "NOTIFY",
            "parameters": {
                "recipient": "infrastructure:broadcast",
                "content": {
                    "event_type": "certificate_revoked",
                    "subject_agent_id": "ab".repeat(32),
                    "certificate_serial": "7ac6",
                    "revocation_reason": "key-compromise",
                    "effective_at": "2026-04-01T00:00:00Z",
                },
                "urgency": "critical",
            },
        });
        assert_eq!(json!(revocation())["notify"], expected);
    }

    #[test]
    fn a_frame_of_a_later_format_is_never_read_as_one_of_ours() {
        let key = PrivateKey::generate_ed25519().unwrap();
        let message = Message::Heartbeat {
            at: Position::default(),
            time: Timestamp::default(),
            cosigned: Vec::new(),
        };
        let later = serde_json::from_value(json!(Format::LATEST.number() + 1)).unwrap();
        let opens = |format| {
            let sealed = Frame::seal_as(format, &message, &Evidence::default(), &key).unwrap();
            Frame::open(&sealed, &VerifyingKey::of(&key).unwrap()).is_ok()
        };
        assert_eq!([Format::FIRST, Format::LATEST, later].map(opens), [true, true, false]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_frame_opens_only_whole_and_unaltered(at: prop::sample::Index, mask in 1..=255u8) {
            let key = PrivateKey::generate_ed25519().unwrap();
            let public = VerifyingKey::of(&key).unwrap();
            let from = Position::default();
            let message = Message::Changes { from, to: from.advance(b"x"), head: Blob::default(), changes: vec![revocation()] };
            let evidence = Evidence { genesis: vec!["{}".into()], ..Evidence::default() };
            let sealed = Frame::seal(&message, &evidence, &key).unwrap();

            let frame = Frame::open(&sealed, &public).unwrap();
            prop_assert_eq!(frame.evidence().unwrap(), evidence);
            prop_assert_eq!(Frame::open(frame.signed, &public).unwrap().message, message);

            let mut altered = frame.signed.to_vec();
            let at = at.index(altered.len());
            prop_assert!(Frame::open(&altered[..at], &public).is_err());
            altered[at] ^= mask;
            prop_assert!(Frame::open(&altered, &public).is_err());
        }
    }
}
