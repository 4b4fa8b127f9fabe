//! Paths, through the decision. What follows a line feed is the request's authority.

#![no_main]

use std::{sync::LazyLock, time::Duration};

use http::{HeaderMap, Uri};
use libfuzzer_sys::fuzz_target;
use percent_encoding::percent_decode_str;
use scopegate_policies::{Caller, Conditions, Policy, Request};
use scopegate_protocol::{AgentId, Digest, Status};

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let source = r#"
        upstreams.u.urls = ["http://127.0.0.1:1"]
        routes = [
            { path = "/**", upstream = "u" },
            { path = "/risk/**", upstream = "u", scopes = ["a:b"] },
            { path = "/é/*/keys", upstream = "u", scopes = ["a:b"] },
            { path = "/old/**", upstream = "u", rewrite_prefix = "/new" },
            { host = "*.closed.test", path = "/**", upstream = "u", scopes = ["a:b"] },
        ]"#;
    Policy::compile(source).unwrap()
});

const SEEDS: [&str; 6] = [
    "/a/./b//../%63%3B%25\n[::1]:8443",
    "/x/%2e%2E/risk/1",
    "/RI%C5%BF%E2%84%AA",
    "/%C3%A9/1/keys/",
    "/old/a/../é",
    "/\nA.Closed.test.:1",
];

fuzz_target!(init: scopegate_fuzz::plant("path", SEEDS), |data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    let (path, authority) = text.split_once('\n').unwrap_or((&text, "open.test"));
    check(path, authority);
});

fn check(path: &str, authority: &str) {
    let Some(forwarded) = decide(path, authority) else { return };
    assert_eq!(forwarded.parse::<Uri>().unwrap().path(), forwarded);
    assert_eq!(decide(&forwarded, authority).as_ref(), Some(&forwarded));

    let meant = resolve(&forwarded);
    // A segment that is encoded twice may be removed by `..`, and then no server ever reads it.
    if !path.contains("%25") {
        let mut sent = resolve(path);
        if sent.first().is_some_and(|first| first == b"old") {
            sent[0] = b"new".into();
        }
        assert_eq!(meant, sent);
    }
    assert!(!forwarded.contains("//"));
    assert!(forwarded.split('/').all(|segment| !matches!(segment, "." | "..")));

    let folded: Vec<_> =
        meant.iter().map(|it| String::from_utf8_lossy(it).to_uppercase().to_lowercase()).collect();
    let folded: Vec<_> = folded.iter().map(String::as_str).collect();
    assert!(!matches!(folded[..], ["risk", ..] | ["é", _, "keys"]));
    let host = authority.split(':').next().unwrap().trim_matches('.').to_ascii_lowercase();
    assert!(host.starts_with('[') || !host.ends_with(".closed.test"));
}

/// The path to forward for a caller with no scopes.
fn decide(path: &str, authority: &str) -> Option<String> {
    let caller = Caller::transport_only(AgentId(Digest::default()));
    let conditions = Conditions {
        status: Status::Active,
        trust_age: Duration::ZERO,
        max_staleness: Duration::MAX,
        score: None,
    };
    let request =
        Request { method: "GET", authority, path, headers: &HeaderMap::new(), asks: None };
    Some(POLICY.decide(&caller, conditions, request).ok()?.path.into_owned())
}

/// The reading of a careless server, which decodes twice, splits at backslashes too, and drops
/// parameters.
fn resolve(path: &str) -> Vec<Vec<u8>> {
    let bare: Vec<_> = path.split('/').map(|segment| segment.split(';').next().unwrap()).collect();
    let once: Vec<_> = percent_decode_str(&bare.join("/")).collect();
    let twice: Vec<_> = percent_encoding::percent_decode(&once).collect();
    let mut segments = Vec::new();
    for segment in twice.split(|byte| matches!(byte, b'/' | b'\\')) {
        match segment {
            b"" | b"." => {}
            b".." => _ = segments.pop().expect("it stays below the root"),
            _ => segments.push(segment.to_vec()),
        }
    }
    segments
}
