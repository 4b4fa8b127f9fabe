//! A gateway facing a control plane that lies or replays.

use std::{
    cell::RefCell,
    convert::Infallible,
    fs,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use http::{Request, Response};
use http_body_util::StreamBody;
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use scopegate_client::{Identity, RotatingIdentity, tls};
use scopegate_os::files;
use scopegate_protocol::{
    Digest, Status, Timestamp,
    cert::Certificate,
    feed::{Change, Evidence, Frame, Message, Position},
    key::{PrivateKey, VerifyingKey},
    log::{SignedHead, merkle::Root},
};
use serde_json::{Value, json};
use tokio::{net::TcpListener, time::sleep};
use tokio_rustls::TlsAcceptor;

use crate::support::{Agent, Authority, Site, Upstream, in_time, until};

fn identity(site: &Site, role: &str) -> Arc<RotatingIdentity> {
    let path = site.path(role).join("identity.pem");
    RotatingIdentity::new(Identity::load(&path, &path).unwrap())
}

/// Takes the control plane's port and TLS key, and serves `frames` until the gateway hangs up.
async fn impersonate(site: &Site, frames: &[Bytes]) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, site.port + 1)).await.unwrap();
    let mut tls = tls::server_builder()
        .with_no_client_auth()
        .with_cert_resolver(identity(site, "control-plane"));
    tls.alpn_protocols = vec![b"h2".into()];
    let acceptor = TlsAcceptor::from(Arc::new(tls));
    let bytes: Vec<u8> = frames
        .iter()
        .flat_map(|frame| [&(frame.len() as u32).to_be_bytes(), &frame[..]].concat())
        .collect();
    // The gateway also calls for its keys, and on other connections to make its reports.
    let serve = async |tcp| {
        let has_followed = Arc::new(AtomicBool::new(false));
        let service = service_fn(|request: Request<_>| {
            let is_feed = request.uri().path() == "/v1/feed";
            has_followed.fetch_or(is_feed, Ordering::Relaxed);
            let data = Ok::<_, Infallible>(hyper::body::Frame::data(Bytes::from(bytes.clone())));
            let body = StreamBody::new(stream::iter([data]).chain(stream::pending()));
            std::future::ready(is_feed.then(|| Response::new(body)).ok_or("only the feed is here"))
        });
        if let Ok(tls) = acceptor.accept(tcp).await {
            let _ = http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(tls), service)
                .await;
        }
        has_followed.load(Ordering::Relaxed)
    };
    let connections = stream::poll_fn(|cx| listener.poll_accept(cx).map(|it| Some(it.unwrap().0)));
    assert!(in_time(connections.map(serve).buffer_unordered(8).any(std::future::ready)).await);
}

#[tokio::test]
async fn a_forged_replayed_or_reordered_message_changes_nothing() {
    let upstream = Upstream::start();
    let site = Site::init(&upstream.url());
    let control_plane = site.serve(&["control-plane"]).await;
    let agent = site.agent("payer", "");
    let feed_key =
        VerifyingKey::of(&files::read_key(&site.path("control-plane/keys/feed.key")).unwrap())
            .unwrap();

    // Record the real frames of a history that the gateway follows only part of.
    let connection = site.endpoint().connect_as(identity(&site, "gateway")).await.unwrap();
    let (mut frames, acknowledger) = connection.follow(None).await.unwrap();
    acknowledger.acknowledge(u64::MAX);
    let snapshot = frames.next().await.unwrap().unwrap();
    let mut record = async |step: &str| {
        tokio::task::yield_now().await;
        site.json(&format!("agent {step} payer"));
        loop {
            let frame = frames.next().await.unwrap().unwrap();
            if let Message::Changes { to, head, .. } =
                Frame::open(&frame, &feed_key).unwrap().message
            {
                break (frame, (to, head));
            }
        }
    };
    let gateway = site.serve(&["gateway"]).await;
    record("suspend").await;
    let (replayed, _) = record("reinstate").await;
    let (_, (held, head)) = record("suspend").await;
    drop(gateway);
    let (next, _) = record("reinstate").await;
    record("suspend").await;
    let (early, _) = record("reinstate").await;
    drop(control_plane);

    let reinstate =
        Change::Status { agent_id: agent.id().parse().unwrap(), status: Status::Active };
    let message = Message::Changes {
        from: held,
        to: Position::advance(held, b""),
        head,
        changes: vec![reinstate],
    };
    let forged =
        Frame::seal(&message, &Evidence::default(), &PrivateKey::generate_ed25519().unwrap())
            .unwrap();
    let mut altered = next.to_vec();
    *altered.last_mut().unwrap() = b' ';

    let gateway = site.serve(&["gateway"]).await;
    let saved = fs::read(site.path("gateway/trust.log")).unwrap();
    for (count, frame) in (1..).zip([
        forged.into(),
        altered.into(),
        replayed.clone(),
        early,
        snapshot,
        Bytes::from("x"),
    ]) {
        impersonate(&site, &[frame]).await;
        gateway.counts("feed_rejected_total", count).await;
        assert_eq!(agent.get(&site, "/").await.unwrap().outcome(), "503 agent-suspended");
        assert_eq!(fs::read(site.path("gateway/trust.log")).unwrap(), saved);
    }

    // The frame that really is next gets through the same way.
    impersonate(&site, &[next, replayed]).await;
    assert_eq!(agent.status(&site, "/").await, Some(200));
}

