//! Ending sessions: on revocation, suspension and expiry.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::join_all;
use scopegate_protocol::{
    api::{StatusChange, Transition},
    text,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{
    Agent, Client, Reply, Version, World, ends_abruptly, in_time, is_flowing, until,
};

#[tokio::test]
async fn revoking_an_agent_ends_every_kind_of_session_it_has_and_no_other() {
    let world = World::start().await;
    let (doomed, bystander) = (world.site.agent("doomed", ""), world.site.agent("bystander", ""));
    let [http1, http2] = Version::BOTH.map(|version| doomed.client(&world.site, version));
    let (_connection, mut kept) =
        bystander.client(&world.site, Version::Http2).stream("/events").await;

    let mut idle = http1.socket().await.unwrap();
    let (_first, running) = http1.stream("/events").await;
    let (multiplexed, one) = http2.stream("/events").await;
    let two = Client::stream_on(&multiplexed, "/events").await;
    let mut not_reading = http1.socket().await.unwrap();
    not_reading.write_all(b"GET /flood HTTP/1.1\r\nHost: a\r\n\r\n").await.unwrap();
    let (_window_full, unread) = http2.stream("/flood").await;
    let unanswered = Version::BOTH.map(|version| {
        let client = doomed.client(&world.site, version);
        tokio::spawn(async move { client.get("/hang", &[]).await })
    });
    until("all are under way", async || world.upstream.open_streams() == 8).await;

    let revoked = world.site.json("agent revoke doomed --reason leaked");
    assert_eq!(revoked["gateways"]["acknowledged"][0]["name"], "local");
    assert_eq!(revoked["revoked_serials"][0], doomed.certificate().serial.to_string());
    // No waiting here: the acknowledgement itself says that the sessions are gone.
    assert_eq!(world.server.metric("connections").await, 1.0);

    assert!(in_time(idle.read_to_end(&mut Vec::new())).await.is_err());
    assert!(in_time(not_reading.read_to_end(&mut Vec::new())).await.is_err());
    for body in [running, one, two, unread] {
        assert!(ends_abruptly(body).await);
    }
    for request in unanswered {
        assert!(request.await.unwrap().is_err());
    }
    until("the upstream sees them end", async || world.upstream.open_streams() == 1).await;
    assert!(is_flowing(&mut kept).await);
    assert_eq!(
        world.server.logged("session-ended", "agent-revoked").await["agent_id"],
        doomed.id()
    );
}

#[tokio::test]
async fn no_request_starts_after_the_acknowledgement() {
    let world = World::start().await;
    let (agent, admin) = (world.site.agent("busy", ""), world.site.admin().await);
    let is_acknowledged = AtomicBool::new(false);
    let hammer = async |version| {
        let client = agent.client(&world.site, version);
        for _ in 0..100_000 {
            let Ok(connection) = client.connect().await else { break };
            for _ in 0..5 {
                let is_late = is_acknowledged.load(SeqCst);
                let _ = Reply::get(&connection, if is_late { "/late" } else { "/early" }).await;
                if is_late {
                    return;
                }
            }
        }
    };
    let revoke = async {
        until("traffic is flowing", async || world.upstream.paths().len() > 100).await;
        let revoked = admin
            .change_status("busy", Transition::Revoke, &StatusChange::default())
            .await
            .unwrap();
        assert_eq!(revoked.gateways.acknowledged.len(), 1);
        is_acknowledged.store(true, SeqCst);
    };
    tokio::join!(join_all(Version::BOTH.repeat(4).into_iter().map(hammer)), revoke);
    assert!(world.upstream.paths().iter().all(|path| path == "/early"));
}

#[tokio::test]
async fn revoking_one_certificate_ends_all_sessions_and_then_refuses_only_that_one() {
    let world = World::start().await;
    let first = world.site.agent("payer", "--scope a:b");
    world.site.json("cert issue payer --out second");
    let second = Agent::load(&world.site.home("second"));
    let [old, new] = [&first, &second].map(|agent| agent.client(&world.site, Version::Http1));

    let full = old.get("/", &[("x-request-id", "1")]).await.unwrap().json();
    assert_eq!(old.get("/", &[("x-request-id", "1")]).await.unwrap().json(), full);
    world.server.counts(r#"handshakes_total{code="resumed"}"#, 1).await;
    let (_connection, stream) = new.stream("/events").await;

    world.site.json(&format!("cert revoke {} --reason key-compromise", first.certificate().serial));
    assert!(ends_abruptly(stream).await);
    world.server.logged("session-ended", "other-certificate-revoked").await;
    assert_eq!(new.get("/", &[]).await.unwrap().status, 200);

    let mut resumed = old.socket().await.unwrap();
    assert_eq!(resumed.get_ref().1.handshake_kind(), Some(rustls::HandshakeKind::Resumed));
    let _ = resumed.write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n").await;
    assert_eq!(in_time(resumed.read(&mut [0])).await.unwrap_or(0), 0);
    let error = first.get(&world.site, "/").await.unwrap_err();
    assert!(text::with_causes(&error).contains("CertificateRevoked"), "{error:?}");
    world.server.counts(r#"handshakes_total{code="certificate-revoked"}"#, 2).await;
}

#[tokio::test]
async fn suspension_ends_sessions_and_reinstatement_needs_no_new_certificate() {
    let world = World::start().await;
    let agent = world.site.agent("payer", "");
    for version in Version::BOTH {
        let client = agent.client(&world.site, version);
        let (_connection, stream) = client.stream("/events").await;
        world.site.json("agent suspend payer");
        assert!(ends_abruptly(stream).await);

        let connection = client.connect().await.unwrap();
        assert_eq!(Reply::get(&connection, "/").await.unwrap().outcome(), "503 agent-suspended");
        world.server.counts("connections", 0).await;
        world.site.run("cert issue payer --out more").fails(1, "only an active agent");

        world.site.json("agent reinstate payer");
        assert_eq!(client.get("/", &[]).await.unwrap().status, 200);
    }
}

#[tokio::test]
async fn a_session_ends_when_its_certificate_expires_and_cannot_be_resumed() {
    let world = World::start().await;
    let agent = world.site.agent("brief", "--ttl 4s");
    let client = agent.client(&world.site, Version::Http2);
    let (_connection, stream) = client.stream("/events").await;

    assert!(ends_abruptly(stream).await);
    assert!(
        scopegate_protocol::Timestamp::now() + Duration::from_millis(1)
            > agent.certificate().not_after
    );
    world.server.logged("session-ended", "certificate-expired").await;
    assert!(client.get("/", &[]).await.is_err());
    world.server.logged("handshake-failed", "certificate-expired").await;
}
