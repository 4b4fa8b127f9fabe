//! Reloading, draining, handing over, and looking at a running gateway.

use std::{
    fs,
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use rustix::process::Signal;
use serde_json::Value;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::support::{
    Agent, AgtpCaller, Client, Reply, Server, Site, Upstream, Version, World, ends_abruptly,
    eventually, is_flowing, until,
};

const RELOADS: &str = r#"reloads_total{result="ok"}"#;

/// Callers of each kind that fail the test at their first error.
struct Load {
    callers: JoinSet<()>,
    served: Arc<AtomicU64>,
    stop: CancellationToken,
}

impl Load {
    fn start(agent: &Agent, site: &Site) -> Self {
        let mut load = Self {
            callers: JoinSet::new(),
            served: Arc::default(),
            stop: CancellationToken::new(),
        };
        for (version, keeps_alive) in [
            (Version::Http1, true),
            (Version::Http1, true),
            (Version::Http1, false),
            (Version::Http2, false),
        ] {
            let (client, served, stop) =
                (agent.client(site, version), load.served.clone(), load.stop.clone());
            load.callers.spawn(async move {
                let mut connection = client.connect().await.unwrap();
                while !stop.is_cancelled() {
                    let reply = Reply::get(&connection, "/load").await.unwrap();
                    assert_eq!(reply.status, 200);
                    served.fetch_add(1, SeqCst);
                    if !keeps_alive || reply.headers.contains_key("connection") {
                        connection = client.connect().await.unwrap();
                    }
                }
            });
        }
        let (client, port, served, stop) = (
            agent.client(site, Version::Http1),
            site.port + 4,
            load.served.clone(),
            load.stop.clone(),
        );
        load.callers.spawn(async move {
            let mut caller = AgtpCaller::at(client.clone(), port).await;
            while !stop.is_cancelled() {
                let reply = caller.call("QUERY /load", &[], "").await.unwrap();
                assert_eq!(reply.status, 200);
                served.fetch_add(1, SeqCst);
                if reply.headers.contains_key("connection") {
                    caller = AgtpCaller::at(client.clone(), port).await;
                }
            }
        });
        load
    }

    async fn goes_on(&mut self, requests: u64) {
        let target = self.served.load(SeqCst) + requests;
        until("more requests are served", async || {
            self.callers.try_join_next().transpose().unwrap();
            self.served.load(SeqCst) >= target
        })
        .await;
    }

    async fn finish(mut self) {
        self.goes_on(50).await;
        self.stop.cancel();
        self.callers.join_all().await;
    }
}

#[tokio::test]
async fn a_hundred_reloads_and_a_handover_fail_no_request() {
    let World { site, mut server, upstream: _upstream } = World::start().await;
    let (agent, doomed) = (site.agent("payer", ""), site.agent("doomed", ""));
    let (_connection, mut events) = doomed.client(&site, Version::Http2).stream("/events").await;
    let mut load = Load::start(&agent, &site);
    for round in 1..=100 {
        site.append(
            "policy.toml",
            &format!("[[routes]]\npath = '/r{round}'\nupstream = 'default'\n"),
        );
        server.signal(Signal::HUP);
        until("it reloads", async || server.metric(RELOADS).await >= f64::from(round)).await;
        load.goes_on(2).await;
    }
    assert!(is_flowing(&mut events).await);

    // A successor that cannot start leaves the running process in place.
    site.run("serve gateway --take-over").fails(2, "same roles");
    site.run("serve").fails(2, "--take-over");
    load.goes_on(50).await;

    let successor = site.serve(&["--take-over"]).await;
    until("the old process drains", async || server.stderr().contains("draining")).await;
    load.goes_on(200).await;
    assert!(is_flowing(&mut events).await);
    assert_eq!(site.json("session list --agent doomed")[0]["protocol"], "http2");

    // A revocation reaches the session that is still on the old process, which then has none left.
    site.run("agent revoke doomed").ok();
    assert!(ends_abruptly(events).await);
    assert!(server.process.ended().await.success());
    load.finish().await;

    until("the new state is confirmed", async || site.path("gateway/heartbeat").exists()).await;
    assert!(successor.terminate().await.success());
    let _server = site.serve(&["gateway"]).await;
    assert_eq!(
        (agent.status(&site, "/").await, doomed.status(&site, "/").await),
        (Some(200), None)
    );
}

#[tokio::test]
async fn a_changed_policy_ends_only_the_streams_it_forbids_and_a_bad_one_changes_nothing() {
    let World { site, server, upstream: _upstream } = World::start().await;
    let agent = site.agent("payer", "");
    let (connection, mut kept) = agent.client(&site, Version::Http2).stream("/kept/events").await;
    let forbidden = Client::stream_on(&connection, "/secret/events").await;

    site.append(
        "policy.toml",
        "[[routes]]\npath = '/secret/**'\nupstream = 'default'\nscopes = ['a:b']\n",
    );
    assert!(ends_abruptly(forbidden).await);
    server.logged("request", "policy-changed").await;

    site.edit("scopegate.toml", "# access_log = true", "access_log = false");
    until("the ignored key is named", async || {
        server.stderr().contains("gateway.access_log needs a new")
    })
    .await;

    site.append("policy.toml", "scoops = []\n");
    server.counts(r#"reloads_total{result="failed"}"#, 1).await;
    until("the mistake is named", async || server.stderr().contains("scoops")).await;
    assert_eq!(agent.status(&site, "/secret/1").await, Some(455));
    assert!(is_flowing(&mut kept).await);
}

#[tokio::test]
async fn sigterm_lets_requests_finish_until_the_deadline() {
    let World { site, mut server, upstream: _upstream } =
        World::with(|site| site.limit("drain_timeout = '4s'")).await;
    let agent = site.agent("payer", "");
    let (_connection, mut events) = agent.client(&site, Version::Http1).stream("/events").await;
    let mut native = AgtpCaller::of(&agent, &site).await;
    server.signal(Signal::TERM);
    until("a busy AGTP connection is closed between requests", async || {
        native.call("QUERY /", &[], "").await.is_err()
    })
    .await;
    until("it is not ready", async || server.operations("/readyz").await.1.contains("draining"))
        .await;
    until("it accepts nobody", async || agent.status(&site, "/").await.is_none()).await;
    assert_eq!(site.json("session list")[0]["protocol"], "http1");
    site.run("serve --take-over").fails(1, "is draining");
    assert!(is_flowing(&mut events).await);
    assert!(ends_abruptly(events).await && server.process.ended().await.success());
    server.logged("session-ended", "drain-timeout").await;
}

#[tokio::test]
async fn sessions_are_listed_and_killed() {
    let World { site, server, upstream: _upstream } = World::start().await;
    let [payer, other] = ["payer", "other"].map(|name| site.agent(name, ""));
    let (_first, events) = payer.client(&site, Version::Http2).stream("/events").await;
    let (_second, mut others) = other.client(&site, Version::Http1).stream("/events").await;
    let mut native = AgtpCaller::of(&payer, &site).await;
    assert_eq!(native.outcome("QUERY /", &[], "").await, "200");

    let listed = site.json("session list --agent payer");
    let protocols: Vec<_> = listed.as_array().unwrap().iter().map(|it| &it["protocol"]).collect();
    assert_eq!(protocols, ["http2", "agtp"]);
    site.run(&format!("session kill {}", listed[0]["id"])).ok();
    assert!(ends_abruptly(events).await);
    assert_eq!(native.outcome("QUERY /", &[], "").await, "200");
    site.run(&format!("session kill --agent {}", payer.id())).ok();
    assert!(native.call("QUERY /", &[], "").await.is_err() && is_flowing(&mut others).await);
    server.logged("session-ended", "killed").await;

    site.run("session kill 999").fails(1, "no open session");
    drop(server);
    site.run("session list").fails(1, "no process is serving");
}

#[tokio::test]
async fn a_log_that_nobody_reads_stalls_nothing_and_its_losses_are_counted() {
    let upstream = Upstream::start();
    let site = Site::init(&upstream.url());
    let (_unread, pipe) = std::io::pipe().unwrap();
    let server =
        Server::start_with_stdout(&mut site.command("serve"), Some(Stdio::from(pipe))).await;
    let connection = site.agent("payer", "").client(&site, Version::Http1).connect().await.unwrap();
    let path = format!("/{}", "x".repeat(1000));
    until("lines are dropped", async || {
        for _ in 0..500 {
            assert_eq!(Reply::get(&connection, &format!("{path};")).await.unwrap().status, 400);
        }
        server.metric("log_lines_dropped_total").await > 0.0
    })
    .await;
    assert!(server.terminate().await.success());
}

#[tokio::test]
async fn a_trace_passes_through_and_its_span_reaches_the_collector() {
    const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
    let collector = Upstream::start();
    let World { site, server, upstream: _upstream } = World::with(|site| {
        site.append(
            "scopegate.toml",
            &format!("[gateway.tracing]\notlp_endpoint = '{}'\n", collector.url()),
        )
    })
    .await;
    let (client, parent) =
        (site.agent("payer", "").client(&site, Version::Http1), "00f067aa0ba902b7");
    let reply =
        client.get("/a", &[("traceparent", &format!("00-{TRACE}-{parent}-01"))]).await.unwrap();
    let forwarded = reply.json()["headers"]["traceparent"].as_str().unwrap().to_owned();

    let export = eventually("a span is exported", async || collector.described().pop()).await;
    let body: Value = serde_json::from_str(export["body"].as_str().unwrap()).unwrap();
    let span = &body["resourceSpans"][0]["scopeSpans"][0]["spans"][0];
    assert_eq!(
        [&export["uri"], &span["traceId"], &span["parentSpanId"]],
        ["/v1/traces", TRACE, parent]
    );
    assert_eq!(forwarded, format!("00-{TRACE}-{}-01", span["spanId"].as_str().unwrap()));
    until("it is logged", async || server.log().iter().any(|line| line["trace_id"] == TRACE)).await;
}

#[tokio::test]
async fn the_control_socket_works_in_a_directory_with_a_long_name() {
    let site = Site::init("http://127.0.0.1:9");
    let dir = "d".repeat(150);
    fs::rename(site.home(".scopegate"), site.home(&dir)).unwrap();
    let _server = site.serve(&["--dir", &dir]).await;
    until("it answers", async || {
        site.run(&format!("session list --dir {dir}")).stdout.contains("No open")
    })
    .await;
}
