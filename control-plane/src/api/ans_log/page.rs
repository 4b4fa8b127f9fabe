//! A badge for people to read.

use maud::{DOCTYPE, PreEscaped, html};
use serde_json::Value;

const STYLE: &str = ":root{color-scheme:light dark}\
    body{font:16px/1.5 system-ui,sans-serif;max-width:46rem;margin:2rem auto;padding:0 1rem}\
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
        let value = badge.pointer(pointer)?;
        Some(value.as_str().map_or_else(|| value.to_string(), String::from))
            .filter(|it| !it.is_empty())
    };
    let name = text("/payload/producer/event/agent/name").unwrap_or_default();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width";
            title { (name) ": ANS badge" }
            style { (PreEscaped(STYLE)) }
            h1 { bdi { (name) } }
            dl {
                @for (label, pointer) in FACTS {
                    @if let Some(value) = text(pointer) { dt { (label) } dd { (value) } }
                }
            }
            p { "A registration shows who controls a domain, and says nothing of how \
                its agent behaves." }
        }
    };
    page.into_string()
}
