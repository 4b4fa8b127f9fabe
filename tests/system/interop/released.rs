//! A mixed fleet: the programs of release 0.1.0, built from its commit, beside today's.

use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use scopegate_client::Endpoint;
use scopegate_protocol::{api::Transition, feed::Position};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{postgres::Postgres, until_listening};
use crate::support::{
    Agent, Load, Process, Ran, Server, Site, Upstream, Version, World, ends_abruptly, in_time,
    is_flowing, until,
};

const COMMIT: &str = "987e40d";

/// The release's binary. It takes minutes to build, so it is kept in Cargo's build directory.
static RELEASED: LazyLock<PathBuf> = LazyLock::new(|| {
    let binary = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("scopegate-{COMMIT}"));
    if !binary.exists() {
        let work = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let run = |program, words: &[&str]| {
            Ran::of(Command::new(program).args(words).current_dir(&work)).ok();
        };
        let archive = work.path().join("source.tar");
        let archive = archive.to_str().unwrap();
        run("git", &["-C", env!("CARGO_MANIFEST_DIR"), "archive", "--output", archive, COMMIT]);
        run("tar", &["-xf", archive]);
        let unoptimised = ["--target-dir", "target", "--config", "profile.dev.debug=false"];
        run("cargo", &[&["build", "--locked"], &unoptimised[..]].concat());
        fs::rename(work.path().join("target/debug/scopegate"), &binary).unwrap();
    }
    binary
});

/// The release's `scopegate` with the words of `line`, in the working directory of `site`.
fn released(site: &Site, line: &str) -> Command {
    let mut command = site.program(&*RELEASED);
    command.args(line.split_whitespace()).env("SCOPEGATE_WORKERS", "2");
    command
}

#[track_caller]
fn released_json(site: &Site, line: &str) -> Value {
    serde_json::from_str(&Ran::of(&mut released(site, &format!("{line} --json"))).ok()).unwrap()
}

async fn serve_released(site: &Site) -> Server {
    let server = Server::start(&mut released(site, "serve")).await;
    until("the release is ready", async || server.operations("/readyz").await.0 == 200).await;
    server
}

/// Today's deployment, once there is a release to run beside it.
async fn world() -> World {
    LazyLock::force(&RELEASED);
    World::start().await
}

/// A gateway of the release, which has joined `world`.
async fn released_gateway(world: &World) -> (Site, Server) {
    let (edge, invitation) = (Site::empty(), world.site.json("gateway add edge"));
    let (token, upstream) = (invitation["token"].as_str().unwrap(), world.upstream.url());
    released_json(
        &edge,
        &format!("gateway join --token {token} --upstream {upstream} --base-port {}", edge.port),
    );
    let server = serve_released(&edge).await;
    (edge, server)
}

