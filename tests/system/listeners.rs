//! What happens before a request: server certificates, PROXY headers, pins and partners' CAs.

use std::{fs, net::Ipv4Addr, os::unix::fs::symlink, sync::Arc};

use rustls::NamedGroup;
use scopegate_client::tls;
use scopegate_protocol::cert::Purpose;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

use crate::support::{
    Agent, Authority, GUARDED_ROUTES, Reply, Version, World, ends_abruptly, in_time, until,
};

#[tokio::test]
async fn a_certificate_is_chosen_by_name_and_followed_through_a_swapped_symlink() {
    let public = Authority::unrelated();
    let issue =
        || public.sign(Purpose::Server(&["*.example.com".parse().unwrap()]).extensions(), |_| {});
    let (first, second) = (issue(), issue());
    let World { site, server, .. } = World::with(|site| {
        first.save(&site.path("first.pem"));
        second.save(&site.path("second.pem"));
        symlink("first.pem", site.path("live.pem")).unwrap();
        site.append("scopegate.toml", "[[gateway.certificates]]\ncert_file = 'live.pem'\n");
    })
    .await;
    let agent = site.agent("payer", "");
    let presented = async || {
        let mut tls = tls::client(&public.0.chain, None).unwrap();
        tls.client_auth_cert_resolver = agent.certified();
        let tcp = TcpStream::connect((Ipv4Addr::LOCALHOST, site.port)).await.unwrap();
        let stream = TlsConnector::from(Arc::new(tls))
            .connect("api.example.com".try_into().unwrap(), tcp)
            .await
            .unwrap();
        let tls = stream.get_ref().1;
        assert_eq!(tls.negotiated_key_exchange_group().unwrap().name(), NamedGroup::X25519MLKEM768);
        tls.peer_certificates().unwrap()[0].clone()
    };
    assert_eq!(presented().await, first.chain[0]);
    assert!(agent.get(&site, "/").await.is_ok(), "any other name gets the gateway's own");

    symlink("second.pem", site.path("next.pem")).unwrap();
    fs::rename(site.path("next.pem"), site.path("live.pem")).unwrap();
    until("the new one is served", async || presented().await == second.chain[0]).await;
    let metrics = server.operations("/metrics").await.1;
    assert_eq!(
        [first, second].map(|it| metrics.contains(&it.certificate().serial.to_string())),
        [false, true]
    );
}

