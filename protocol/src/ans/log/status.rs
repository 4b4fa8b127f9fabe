//! Status tokens: the log's short-lived word on an agent's standing and certificates.

use std::{collections::BTreeMap, time::Duration};

use coset::{
    ContentType, HeaderBuilder,
    cbor::{self, Value},
};

use super::{LogKeys, LogSigner, STATUS_TOKEN_TYPE};
use crate::{
    Digest, Timestamp,
    ans::{
        AnsName, Unproven, Uuid, cose,
        event::{IDENTITY_TYPE, SERVER_TYPE, Standing, read_fingerprint},
        fingerprint,
    },
    cbor::{map, member, number, to_bytes},
    key::KeyError,
};

const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// What a token says.
#[derive(Clone, Debug, PartialEq)]
pub struct StatusToken {
    /// The registration.
    pub ans_id: Uuid,
    /// Its name.
    pub ans_name: AnsName,
    /// Its standing.
    pub status: Standing,
    /// When the token stops counting.
    pub expires_at: Timestamp,
    /// The hashes of its Identity Certificates in force.
    pub identities: Vec<Digest>,
    /// The hashes of its server certificates in force.
    pub servers: Vec<Digest>,
    /// The hashes of its metadata, by protocol.
    pub metadata_hashes: BTreeMap<String, String>,
}

impl LogSigner<'_> {
    /// Signs `token`.
    pub fn status_token(self, token: StatusToken) -> Result<Vec<u8>, KeyError> {
        let list = |hashes: &[Digest], kind: &str| {
            Value::Array(
                hashes
                    .iter()
                    .map(|hash| map([(1, fingerprint(*hash).into()), (2, kind.into())]))
                    .collect(),
            )
        };
        let metadata_hashes = token
            .metadata_hashes
            .into_iter()
            .map(|(protocol, hash)| (protocol.into(), hash.into()));
        let members = [
            (1, token.ans_id.to_string().into()),
            (2, token.status.as_str().into()),
            (3, self.now.seconds().into()),
            (4, token.expires_at.seconds().into()),
            (5, token.ans_name.to_string().into()),
            (6, list(&token.identities, IDENTITY_TYPE)),
            (7, list(&token.servers, SERVER_TYPE)),
            (8, Value::Map(metadata_hashes.collect())),
        ];
        let is_empty = |value: &Value| {
            value.as_array().is_some_and(Vec::is_empty) || value.as_map().is_some_and(Vec::is_empty)
        };
        let payload = to_bytes(&map(members.into_iter().filter(|(_, value)| !is_empty(value))));
        let protected = HeaderBuilder::new()
            .content_type(STATUS_TOKEN_TYPE.into())
            .key_id(self.public.id().into());
        cose::sign(protected, HeaderBuilder::new(), payload, self.key)
    }
}

impl LogKeys {
    /// Checks that a trusted log signed the token, and that it is current at `now`.
    pub fn verify_status_token(
        &self,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<StatusToken, Unproven> {
        let envelope = cose::parse(bytes)?;
        let payload =
            cose::verify(&envelope, &self.by_id(&envelope.protected.header.key_id)?.public_key)?;
        let read = || {
            let content_type = &envelope.protected.header.content_type;
            if *content_type != Some(ContentType::Text(STATUS_TOKEN_TYPE.into())) {
                return None;
            }
            let claims: Value = cbor::from_reader(payload).ok()?;
            let text = |label| member(&claims, label)?.as_text();
            let time = |label| member(&claims, label).and_then(number).map(Timestamp::from_seconds);
            let hash = |entry: &Value| match member(entry, 1)? {
                Value::Bytes(raw) => Some(Digest(raw[..].try_into().ok()?)),
                other => read_fingerprint(other.as_text()?),
            };
            let list = |label| {
                member(&claims, label)
                    .and_then(Value::as_array)
                    .into_iter()
                    .flatten()
                    .filter_map(hash)
                    .collect()
            };
            let metadata_hashes =
                member(&claims, 8).map_or(Ok(BTreeMap::new()), Value::deserialized).ok()?;
            let token = StatusToken {
                ans_id: text(1)?.parse().ok()?,
                status: text(2)?.parse().ok()?,
                expires_at: time(4)?,
                ans_name: text(5)?.parse().ok()?,
                identities: list(6),
                servers: list(7),
                metadata_hashes,
            };
            Some((time(3)?, token))
        };
        let (issued_at, token) =
            read().ok_or_else(|| Unproven::because("it is not a status token"))?;
        match (issued_at - CLOCK_SKEW..=token.expires_at + CLOCK_SKEW).contains(&now) {
            true => Ok(token),
            false => Err(Unproven::because(format_args!(
                "it counts from {issued_at} to {}, and it is now {now}",
                token.expires_at
            ))),
        }
    }
}
