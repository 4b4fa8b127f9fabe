//! The AGTP extensions of CERT 3.1.2.
//!
//! Apart from the tier, which is a DER INTEGER, each value lies bare in the extension's OCTET
//! STRING, as the reference implementation writes it.

use std::str::FromStr;

use super::{CertError, Extension};
use crate::{AgentId, Archetype, Digest, InvalidValue, Principal, ScopeSet, Tier, Zone};

keywords! {
    /// One of CERT's eight extensions, under its short name.
    AgtpExtension, "AGTP extension" {
        /// The Agent-ID.
        SubjectAgentId = "subject-agent-id",
        /// The accountable owner.
        PrincipalId = "principal-id",
        /// The scopes the agent may assert.
        ScopeCommitment = "authority-scope-commitment",
        /// The zone it is registered in.
        GovernanceZone = "governance-zone",
        /// Its trust tier.
        TrustTier = "trust-tier",
        /// The kind of work it does.
        Archetype = "archetype",
        /// The event that activated it.
        ActivationId = "activation-certificate-id",
        /// The log's signed certificate timestamp.
        Sct = "agtp-ctl-sct",
    }
}

/// The content octets of each OID: 2.25 followed by the UUIDv5, in the DNS namespace, of
/// `agtp-cert-ext.<short name>.nomotic.ai`. The last arc has 128 bits, which OID types cannot hold.
#[rustfmt::skip]
const OIDS: [(AgtpExtension, &[u8]); 8] = [
    (AgtpExtension::SubjectAgentId, b"\x69\x83\x93\xdb\xda\xad\xed\xeb\xf2\xd7\xb9\x8a\xfa\xb3\xe6\x85\xaa\xa5\xdd\x04"),
    (AgtpExtension::PrincipalId, b"\x69\x82\xc7\xe8\xd0\x9c\xab\xe2\xe1\xe3\x8d\xd8\xaa\x99\x9c\xfe\xe4\xc9\x6d"),
    (AgtpExtension::ScopeCommitment, b"\x69\x83\xa8\xc6\xd2\xfc\x8b\x92\xc2\xd6\xcf\xbc\x8b\xca\xe0\xeb\x83\xee\x8f\x31"),
    (AgtpExtension::GovernanceZone, b"\x69\x81\xfa\x83\xcf\xc4\xeb\xb3\xc2\xc9\xa3\x95\xb4\xdd\x8c\xf8\x9b\x80\xc5\x5f"),
    (AgtpExtension::TrustTier, b"\x69\x82\xaa\xb6\x89\xf5\xbb\xd5\xea\xe2\xcb\xa0\xa2\xd3\xf9\xaa\xd4\xc2\xa1\x4e"),
    (AgtpExtension::Archetype, b"\x69\xee\xbb\x8c\x80\x94\xc6\x8a\xe6\x95\xb0\xf7\x9a\xe6\xf7\xc4\xe9\xfd\x5e"),
    (AgtpExtension::ActivationId, b"\x69\x82\xfa\xf0\xb2\xe2\xf7\xae\xca\xd4\xf5\x80\x9b\xbc\xd2\xcc\xb8\xe5\x98\x74"),
    (AgtpExtension::Sct, b"\x69\x83\x8f\xd8\xcd\xff\xa7\xd5\xb2\xf9\xe9\xa2\x92\x90\xac\xc8\xc3\xbc\xab\x45"),
];

impl AgtpExtension {
    /// The content octets of the extension's provisional OID (CERT 9.1).
    pub fn oid(self) -> &'static [u8] {
        OIDS[self as usize].1
    }

    /// Whether CERT marks the extension critical.
    pub fn is_critical(self) -> bool {
        matches!(self, Self::SubjectAgentId | Self::PrincipalId | Self::ScopeCommitment)
    }

    pub(super) fn from_oid(oid: &[u8]) -> Option<Self> {
        OIDS.iter().find(|(_, known)| *known == oid).map(|(kind, _)| *kind)
    }
}

