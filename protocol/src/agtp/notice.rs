//! Telling an agent's NOTIFY from the platform's.

use http::{HeaderMap, Uri};

/// Whether an agent may send this NOTIFY: it can be read in only one way, and then is not the
/// platform's revocation broadcast (CERT 6.2).
pub fn is_ordinary_notice(target: &Uri, headers: &HeaderMap, body: &[u8]) -> bool {
    let is_json = |body| serde_json::from_str::<serde::de::IgnoredAny>(body).is_ok();
    target.query().is_none()
        && crate::json::is_plain(headers)
        && str::from_utf8(body)
            .is_ok_and(|body| (body.is_empty() || is_json(body)) && !speaks_for_the_platform(body))
}

/// Looks for the words rather than the shape, because implementations differ on the shape.
fn speaks_for_the_platform(text: &str) -> bool {
    let mut parts = text.split("\\u00");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let escaped = part
            .split_at_checked(2)
            .and_then(|(digits, rest)| Some((u8::from_str_radix(digits, 16).ok()?, rest)));
        plain.extend(escaped.map(|(byte, _)| char::from(byte)));
        plain.push_str(escaped.map_or(part, |(_, rest)| rest));
    }
    plain.make_ascii_lowercase();
    plain.contains("infrastructure:broadcast") || plain.contains("certificate_revoked")
}