#[tokio::test]
async fn a_proxy_header_is_required_of_listed_balancers_and_refused_from_others() {
    let World { site, server, upstream: _upstream } = World::start().await;
    let agent = site.agent("payer", "");
    let forwarded_for = async |header: &[u8]| {
        let mut tcp = TcpStream::connect((Ipv4Addr::LOCALHOST, site.port)).await.unwrap();
        tcp.write_all(header).await.unwrap();
        let connector = TlsConnector::from(agent.client(&site, Version::Http1).tls);
        let mut tls =
            in_time(connector.connect("localhost".try_into().unwrap(), tcp)).await.ok()?;
        tls.write_all(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").await.ok()?;
        let mut response = String::new();
        tls.read_to_string(&mut response).await.ok()?;
        let seen: Value = serde_json::from_str(response.split_once("\r\n\r\n")?.1).ok()?;
        Some(seen["headers"]["x-forwarded-for"].as_str()?.to_owned())
    };
    let v1 = b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 443\r\n";
    let v2 = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x08\xc0\0\x02\x01\x0f\xa0\x01\xbb";
    assert_eq!(forwarded_for(v1).await, None);

    site.edit("scopegate.toml", "[gateway]", "[gateway]\nproxy_protocol_from = ['127.0.0.0/24']");
    server.counts(r#"reloads_total{result="ok"}"#, 1).await;
    assert_eq!(forwarded_for(v1).await.unwrap(), "192.0.2.7");
    assert_eq!(forwarded_for(v2).await.unwrap(), "192.0.2.8");
    assert_eq!(forwarded_for(b"").await, None);
    server.logged("handshake-failed", "bad-proxy-header").await;
}

#[tokio::test]
async fn a_pin_admits_only_its_certificates_and_cuts_the_others() {
    let World { site, server, upstream: _upstream } = World::start().await;
    let (old, bystander) = (site.agent("payer", ""), site.agent("bystander", ""));
    site.run("cert issue payer --out new").ok();
    let (_connection, events) = old.client(&site, Version::Http1).stream("/events").await;
    let key = &site.json("cert inspect new/cert.pem")["key_hash"];
    site.append(
        "scopegate.toml",
        &format!("[[gateway.pins]]\nagent_id = '{}'\nkeys = [{key}]\n", old.id()),
    );

    assert!(ends_abruptly(events).await);
    assert_eq!(old.status(&site, "/").await, None);
    server.logged("handshake-failed", "not-pinned").await;
    for agent in [Agent::load(&site.home("new")), bystander] {
        assert_eq!(agent.status(&site, "/").await, Some(200));
    }
}

#[tokio::test]
async fn a_partners_agent_holds_no_more_than_the_ceiling_and_is_never_one_of_ours() {
    let (ours, partner) = (World::with_routes(GUARDED_ROUTES).await, World::start().await);
    let guest = partner.site.agent("guest", "--scope ledger:read,payments:confirm");
    let unknown = partner.site.agent("unknown", "--scope ledger:read");
    assert_eq!(
        guest.client(&ours.site, Version::Http1).get("/", &[]).await.ok().map(|it| it.status),
        None
    );

    ours.site
        .trust(&partner.site, &guest, "scopes = ['ledger:read']\nzones = ['zone:finance']")
        .await;
    ours.server.counts(r#"reloads_total{result="ok"}"#, 1).await;
    let seen = guest.get(&ours.site, "/").await.unwrap().json()["headers"].take();
    assert_eq!(
        [&seen["agent-id"], &seen["agent-ca"], &seen["authority-scope"], &seen["agent-trust-tier"]],
        [&*guest.id(), "partner", "ledger:read", "3"]
    );
    assert_eq!(guest.status(&ours.site, "/payments/1").await, Some(455));
    let _open = guest.client(&ours.site, Version::Http1).stream("/events").await;
    ours.site.run("session kill --agent guest").fails(1, "no open session");
    ours.site.run("session kill --agent partner/guest").ok();

    // Without a Genesis on file, a certificate is no more than its key, whatever it claims.
    let local = ours.site.agent("payer", "--scope payments:confirm");
    for agent in [unknown, Authority::stolen(&partner.site, "intermediate").imitate(&local, |_| {})]
    {
        let seen =
            agent.get(&ours.site, "/").await.ok().map(|reply| reply.json()["headers"].take());
        assert!(
            seen.is_none_or(|seen| seen["agent-id"] != agent.id() && seen["authority-scope"] == "")
        );
    }
}

#[tokio::test]
async fn a_partners_log_anchored_agent_needs_its_receipt_to_verify() {
    let (ours, partner) = (World::start().await, World::start().await);
    partner.site.package("guest");
    let guest = partner
        .site
        .agent("guest", "--verify log-anchored --package guest.nomo --scope payments:confirm");
    ours.site.trust(&partner.site, &guest, "scopes = ['payments:confirm']").await;
    until("it is refused", async || ours.server.stderr().contains("needs log_keys_file")).await;

    let mut keys = partner.site.log_keys();
    let genesis_key = format!("genesis_key = '{}'", keys.governance);
    keys.log = ours.site.log_keys().log;
    fs::write(ours.site.path("partner.json"), serde_json::to_vec(&keys).unwrap()).unwrap();
    ours.site.edit("scopegate.toml", &genesis_key, "log_keys_file = 'partner.json'");
    until("it is refused", async || ours.server.stderr().contains("the Genesis's receipt")).await;
    assert_eq!(guest.status(&ours.site, "/").await, None);

    fs::copy(partner.site.path("log-keys.json"), ours.site.path("partner.json")).unwrap();
    ours.server.counts(r#"reloads_total{result="ok"}"#, 1).await;
    let seen = guest.get(&ours.site, "/").await.unwrap().json();
    assert_eq!(seen["headers"]["authority-scope"], "payments:confirm");
}

#[tokio::test]
async fn each_request_of_a_connection_is_routed_by_its_own_host() {
    let routes = "[[routes]]\nhost = 'vault.example.com'\npath = '/**'\nupstream = 'default'\nscopes = ['vault:open']\n";
    let World { site, server: _server, upstream: _upstream } = World::with_routes(routes).await;
    let connection = site.agent("payer", "").client(&site, Version::Http2).connect().await.unwrap();
    for (host, status) in
        [("open.example.com", 200), ("vault.example.com", 455), ("open.example.com", 200)]
    {
        let request =
            http::Request::get("/").header("host", host).body(Default::default()).unwrap();
        assert_eq!(Reply::to(&connection, request).await.unwrap().status, status);
    }
}
