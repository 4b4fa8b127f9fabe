//! A badge for people to read.

use serde_json::Value;

const STYLE: &str = ":root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;max-width:46rem;margin:2rem auto;padding:0 1rem}\
    dt{font-weight:600}dd{margin:0 0 .75rem;overflow-wrap:anywhere}";

/// What to show, and where it is in the badge.
const FACTS: [(&str, &str); 12] = [
    ("Status", "/status"),
    ("ANS name", "/payload/producer/event/ansName"),
    ("Description", "/payload/producer/event/agent/description"),
    ("Provider", "/payload/producer/event/agent/providerId"),
    ("Latest event", "/payload/producer/event/eventType"),
    ("At", "/payload/producer/event/timestamp"),
    ("Domain validation", "/payload/producer/event/attestations/domainValidation"),
    ("Identity Certificate", "/payload/producer/event/attestations/identityCert/fingerprint"),
    ("Server certificate", "/payload/producer/event/attestations/serverCert/fingerprint"),
    ("Expires", "/payload/producer/event/expiresAt"),
    ("Log entry", "/inclusionProof/leafIndex"),
    ("Log root", "/inclusionProof/rootHash"),
];

pub(super) fn render(badge: &Value) -> String {
    let text = |pointer| {
        badge
            .pointer(pointer)
            .map(|value| escape(&value.as_str().map_or_else(|| value.to_string(), String::from)))
            .filter(|text| !text.is_empty())
    };
    let facts: String = FACTS
        .iter()
        .filter_map(|(label, pointer)| {
            Some(format!("<dt>{label}</dt><dd>{}</dd>\n", text(pointer)?))
        })
        .collect();
    let name = text("/payload/producer/event/agent/name").unwrap_or_default();
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{name}: ANS badge</title><style>{STYLE}</style>\n<h1><bdi>{name}</bdi></h1>\n<dl>\n{facts}</dl>\n\
         <p>A registration shows who controls a domain, and says nothing of how its agent behaves.</p></html>\n"
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
