//! Checking the documents that an agent serves: its Trust Card, its schemas and its metadata.

use bytes::Bytes;
use futures_util::future::join_all;
use scopegate_client::fetch::{FetchError, Fetcher};
use scopegate_protocol::{
    Digest,
    ans::{card, event::Event, fingerprint, integrity::Verdict},
};
use serde_json::{Value, json};

use super::{
    checker::{Checked, Checker, Seen},
    infrastructure::ports,
};

const MAX_BYTES: usize = 1 << 20;
/// The most schemas, or claims, that are followed from one card.
pub(super) const MAX_LINKS: usize = 16;

/// Returns the card's content too, which is null unless it matches.
pub(super) async fn check(checker: &Checker, event: &Event) -> (Option<Seen>, Value) {
    let url = format!(
        "https://{}:{}{}",
        event.ans_name.host,
        ports(event).first().unwrap_or(&443),
        card::PATH
    );
    let content = match checker.fetcher.get(&url, MAX_BYTES).await {
        Ok(reply) if reply.status() == 200 => card::content(reply.body()),
        Ok(reply) if matches!(reply.status().as_u16(), 401 | 403 | 404 | 410) => None,
        Ok(reply) => {
            return (
                Some(Seen::new(Verdict::Unreachable, format!("{url} answered {}", reply.status()))),
                Value::Null,
            );
        }
        Err(error) => return (Some(error.into()), Value::Null),
    };
    // Hosting one is optional.
    let Some(content) = content else {
        return (None, Value::Null);
    };
    let is_another_versions = content["ansName"]
        .as_str()
        .and_then(|name| name.parse().ok())
        .is_some_and(|name: scopegate_protocol::ans::AnsName| {
            name != event.ans_name && name.host == event.ans_name.host
        });
    if is_another_versions {
        return (
            Some(Seen::partial(format!("its host serves the card of {}", content["ansName"]))),
            Value::Null,
        );
    }
    let hash = card::capabilities_hash(&content);
    let expected = match event.attestations.others.get("capabilitiesHash").and_then(Value::as_str) {
        Some(sealed) => sealed.to_owned(),
        None => fingerprint(*checker.first_cards.lock().entry(event.ans_id).or_insert(hash)),
    };
    match expected.eq_ignore_ascii_case(&fingerprint(hash)) {
        true => (Some(Seen::passed(format!("its content hashes to {expected}"))), content),
        false => (Some(Seen::mismatch(expected, fingerprint(hash))), Value::Null),
    }
}

pub(super) async fn schemas(fetcher: &Fetcher, content: &Value) -> Option<Seen> {
    let (mut links, mut unread) = (Vec::new(), vec![content]);
    while let Some(value) = unread.pop() {
        links.extend(value["schema"]["url"].as_str().zip(value["schema"]["hash"].as_str()));
        unread.extend(
            value
                .as_array()
                .into_iter()
                .flatten()
                .chain(value.as_object().into_iter().flat_map(|it| it.values())),
        );
    }
    hashes(fetcher, links).await
}

/// The RA sealed the first of each protocol.
pub(super) async fn metadata(fetcher: &Fetcher, event: &Event) -> Option<Seen> {
    let url = |protocol: &str| {
        event
            .agent
            .endpoints
            .iter()
            .filter(|it| json!(it.protocol) == protocol)
            .find_map(|it| it.meta_data_url.as_deref())
    };
    hashes(
        fetcher,
        event
            .attestations
            .metadata_hashes
            .iter()
            .filter_map(|(protocol, hash)| Some((url(protocol)?, &**hash)))
            .collect(),
    )
    .await
}

async fn hashes(fetcher: &Fetcher, links: Vec<(&str, &str)>) -> Option<Seen> {
    let checks: Vec<_> =
        links.iter().take(MAX_LINKS).map(|(url, hash)| hashed(fetcher, url, hash)).collect();
    let results = join_all(checks)
        .await
        .into_iter()
        .map(|body| body.map(|_| Seen::passed("each hash matches")));
    Seen::worst(results.chain(too_many(links.len())))
}

pub(super) fn too_many(links: usize) -> Option<Checked> {
    (links > MAX_LINKS)
        .then(|| Err(Seen::partial(format!("only {MAX_LINKS} of {links} were checked"))))
}

/// The document at `url`, if it has the hash that is `expected`.
pub(super) async fn hashed(fetcher: &Fetcher, url: &str, expected: &str) -> Checked<Bytes> {
    let body = document(fetcher, url).await?;
    let hash = Digest::of(&body);
    match expected.rsplit(':').next().is_some_and(|hex| hex.eq_ignore_ascii_case(&hash.to_string()))
    {
        true => Ok(body),
        false => Err(Seen::mismatch(format!("{url}: {expected}"), fingerprint(hash))),
    }
}

/// A document that has to exist. Only a server that says it does not is a mismatch.
pub(super) async fn document(fetcher: &Fetcher, url: &str) -> Checked<Bytes> {
    if !url.starts_with("https://") {
        return Err(Seen::partial(format!("{url} is not an https URL, so it is not fetched")));
    }
    let reply = fetcher.get(url, MAX_BYTES).await?;
    match reply.status().as_u16() {
        200 => Ok(reply.into_body()),
        404 | 410 => Err(Seen::mismatch(format!("a document at {url}"), reply.status())),
        _ => Err(FetchError::Unreachable(format!("{url} answered {}", reply.status())).into()),
    }
}