/// What an Agent Certificate says about its agent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AgentClaims {
    /// The authoritative identifier (CERT 8.3).
    pub agent_id: AgentId,
    /// The accountable owner.
    pub principal: Principal,
    /// The committed scopes.
    pub scopes: ScopeSet,
    /// The zone the agent is registered in.
    pub zone: Option<Zone>,
    /// Its trust tier.
    pub tier: Option<Tier>,
    /// The kind of work it does.
    pub archetype: Option<Archetype>,
    /// The hash of the event that activated it.
    pub activation_id: Option<Digest>,
}

impl AgentClaims {
    /// The claims as extensions. With `critical` off, peers that do not know them accept them.
    pub fn to_extensions(&self, critical: bool) -> Vec<Extension> {
        fn text(value: &impl ToString) -> Vec<u8> {
            value.to_string().into_bytes()
        }
        [
            (AgtpExtension::SubjectAgentId, Some(text(&self.agent_id))),
            (AgtpExtension::PrincipalId, Some(text(&self.principal))),
            (AgtpExtension::ScopeCommitment, Some(self.scopes.join(",").into_bytes())),
            (AgtpExtension::GovernanceZone, self.zone.as_ref().map(text)),
            (AgtpExtension::TrustTier, self.tier.map(|tier| vec![0x02, 0x01, tier as u8])),
            (AgtpExtension::Archetype, self.archetype.as_ref().map(text)),
            (AgtpExtension::ActivationId, self.activation_id.as_ref().map(text)),
        ]
        .into_iter()
        .filter_map(|(kind, value)| {
            Some(Extension {
                oid: kind.oid(),
                critical: critical && kind.is_critical(),
                value: value?,
            })
        })
        .collect()
    }

    pub(super) fn from_extensions(
        found: &[(AgtpExtension, &[u8])],
    ) -> Result<Option<Self>, CertError> {
        // A timestamp from the log says nothing about an agent.
        if found.iter().all(|(kind, _)| *kind == AgtpExtension::Sct) {
            return Ok(None);
        }
        let found = Found(found);
        Ok(Some(Self {
            agent_id: found.required(AgtpExtension::SubjectAgentId, parse)?,
            principal: found.required(AgtpExtension::PrincipalId, parse)?,
            scopes: found.required(AgtpExtension::ScopeCommitment, |value| {
                ScopeSet::from_commitment(utf8(value)?)
            })?,
            zone: found.optional(AgtpExtension::GovernanceZone, parse)?,
            tier: found.optional(AgtpExtension::TrustTier, |value| match *value {
                [0x02, 0x01, number] => i64::from(number).try_into(),
                _ => Err(InvalidValue::new("trust tier", &hex::encode(value), "use a DER INTEGER")),
            })?,
            archetype: found.optional(AgtpExtension::Archetype, parse)?,
            activation_id: found.optional(AgtpExtension::ActivationId, parse)?,
        }))
    }
}

struct Found<'a>(&'a [(AgtpExtension, &'a [u8])]);

type Read<T> = fn(&[u8]) -> Result<T, InvalidValue>;

impl Found<'_> {
    fn required<T>(&self, kind: AgtpExtension, read: Read<T>) -> Result<T, CertError> {
        self.optional(kind, read)?.ok_or(CertError::MissingExtension(kind))
    }

    fn optional<T>(&self, kind: AgtpExtension, read: Read<T>) -> Result<Option<T>, CertError> {
        let found = self.0.iter().find(|(found, _)| *found == kind);
        found
            .map(|(_, value)| read(value).map_err(|error| CertError::BadExtension(kind, error)))
            .transpose()
    }
}

fn parse<T: FromStr<Err = InvalidValue>>(value: &[u8]) -> Result<T, InvalidValue> {
    utf8(value)?.parse()
}

fn utf8(value: &[u8]) -> Result<&str, InvalidValue> {
    str::from_utf8(value)
        .map_err(|_| InvalidValue::new("string", &String::from_utf8_lossy(value), "use UTF-8"))
}
