//! The official A2A SDK, through a sidecar and a gateway.

use std::fs;

use super::{script, until_listening};
use crate::support::{Process, Ran, Site};

#[tokio::test]
#[ignore = "needs Python with a2a-sdk"]
async fn the_sdk_follows_the_card_sends_and_streams_on_every_binding() {
    let site = Site::init("http://127.0.0.1:9");
    let (http, grpc, rules) = (
        site.port + 6,
        site.port + 7,
        "a2a.methods = { '*' = ['travel:book'], CreateTaskPushNotificationConfig = ['travel:hooks'] }",
    );
    let policy = format!(
        "upstreams = {{ web.urls = ['http://127.0.0.1:{http}'], grpc.urls = ['h2c://127.0.0.1:{grpc}'] }}
        [[routes]]\npath = '/travel/**'\nrewrite_prefix = '/'\nupstream = 'web'\n{rules}
        [[routes]]\npath = '/lf.a2a.v1.A2AService/*'\nupstream = 'grpc'\n{rules}"
    );
    fs::write(site.path("policy.toml"), policy).unwrap();
    let mut upstream = Process::spawn(
        site.program("python3").arg(script("a2a_peers.py")).args(["server", &http.to_string()]),
    );
    until_listening(&mut upstream, http).await;
    let server = site.serve(&[]).await;
    site.agent("booker", "--scope travel:book");
    let (_sidecar, port) = site.sidecar("booker", "").await;

    let said = Ran::of(
        site.program("python3")
            .arg(script("a2a_peers.py"))
            .args(["client", &format!("http://127.0.0.1:{port}/travel")]),
    )
    .ok();
    let lines: Vec<_> = said.lines().collect();
    assert_eq!(lines.len(), 9, "{said}");
    for binding in lines.chunks(3) {
        assert_eq!(binding[..2], ["1 booked Oslo", "3 booked Oslo"], "{said}");
        assert!(binding[2].contains("travel:hooks") || binding[2].contains("455"), "{said}");
    }
    // Had the card sent it straight to the server, the gateway would have seen none of them.
    server.counts(r#"requests_total{code="allowed",route="/lf.a2a.v1.A2AService/*"}"#, 2).await;
    server.counts(r#"requests_total{code="scope-required",route="/travel/**"}"#, 2).await;
}