#[tokio::test]
async fn a_head_that_does_not_extend_the_last_is_kept_as_evidence() {
    let upstream = Upstream::start();
    let site = Site::init(&upstream.url());
    let control_plane = site.serve(&["control-plane"]).await;
    let key = |name| files::read_key(&site.path("control-plane/keys").join(name)).unwrap();
    let connection = site.endpoint().connect_as(identity(&site, "gateway")).await.unwrap();
    let snapshot = connection.follow(None).await.unwrap().0.next().await.unwrap().unwrap();
    let opened = Frame::open(&snapshot, &VerifyingKey::of(&key("feed.key")).unwrap()).unwrap();
    let Message::Snapshot { at, head: held, .. } = opened.message else { panic!("not a snapshot") };
    let gateway = site.serve(&["gateway"]).await;
    drop(control_plane);

    let fork = Root { size: 1000, hash: Digest::of(b"another history") };
    let head = SignedHead::sign(fork, Timestamp::now(), &key("log.key")).unwrap().bytes().clone();
    let message =
        Message::Changes { from: at, to: at.advance(b""), head: head.clone(), changes: Vec::new() };
    impersonate(
        &site,
        &[Frame::seal(&message, &Evidence::default(), &key("feed.key")).unwrap().into()],
    )
    .await;

    gateway.counts("log_split_view", 1).await;
    until("it is logged", async || gateway.stderr().contains("both are kept in")).await;
    let name = format!("gateway/split-view-{:.16}.json", Digest::of(head.to_string().as_bytes()));
    let evidence: Value = serde_json::from_slice(&fs::read(site.path(&name)).unwrap()).unwrap();
    assert_eq!(evidence, json!({ "held": held, "offered": head }));
}

