//! What a provider sends to a registration authority (ANS 5.1.1 and A.6).
#![allow(missing_docs, reason = "members and values are named as on the wire")]

use base64::{Engine, engine::general_purpose::STANDARD};
use http::Uri;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{AnsName, Domain, Uuid, Version};
use crate::{api::RevocationReason, json, text};

const MAX_ENDPOINTS: usize = 16;
/// They go into log entries, which must stay under 64 KiB.
const MAX_ENDPOINTS_BYTES: usize = 24 * 1024;
const MAX_URL_BYTES: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Registration {
    pub agent_display_name: String,
    pub agent_description: Option<String>,
    pub agent_host: Domain,
    pub version: Version,
    pub endpoints: Vec<Endpoint>,
    #[serde(rename = "identityCsrPEM")]
    pub identity_csr: String,
    #[serde(rename = "serverCsrPEM")]
    pub server_csr: Option<String>,
    #[serde(rename = "serverCertificatePEM")]
    pub server_certificate: Option<String>,
    #[serde(rename = "serverCertificateChainPEM")]
    pub server_chain: Option<String>,
    pub agent_card_content: Option<Value>,
    pub on_chain_id: Option<String>,
    pub ens_name: Option<String>,
    pub lei: Option<String>,
    pub ech_config_list: Option<String>,
    /// Whether metadata may be at other domains, each of which is then validated too.
    #[serde(default)]
    pub delegate: bool,
    #[serde(default)]
    pub discovery_profiles: Vec<DiscoveryProfile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Endpoint {
    pub agent_url: String,
    pub protocol: Protocol,
    #[serde(alias = "metadataUrl", skip_serializing_if = "Option::is_none")]
    pub meta_data_url: Option<String>,
    /// What the metadata must hash to, as `SHA256:` and hex digits.
    #[serde(alias = "metadataHash", skip_serializing_if = "Option::is_none")]
    pub meta_data_hash: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub documentation_url: Option<String>,
    #[serde(default)]
    pub transports: Vec<Transport>,
    #[serde(default)]
    pub functions: Vec<Function>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Function {
    pub id: String,
    pub name: String,
    #[serde(default)]
    pub tags: Vec<String>,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "SCREAMING-KEBAB-CASE")]
pub enum Protocol {
    #[serde(rename = "A2A")]
    A2a,
    Mcp,
    #[serde(alias = "HTTP_API")]
    HttpApi,
}

impl Protocol {
    /// Its name in DNS records.
    pub fn label(self) -> &'static str {
        match self {
            Self::A2a => "a2a",
            Self::Mcp => "mcp",
            Self::HttpApi => "http",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING-KEBAB-CASE")]
pub enum Transport {
    #[serde(alias = "STREAMABLE_HTTP")]
    StreamableHttp,
    #[serde(alias = "JSON_RPC")]
    JsonRpc,
    Sse,
    Grpc,
    Rest,
    Http,
}

/// The `_ans` records are always made. DNS-AID's are made on request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum DiscoveryProfile {
    AnsTxt,
    AnsDnsaid,
}

impl Registration {
    pub fn name(&self) -> AnsName {
        AnsName { version: self.version, host: self.agent_host.clone() }
    }

    /// Checks every limit, and returns the domains to validate, the agent's own first.
    pub fn check(&self) -> Result<Vec<Domain>, String> {
        require(
            self.agent_host.as_str().contains('.'),
            "agentHost must be a fully qualified domain name",
        )?;
        check_text("agentDisplayName", Some(&self.agent_display_name), 64)?;
        check_text(
            "agentDescription",
            self.agent_description.as_deref().filter(|it| !it.is_empty()),
            150,
        )?;
        check_text("onChainId", self.on_chain_id.as_deref(), 256)?;
        check_text("ensName", self.ens_name.as_deref(), 255)?;
        require(
            self.lei.as_deref().is_none_or(is_lei),
            "lei must be 20 capitals and digits, with the check digits of ISO 17442",
        )?;
        self.ech_config_list.as_deref().map_or(Ok(()), check_ech)?;
        require(
            self.agent_card_content.as_ref().is_none_or(Value::is_object),
            "agentCardContent must be an object",
        )?;
        require(
            self.server_csr.is_none() || self.server_certificate.is_none(),
            "give serverCsrPEM or serverCertificatePEM, not both",
        )?;
        require(
            self.server_chain.is_none() || self.server_certificate.is_some(),
            "serverCertificateChainPEM needs serverCertificatePEM",
        )?;
        require(
            (1..=MAX_ENDPOINTS).contains(&self.endpoints.len())
                && json!(self.endpoints).to_string().len() <= MAX_ENDPOINTS_BYTES,
            &format!("give 1 to {MAX_ENDPOINTS} endpoints, in at most {MAX_ENDPOINTS_BYTES} bytes"),
        )?;

        let mut domains = vec![self.agent_host.clone()];
        for endpoint in &self.endpoints {
            require(
                domain_of("agentUrl", &endpoint.agent_url, &["https", "wss", "grpcs"])?
                    == self.agent_host,
                "the host of each agentUrl must be agentHost",
            )?;
            if let Some(url) = &endpoint.documentation_url {
                domain_of("documentationUrl", url, &["https", "http"])?;
            }
            require(
                endpoint.meta_data_hash.is_none() || endpoint.meta_data_url.is_some(),
                "metaDataHash needs metaDataUrl",
            )?;
            if let Some(url) = &endpoint.meta_data_url {
                let domain = domain_of("metaDataUrl", url, &["https"])?;
                require(
                    self.delegate || domain == self.agent_host,
                    "the host of each metaDataUrl must be agentHost, unless delegate is true",
                )?;
                if !domains.contains(&domain) {
                    domains.push(domain);
                }
            }
            for function in &endpoint.functions {
                [&function.id, &function.name]
                    .into_iter()
                    .chain(&function.tags)
                    .try_for_each(|it| check_text("a function's id, name or tag", Some(it), 128))?;
            }
        }
        require(domains.len() <= 4, "metadata may be at no more than 3 other domains")?;
        Ok(domains)
    }
}

impl Endpoint {
    /// The port of its URL.
    pub fn port(&self) -> u16 {
        self.agent_url.parse::<Uri>().ok().and_then(|url| url.port_u16()).unwrap_or(443)
    }
}

/// Checks the base64 of an ECHConfigList, as far as its length prefix (RFC 9849 section 4).
pub fn check_ech(encoded: &str) -> Result<(), String> {
    let list = STANDARD.decode(encoded).unwrap_or_default();
    let is_list = list.split_first_chunk().is_some_and(|(length, rest)| {
        usize::from(u16::from_be_bytes(*length)) == rest.len() && (4..=2048).contains(&rest.len())
    });
    require(is_list, "echConfigList must be the base64 of an ECHConfigList of at most 2048 bytes")
}

fn require(holds: bool, rule: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(rule.into()) }
}

fn check_text(what: &str, value: Option<&str>, most: usize) -> Result<(), String> {
    let is_fit = |value: &str| {
        (1..=most).contains(&value.chars().count()) && !value.contains(text::is_unprintable)
    };
    require(value.is_none_or(is_fit), &format!("{what} must be 1 to {most} printable characters"))
}

/// A URL goes into TXT records, so it may hold nothing that would end a field or a string there.
fn domain_of(what: &str, url: &str, schemes: &[&str]) -> Result<Domain, String> {
    let is_plain = url.len() <= MAX_URL_BYTES
        && url.bytes().all(|byte| byte.is_ascii_graphic() && !b";\"\\".contains(&byte));
    let url = url
        .parse::<Uri>()
        .ok()
        .filter(|url| is_plain && url.scheme_str().is_some_and(|scheme| schemes.contains(&scheme)));
    let authority = url.as_ref().and_then(Uri::authority).filter(|it| {
        it.as_str() == it.host() || (it.port_u16() > Some(0) && !it.as_str().contains('@'))
    });
    authority.and_then(|it| it.host().parse().ok()).ok_or_else(|| {
        format!("{what} must be a URL of at most {MAX_URL_BYTES} characters that starts with {}, names a domain in lowercase, and has no space, quote or semicolon", schemes.join(" or "))
    })
}

/// ISO 7064 MOD 97-10.
fn is_lei(text: &str) -> bool {
    let digit = |c: char| c.to_digit(36).filter(|_| !c.is_ascii_lowercase());
    text.len() == 20
        && text.chars().try_fold(0, |rest, c| {
            digit(c).map(|it| (rest * if it < 10 { 10 } else { 100 } + it) % 97)
        }) == Some(1)
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Revocation {
    pub reason: Reason,
    pub comments: Option<String>,
    /// A detached JWS over [`Revocation::signed_form`], by the key of an Identity Certificate.
    pub signature: Option<String>,
}

impl Revocation {
    pub fn check(&self) -> Result<(), String> {
        check_text("comments", self.comments.as_deref().filter(|it| !it.is_empty()), 200)
    }

    /// It names the registration, so that a signature cannot be moved to another.
    pub fn signed_form(&self, agent_id: Uuid) -> Vec<u8> {
        json::canonical(
            &json!({ "agentId": agent_id, "reason": self.reason, "comments": self.comments }),
        )
    }
}

keywords! {
    /// Why a registration is revoked, by RFC 5280's names.
    Reason, "revocation reason" {
        KeyCompromise = "KEY_COMPROMISE",
        CessationOfOperation = "CESSATION_OF_OPERATION",
        AffiliationChanged = "AFFILIATION_CHANGED",
        Superseded = "SUPERSEDED",
        CertificateHold = "CERTIFICATE_HOLD",
        PrivilegeWithdrawn = "PRIVILEGE_WITHDRAWN",
        AaCompromise = "AA_COMPROMISE",
    }
}

impl From<Reason> for RevocationReason {
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::KeyCompromise => Self::KeyCompromise,
            Reason::CessationOfOperation => Self::CessationOfOperation,
            Reason::AffiliationChanged => Self::AffiliationChanged,
            Reason::Superseded => Self::Superseded,
            Reason::PrivilegeWithdrawn => Self::PrivilegeWithdrawn,
            // A CRL that said "hold" would promise a way back, and there is none.
            Reason::CertificateHold | Reason::AaCompromise => Self::Unspecified,
        }
    }
}

impl From<RevocationReason> for Reason {
    fn from(reason: RevocationReason) -> Self {
        match reason {
            RevocationReason::KeyCompromise | RevocationReason::CaCompromise => Self::KeyCompromise,
            RevocationReason::CessationOfOperation => Self::CessationOfOperation,
            RevocationReason::AffiliationChanged => Self::AffiliationChanged,
            RevocationReason::Superseded => Self::Superseded,
            RevocationReason::PrivilegeWithdrawn | RevocationReason::Unspecified => {
                Self::PrivilegeWithdrawn
            }
        }
    }
}
