//! Renewing, enrolling again, and changing a grant.

use std::fs;

use scopegate_client::{AgentDir, Error, Identity, RotatingIdentity};
use scopegate_protocol::{Timestamp, api::KeyProof, cert::Csr, key::PrivateKey};

use crate::support::{Agent, Authority, Process, Site, Version, World, ends_abruptly, until};

fn token(site: &Site, line: &str) -> String {
    site.json(line)["token"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_renewal_changes_the_key_and_nothing_that_the_certificate_says() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    site.agent("payer", "--scope a:b,c:d");
    site.json("cert issue payer --scope a:b --ttl 1h --profile compatible --out narrow");
    let mut before = Agent::load(&site.home("narrow"));
    for _ in 0..2 {
        let ran = site
            .command("renew --identity narrow --exec")
            .arg("echo $SCOPEGATE_SERIAL > hooked")
            .status();
        assert!(ran.unwrap().success());
        let after = Agent::load(&site.home("narrow"));
        let (old, new) = (before.certificate(), after.certificate());
        assert!(
            old.claims == new.claims
                && old.public_key != new.public_key
                && !new.has_critical_claims()
        );
        assert_eq!(new.not_after.since(new.not_before), old.not_after.since(old.not_before));
        assert_eq!(fs::read_to_string(site.home("hooked")).unwrap().trim(), new.serial.to_string());
        assert_eq!(
            [before.status(&site, "/").await, after.status(&site, "/").await],
            [Some(200); 2]
        );
        before = after;
    }
    site.run("renew --identity narrow --exec false").fails(1, "is renewed, but");
    site.run("agent suspend payer").ok();
    site.run("renew --identity narrow").fails(1, "suspended");
}

#[tokio::test]
async fn a_renewal_that_is_killed_at_any_moment_leaves_a_matching_pair() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    site.agent("payer", "");
    for round in 0..40 {
        let renewals =
            [(); 2].map(|()| Process::spawn(&mut site.command("renew --identity payer")));
        tokio::time::sleep(std::time::Duration::from_millis(3 * round)).await;
        drop(renewals);
        AgentDir::at(site.home("payer")).identity().unwrap();
    }
    site.run("renew --identity payer").ok();
    let names = fs::read_dir(site.home("payer")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with(".pair-")).count(), 1);
}

#[tokio::test]
async fn a_compromise_takes_the_renewals_and_only_a_logged_unrevoked_certificate_renews() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let first = site.agent("payer", "");
    site.json("cert issue payer --out sibling");
    (0..2).for_each(|_| drop(site.json("renew --identity payer")));

    let forged = Authority::stolen(&site, "intermediate")
        .imitate(&first, |it| it.serial = first.certificate().serial);
    let control_plane = site
        .endpoint()
        .connect_as(RotatingIdentity::new(Identity::new(forged.chain, forged.key).unwrap()))
        .await;
    let proof = KeyProof { csr: Csr::create(&PrivateKey::generate_p256().unwrap()).unwrap() };
    assert!(matches!(
        control_plane.unwrap().renew_agent(&proof).await,
        Err(Error::Refused { status: 401, .. })
    ));

    site.run(&format!("cert revoke {} --reason key-compromise", first.certificate().serial)).ok();
    assert_eq!(Agent::load(&site.home("payer")).status(&site, "/").await, None);
    site.run("renew --identity payer").fails(1, "is revoked");
    site.run("renew --identity sibling").ok();
}

#[tokio::test]
async fn one_line_of_certificates_cannot_fill_the_log() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    site.agent("payer", "");
    let agent = scopegate_client::Agent::open(site.home("payer")).unwrap();
    for _ in 0..128 {
        agent.renew().await.unwrap();
    }
    assert!(
        matches!(agent.renew().await, Err(Error::Refused { problem, .. }) if problem.code == "too-many-renewals")
    );
}

#[tokio::test]
async fn the_daemon_outlasts_an_outage_and_an_expired_certificate_has_a_way_back() {
    let World { site, server, upstream: _upstream } = World::start().await;
    let first = site.agent("payer", "--ttl 20s").certificate();
    site.agent("brief", "--ttl 2s");
    drop(server);
    let daemon = Process::spawn(&mut site.command("renew --identity payer --daemon"));
    let mut doomed = Process::spawn(&mut site.command("renew --identity brief --daemon"));
    assert!(
        doomed.ended().await.code() == Some(1) && doomed.stderr().contains("scopegate agent token")
    );
    until("it has tried", async || daemon.stderr().contains("cannot renew the certificate yet"))
        .await;
    assert!(Timestamp::now() >= first.renew_at());

    let _server = site.serve(&[]).await;
    until("it renews", async || daemon.stdout().contains("Renewed")).await;
    site.run(&format!("enroll --out brief --token {}", token(&site, "agent token brief"))).ok();
    assert_eq!(Agent::load(&site.home("brief")).status(&site, "/").await, Some(200));
}

#[tokio::test]
async fn narrowing_revokes_only_what_is_wider_and_a_genesis_bounds_every_grant() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let wide = site.agent("payer", "--scope a:b,c:d");
    site.json("cert issue payer --scope a:b --out narrow");
    let (_connection, events) = wide.client(&site, Version::Http1).stream("/events").await;

    assert_eq!(
        site.json("agent grant payer --scope a:b")["revoked_serials"],
        serde_json::json!([wide.certificate().serial])
    );
    assert!(ends_abruptly(events).await);
    assert_eq!(
        [wide.status(&site, "/").await, Agent::load(&site.home("narrow")).status(&site, "/").await],
        [None, Some(200)]
    );
    site.run("cert issue payer --scope c:d").fails(1, "was not granted c:d");

    let enroll = format!("enroll --out payer --token {}", token(&site, "agent token payer"));
    site.run(&enroll).fails(2, "--replace");
    site.run(&format!("{enroll} --replace")).ok();
    assert_eq!(
        Agent::load(&site.home("payer")).get(&site, "/").await.unwrap().json()["headers"]["authority-scope"],
        "a:b"
    );
    site.run("agent grant payer --scope a:b,e:f").fails(1, "cannot be widened");
    site.run("agent grant payer --scope a:b,c:d").ok();
}

#[tokio::test]
async fn a_rust_program_enrols_calls_and_renews() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let token = token(&site, "agent add payer --owner alice").parse().unwrap();
    let agent = scopegate_client::Agent::enroll(&token, site.home("payer")).await.unwrap();
    let status = async || {
        agent
            .send(
                http::Request::get(format!("https://localhost:{}/", site.port))
                    .body(String::new())
                    .unwrap(),
            )
            .await
            .unwrap()
            .status()
    };
    assert_eq!(status().await, 200);

    let old = agent.certificate().serial;
    agent.renew().await.unwrap();
    site.run(&format!("cert revoke {old} --reason superseded")).ok();
    assert_eq!(status().await, 200);
}
