//! The DNS records of a registration (ANS 4.2.1 and 4.4), and reading them back.
#![allow(missing_docs, reason = "members and values are named as on the wire")]

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Version,
    registration::{DiscoveryProfile, Registration},
};
use crate::{Blob, Digest};

const TTL: u32 = 3600;

keywords! {
    /// A record's type.
    Type, "record type" { Txt = "TXT", Tlsa = "TLSA", Https = "HTTPS", Svcb = "SVCB", }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Purpose {
    Discovery,
    Trust,
    Badge,
    CertificateBinding,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: Type,
    pub value: String,
    pub purpose: Purpose,
    pub ttl: u32,
    /// Whether activation waits for it.
    pub required: bool,
}

impl Record {
    fn new(name: String, kind: Type, value: String, purpose: Purpose) -> Self {
        Self { name, kind, value, purpose, ttl: TTL, required: kind == Type::Txt }
    }

    /// Its value as a zone file writes it. A TXT string holds at most 255 bytes.
    pub fn data(&self) -> String {
        let quote = |chunk: &[u8]| format!("\"{}\"", String::from_utf8_lossy(chunk));
        match self.kind {
            Type::Txt => self.value.as_bytes().chunks(255).map(quote).collect::<Vec<_>>().join(" "),
            _ => self.value.clone(),
        }
    }
}

/// A line of a zone file.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}. {} IN {} {}", self.name, self.ttl, self.kind, self.data())
    }
}

/// What decides a registration's records, besides the request.
#[derive(Clone, Copy, Debug)]
pub struct Facts<'a> {
    pub badge_url: &'a str,
    /// The hashes of the server certificates in force.
    pub server_certificates: &'a [Digest],
    pub capabilities_hash: Option<Digest>,
    /// A CNAME allows no other record at its name (ANS 5.3).
    pub has_cname: bool,
}

pub fn records(request: &Registration, facts: Facts<'_>) -> Vec<Record> {
    let host = &request.agent_host;
    let version = request.version;
    let mut records = Vec::new();
    let mut add = |name, kind, value, purpose| {
        let record = Record::new(name, kind, value, purpose);
        if !records.contains(&record) {
            records.push(record);
        }
    };
    add(
        format!("_ans-badge.{host}"),
        Type::Txt,
        format!("v=ans-badge1; version=v{version}; url={}", facts.badge_url),
        Purpose::Badge,
    );
    for endpoint in &request.endpoints {
        let protocol = endpoint.protocol.label();
        let port = endpoint.port();
        let how = endpoint
            .meta_data_url
            .as_ref()
            .map_or("mode=direct".into(), |url| format!("url={url}"));
        add(
            format!("_ans.{host}"),
            Type::Txt,
            format!("v=ans1; version=v{version}; p={protocol}; {how}"),
            Purpose::Discovery,
        );
        for hash in facts.server_certificates {
            add(
                format!("_{port}._tcp.{host}"),
                Type::Tlsa,
                format!("3 0 1 {hash}"),
                Purpose::CertificateBinding,
            );
        }
        if let Some((label, parent)) = host.as_str().split_once('.')
            && request.discovery_profiles.contains(&DiscoveryProfile::AnsDnsaid)
        {
            let capabilities = facts
                .capabilities_hash
                .map(|hash| format!(" key65401={}", Blob(hash.0.into())))
                .unwrap_or_default();
            add(
                format!("{label}._{protocol}._agents.{parent}"),
                Type::Svcb,
                format!("1 {host}. alpn=h2 port={port}{capabilities}"),
                Purpose::Discovery,
            );
        }
    }
    if !facts.has_cname {
        let ech =
            request.ech_config_list.as_ref().map(|list| format!(" ech={list}")).unwrap_or_default();
        add(host.to_string(), Type::Https, format!("1 . alpn=h2{ech}"), Purpose::Discovery);
    }
    records
}

/// An `_ans` or `_ans-badge` record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Pointer {
    /// One without a version is for any.
    pub version: Option<Version>,
    pub protocol: Option<String>,
    /// For `_ans` the metadata, which is `None` in direct mode; for `_ans-badge` the badge.
    pub url: Option<String>,
}

impl Pointer {
    /// Reads an `_ans` record of `host`.
    pub fn discovery(text: &str, host: &str) -> Option<Self> {
        let mut pointer = Self::read(text, "ans1")?;
        pointer.url = match field(text, "mode") {
            Some("direct") => None,
            None | Some("card") => {
                pointer.url.or(Some(format!("https://{host}/.well-known/agent-card.json")))
            }
            Some(_) => return None,
        };
        Some(pointer)
    }

    /// Reads an `_ans-badge` record.
    pub fn badge(text: &str) -> Option<Self> {
        Self::read(text, "ans-badge1").filter(|pointer| pointer.url.is_some())
    }

    /// ANS 4.4.1: by protocol, then the version asked for or else the highest.
    pub fn select(
        mut pointers: Vec<Self>,
        protocol: Option<&str>,
        version: Option<Version>,
    ) -> Option<Self> {
        pointers.retain(|it| version.is_none() || it.version.is_none() || it.version == version);
        if let Some(protocol) = protocol {
            let wanted = Some(protocol)
                .filter(|_| pointers.iter().any(|it| it.protocol.as_deref() == Some(protocol)));
            pointers.retain(|it| it.protocol.as_deref() == wanted);
        }
        pointers.into_iter().max_by(|a, b| (a.version, &b.protocol).cmp(&(b.version, &a.protocol)))
    }

    fn read(text: &str, format: &str) -> Option<Self> {
        field(text, "v").filter(|found| *found == format)?;
        let protocol =
            field(text, "p").map(|it| if it == "http-api" { "http" } else { it }.to_owned());
        Some(Self {
            version: field(text, "version").map(str::parse).transpose().ok()?,
            protocol,
            url: field(text, "url").map(String::from),
        })
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.split(';')
        .filter_map(|field| field.trim().split_once('='))
        .find(|(key, _)| *key == name)
        .map(|(_, value)| value)
}