/// Revokes an agent that has a stream open at `edge`, and expects both gateways to acknowledge.
async fn a_revocation_reaches(edge: &Site, site: &Site) {
    let agent = site.agent("doomed", "");
    let (_connection, mut events) = agent.client(edge, Version::Http2).stream("/events").await;
    assert!(is_flowing(&mut events).await);
    let revoked = site.json("agent revoke doomed");
    assert_eq!(revoked["gateways"]["acknowledged"].as_array().unwrap().len(), 2, "{revoked}");
    assert!(ends_abruptly(events).await);
    assert_eq!(agent.status(edge, "/").await, None);
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn its_gateway_follows_todays_control_plane() {
    let world = world().await;
    let early = world.site.agent("early", "");
    let (edge, _server) = released_gateway(&world).await;
    assert_eq!(early.status(&edge, "/").await, Some(200));
    world.site.run("agent suspend early").ok();
    assert_eq!(early.status(&edge, "/").await, Some(503));
    world.site.run("agent reinstate early").ok();
    assert_eq!(early.status(&edge, "/").await, Some(200));
    a_revocation_reaches(&edge, &world.site).await;
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn its_gateway_follows_todays_key_rotations() {
    let world = world().await;
    let (edge, _server) = released_gateway(&world).await;
    for key in ["feed", "governance", "log", "intermediate"] {
        world.site.run(&format!("rotate {key}")).ok();
        let agent = world.site.agent(&format!("after-{key}"), "");
        until("the new agent is served", async || agent.status(&edge, "/").await == Some(200))
            .await;
    }
    a_revocation_reaches(&edge, &world.site).await;
}

#[tokio::test]
#[ignore = "builds release 0.1.0, and needs Python"]
async fn its_gateway_is_spared_a_change_of_a_later_format() {
    let world = world().await;
    let (edge, server) = released_gateway(&world).await;
    let query = |sql: &str| {
        let script = "import sqlite3, sys
with sqlite3.connect(sys.argv[1], timeout=30) as db: print(*db.execute(sys.argv[2]).fetchone())";
        let database = world.site.path("control-plane/registry.db");
        Ran::of(world.site.program("python3").args(["-c", script]).arg(database).arg(sql)).ok()
    };
    world.site.agent("early", "");
    let head = query("SELECT sequence, history FROM feed ORDER BY sequence DESC");
    let (sequence, history) = head.trim().split_once(' ').unwrap();
    let head = Position { sequence: sequence.parse().unwrap(), history: history.parse().unwrap() };
    let later = json!({ "format": 2, "unheard_of": {} }).to_string();
    let Position { sequence, history } = head.advance(later.as_bytes());
    query(&format!("INSERT INTO feed VALUES ({sequence}, '{history}', '{later}') RETURNING 1"));

    a_revocation_reaches(&edge, &world.site).await;
    assert!(!server.stderr().contains("not following"), "{}", server.stderr());
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn its_sidecar_calls_as_an_agent_that_it_enrolled() {
    let World { site, server: _server, upstream: _upstream } = world().await;
    let grant = site.json("agent add payer --owner alice@example.com");
    released_json(
        &site,
        &format!("enroll --token {} --out payer", grant["token"].as_str().unwrap()),
    );
    released_json(&site, "renew --identity payer");
    let port = site.port + 6;
    let line = format!(
        "sidecar https://localhost:{} --identity payer --listen 127.0.0.1:{port}",
        site.port
    );
    let mut sidecar = Process::spawn(&mut released(&site, &line));
    until_listening(&mut sidecar, port).await;
    let get = async || {
        let mut tcp = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await.unwrap();
        tcp.write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
            .await
            .unwrap();
        let mut response = String::new();
        in_time(tcp.read_to_string(&mut response)).await.unwrap();
        response
    };
    assert!(get().await.contains(&Agent::load(&site.home("payer")).id()));
    site.run("agent revoke payer").ok();
    until("the sidecar says why it is refused", async || get().await.contains("is revoked")).await;
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn its_log_monitor_shares_a_file_with_todays() {
    let World { site, server: _server, upstream: _upstream } = world().await;
    let line = format!("log monitor --once --owner alice@example.com --log {}", site.log_url());
    let first = site.agent("first", "");
    assert!(Ran::of(&mut released(&site, &line)).ok().contains(&first.id()));
    let second = site.agent("second", "");
    let printed = site.run(&line).ok();
    assert!(printed.contains(&second.id()) && !printed.contains(&first.id()), "{printed}");
    site.run("rotate log").ok();
    site.run("agent revoke first").ok();
    let printed = Ran::of(&mut released(&site, &line)).ok();
    assert!(printed.contains(&first.id()) && !printed.contains(&second.id()), "{printed}");
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn its_admin_commands_change_todays_registry() {
    let World { site, server: _server, upstream: _upstream } = world().await;
    released_json(&site, "agent add payer --owner alice@example.com --scope a:b --out payer");
    let agent = Agent::load(&site.home("payer"));
    for (step, status) in [("suspend", Some(503)), ("reinstate", Some(200)), ("revoke", None)] {
        released_json(&site, &format!("agent {step} payer"));
        assert_eq!(agent.status(&site, "/").await, status, "{step}");
    }
    let key = released_json(&site, "key add reader --role auditor");
    site.run_as(&key, "agent list").ok();
    released_json(&site, "key revoke reader");
    assert_eq!(site.run_as(&key, "agent list").status, Some(1));
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn its_admin_commands_read_todays_registry() {
    let World { site, server: _server, upstream: _upstream } = world().await;
    let id = site.agent("payer", "").id();
    let verify = format!("log verify payer --log {}", site.log_url());
    for (line, expected) in [
        ("agent list", &*id),
        ("agent show payer", &id),
        ("cert list", &id),
        (&verify, &id),
        ("audit", "payer"),
        ("key list", "admin"),
        ("gateway list", "local"),
        ("rotate status", "BEGIN CERTIFICATE"),
    ] {
        assert!(released_json(&site, line).to_string().contains(expected), "{line}");
    }
}

#[tokio::test]
#[ignore = "builds release 0.1.0"]
async fn todays_server_takes_over_from_it() {
    let (site, upstream) = (Site::empty(), Upstream::start());
    released_json(&site, &format!("init --upstream {} --base-port {}", upstream.url(), site.port));
    site.ans(crate::support::NO_DNS);
    let mut predecessor = serve_released(&site).await;
    let [steady, doomed] = ["steady", "doomed"].map(|name| {
        released_json(&site, &format!("agent add {name} --owner alice@example.com --out {name}"));
        Agent::load(&site.home(name))
    });
    let (_connection, mut events) = doomed.client(&site, Version::Http2).stream("/events").await;
    let load = Load::start(steady.client(&site, Version::Http1), "/");
    load.go_on().await;

    let _successor = site.serve(&["--take-over"]).await;
    until("the release drains", async || predecessor.stderr().contains("draining")).await;
    load.go_on().await;
    assert!(is_flowing(&mut events).await);

    // The stream is still in the release's process, which now follows today's control plane.
    site.run("agent revoke doomed").ok();
    assert!(ends_abruptly(events).await);
    assert!(predecessor.process.ended().await.success());
    load.finish().await;
    assert_eq!(doomed.status(&site, "/").await, None);
}

#[tokio::test]
#[ignore = "builds release 0.1.0, and needs PostgreSQL"]
async fn its_replica_passes_on_what_todays_has_registered_and_revoked() {
    LazyLock::force(&RELEASED);
    let (postgres, upstream, old) = (Postgres::start().await, Upstream::start(), Site::empty());
    let (upstream_url, database) = (upstream.url(), postgres.url("postgres"));
    released_json(
        &old,
        &format!("init --upstream {upstream_url} --base-port {} --database {database}", old.port),
    );
    old.ans(crate::support::NO_DNS);
    let _release = serve_released(&old).await;
    let new = old.replica();
    let _today = new.serve(&["control-plane"]).await;

    let url = format!("https://127.0.0.1:{}", new.port + 1).parse().unwrap();
    let endpoint = Endpoint { url, ..new.endpoint() };
    let admin = endpoint.connect_with_secret(new.admin_secret()).await.unwrap();
    let agent = Agent::register(&admin, "payer").await;
    until("its gateway admits the agent", async || agent.status(&old, "/").await == Some(200))
        .await;
    admin.change_status("payer", Transition::Revoke, &Default::default()).await.unwrap();
    until("its gateway refuses the agent", async || agent.status(&old, "/").await.is_none()).await;
}
