//! Real clients' streams, and a revocation cutting each whether or not it is being read.

use super::script;
use crate::support::{GUARDED_ROUTES, Process, Site, World, until};

async fn says(process: &Process, words: &str) {
    until(&format!("it says {words:?}"), async || process.stdout().contains(words)).await;
}

#[tokio::test]
#[ignore = "needs Python with grpcio and websockets"]
async fn grpc_and_websocket_work_until_their_agent_is_revoked() {
    for (kind, scheme, refusal, cut) in [
        ("grpc", "h2c", "PERMISSION_DENIED", "cut UNAVAILABLE"),
        ("websocket", "http", "455", "cut ABNORMALLY"),
    ] {
        let site = Site::init("http://127.0.0.1:9");
        let python = |line: String| {
            Process::spawn(site.program("python3").arg(script("streams.py")).args(line.split(' ')))
        };
        site.edit(
            "policy.toml",
            "http://127.0.0.1:9",
            &format!("{scheme}://127.0.0.1:{}", site.port + 6),
        );
        site.append("policy.toml", GUARDED_ROUTES);
        let (upstream, server) =
            (python(format!("{kind}-server {}", site.port + 6)), site.serve(&[]).await);
        says(&upstream, "listening").await;

        site.agent("payer", "");
        let clients = ["reading", "stalled"]
            .map(|manner| python(format!("{kind} payer {} {manner}", site.port)));
        for client in &clients {
            says(client, &format!("alice@example.com 42\n{refusal}\nflowing\n")).await;
        }
        assert!(!upstream.stdout().contains("closed"));
        site.run("agent revoke payer").ok();
        says(&clients[0], cut).await;
        until("both are closed upstream", async || {
            upstream.stdout().matches("closed").count() == 2
        })
        .await;
        server.counts("connections", 0).await;
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curls_streams_are_cut_in_both_versions() {
    let World { site, server, upstream } = World::start().await;
    site.agent("payer", "");
    let curl = |flags: &str| {
        let line = format!(
            "-sSN -m 60 --cacert payer/ca.pem --cert payer/cert.pem --key payer/key.pem {flags}"
        );
        Process::spawn(
            site.program("curl")
                .args(line.replace("URL", &format!("https://localhost:{}", site.port)).split(' ')),
        )
    };
    let mut reading = ["--http1.1 URL/events", "--http2 URL/events"].map(curl);
    let _stalled = ["--http1.1", "--http2"]
        .map(|flag| curl(&format!("{flag} --limit-rate 1 -o /dev/null URL/flood")));
    until("all four are open", async || {
        upstream.open_streams() >= 4 && upstream.paths().len() == 4
    })
    .await;
    for curl in &reading {
        says(curl, "data: tick").await;
    }
    site.run("agent revoke payer").ok();
    for curl in &mut reading {
        assert!(!curl.ended().await.success());
    }
    server.counts("connections", 0).await;
    until("the upstream is left alone", async || upstream.open_streams() == 0).await;
}