/// Whoever holds the feed key and the CA's key, but not the log's, sends a new gateway a snapshot
/// whose evidence is to follow.
#[tokio::test]
async fn a_snapshot_without_evidence_admits_only_what_is_then_proved() {
    let upstream = Upstream::start();
    let site = Site::init(&upstream.url());
    let control_plane = site.serve(&["control-plane"]).await;
    let agent = site.agent("payer", "");
    let key = files::read_key(&site.path("control-plane/keys/feed.key")).unwrap();
    let connection = site.endpoint().connect_as(identity(&site, "gateway")).await.unwrap();
    let honest = connection.follow(None).await.unwrap().0.next().await.unwrap().unwrap();
    drop(control_plane);

    let mut snapshot = Frame::open(&honest, &VerifyingKey::of(&key).unwrap()).unwrap().message;
    let Message::Snapshot { at, changes, .. } = &mut snapshot else { panic!("not a snapshot") };
    let Some(&Change::Issued { agent_id, log_index, .. }) = changes.last() else {
        panic!("no certificate")
    };
    let unlogged = Authority::stolen(&site, "intermediate").imitate(&agent, |_| ());
    let Certificate { serial, fingerprint, not_after, .. } = unlogged.certificate();
    changes.push(Change::Issued { agent_id, serial, fingerprint, log_index, not_after });
    let heartbeat = Message::Heartbeat { at: *at, time: Timestamp::now(), cosigned: Vec::new() };
    let seal = |message| Frame::seal(message, &Evidence::default(), &key).unwrap().into();

    let gateway = site.start(&["gateway"]).await;
    impersonate(&site, &[seal(&snapshot), seal(&heartbeat), "x".into()]).await;
    until("it says why it is not ready", async || {
        gateway.operations("/readyz").await.1.contains("has yet to check")
    })
    .await;
    assert_eq!(agent.get(&site, "/").await.unwrap().outcome(), "503 trust-state-stale");

    // The page as a whole can never be proved, so the agent gets in on its own evidence.
    let _control_plane = site.serve(&["control-plane"]).await;
    drop(gateway);
    let gateway = site.serve(&["gateway"]).await;
    assert_eq!(agent.status(&site, "/").await, Some(200));
    assert_eq!(unlogged.get(&site, "/").await.unwrap().outcome(), "503 trust-state-stale");
    until("it is logged", async || gateway.stderr().contains("records something else")).await;
    assert_eq!(gateway.metric("feed_evidence_pending").await, 1.0);

    let revoked = site.json("agent revoke payer");
    assert_eq!(revoked["gateways"]["acknowledged"].as_array().unwrap().len(), 1);
    assert_eq!(agent.status(&site, "/").await, None);
}

#[tokio::test]
async fn a_large_snapshot_is_proved_afterwards_and_then_needs_no_control_plane() {
    let upstream = Upstream::start();
    let site = Site::init(&upstream.url());
    let control_plane = site.serve(&["control-plane"]).await;
    let admin = site.admin().await;
    let register = async |number| Agent::register(&admin, &format!("agent-{number}")).await;
    let agents: Vec<_> = stream::iter(0..400).map(register).buffered(50).collect().await;

    let gateway = site.serve(&["gateway"]).await;
    until("all is proved", async || gateway.stderr().contains("checked the evidence")).await;
    assert_eq!(gateway.metric("feed_evidence_pending").await, 0.0);
    drop((control_plane, gateway));
    let _gateway = site.serve(&["gateway"]).await;
    for agent in agents.iter().step_by(57) {
        assert_eq!(agent.status(&site, "/").await, Some(200));
    }
}

/// Streams share their reads of the store, and a shared one must never be passed off as newer.
#[tokio::test]
async fn no_stream_is_told_that_nothing_has_changed_after_something_has() {
    let site = Site::init("http://127.0.0.1:1");
    let _control_plane = site.serve(&["control-plane"]).await;
    let key = files::read_key(&site.path("control-plane/keys/feed.key")).unwrap();
    let (key, admin) = (VerifyingKey::of(&key).unwrap(), site.admin().await);
    let connection = site.endpoint().connect_as(identity(&site, "gateway")).await.unwrap();

    // Each registration is two changes, and was committed before the time beside it.
    let committed = RefCell::new(Vec::new());
    let register = async {
        for number in 1..=40 {
            Agent::register(&admin, &format!("agent-{number}")).await;
            committed.borrow_mut().push((2 * number, Timestamp::now()));
            sleep(Duration::from_millis(number * 3)).await;
        }
    };
    let follow = async |delay: u64| {
        sleep(Duration::from_millis(delay)).await;
        let (mut frames, _acknowledger) = connection.follow(None).await.unwrap();
        let mut heartbeats = Vec::<(u64, Timestamp)>::new();
        while heartbeats.last().is_none_or(|(sequence, _)| *sequence < 80) {
            let frame = frames.next().await.unwrap().unwrap();
            if let Message::Heartbeat { at, time, .. } = Frame::open(&frame, &key).unwrap().message
            {
                heartbeats.push((at.sequence, time));
            }
        }
        heartbeats
    };
    let ((), streams) = tokio::join!(register, join_all([0, 30, 90].map(follow)));
    assert!(streams.iter().all(|heartbeats| heartbeats.len() > 1));
    for (held, vouched_at) in streams.concat() {
        let is_missed = |&(sequence, at): &(u64, Timestamp)| sequence > held && at < vouched_at;
        assert!(!committed.borrow().iter().any(is_missed), "{held} at {vouched_at}");
    }
}
