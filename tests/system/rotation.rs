//! Replacing keys and CAs under load, and keeping keys under a passphrase.

use std::fs;

use serde_json::Value;

use crate::support::{Agent, Load, Site, TRUSTED_ROUTES, Upstream, Version, World, until};

/// Rotates every key of a deployment that is not yet serving, while an agent makes requests.
pub(crate) async fn rotate_everything(site: &Site) {
    site.append("policy.toml", TRUSTED_ROUTES);
    let _witness = site.add_witness("witness", site.port + 6).await;
    let server = site.serve(&[]).await;
    let early = site.agent("early", "");
    let genesis = site
        .log_port()
        .get(&format!("/agtp/agents/{}/genesis", early.id()), &[])
        .await
        .unwrap()
        .body;
    fs::write(site.home("genesis.json"), genesis).unwrap();
    fs::copy(site.path("log-keys.json"), site.home("first-keys.json")).unwrap();
    site.run("log monitor --once").ok();
    let load = Load::start(early.client(site, Version::Http1), "/scored");

    for (number, what) in
        ["feed", "governance", "log", "intermediate", "root"].into_iter().enumerate()
    {
        assert_eq!(site.json(&format!("rotate {what}"))["keys"]["generation"], number + 1);
        assert_eq!(site.agent(what, "").status(site, "/scored").await, Some(200), "{what}");
        site.run(&format!("log verify {what} --keys first-keys.json")).ok();
    }
    site.run("renew --identity early").ok();
    load.switch_to(Agent::load(&site.home("early")).client(site, Version::Http1)).await;
    site.run("rotate intermediate").ok();
    let late = site.agent("late", "");
    assert_eq!(late.status(site, "/scored").await, Some(200));
    site.run("renew --identity early").ok();
    site.run(&format!("call --identity early https://localhost:{}/", site.port)).ok();
    site.run("rotate root --retire").fails(1, "still in force");
    load.finish().await;

    site.run("log verify genesis.json --offline").ok();
    site.run("log monitor --once").ok();
    site.run("agent grant early --scope a:b").fails(1, "Genesis");
    let size = site.log().await.head().await.unwrap().root().size;
    until("a witness that knows only the first key has cosigned", async || {
        site.published("/agtp/cosigned").await[0]
            .as_str()
            .is_some_and(|it| it.contains(&format!("\n{size}\n")))
    })
    .await;

    // The gateway's saved state is under several feed keys, and it starts with no control plane.
    server.terminate().await;
    let _gateway = site.serve(&["gateway"]).await;
    assert_eq!([early.status(site, "/").await, late.status(site, "/").await], [Some(200); 2]);
}

#[tokio::test]
async fn every_key_is_rotated_with_no_failed_request() {
    let upstream = Upstream::start();
    rotate_everything(&Site::init(&upstream.url())).await;
}

#[tokio::test]
async fn one_command_replaces_a_stolen_ca_and_its_root_can_then_be_retired() {
    let World { site, server: _server, upstream } = World::start().await;
    let (victim, remote) = (site.agent("victim", ""), site.add_gateway("remote", &upstream.url()));
    let _remote = remote.serve(&[]).await;
    let absent = site.add_gateway("absent", &upstream.url());
    site.agent("paused", "");
    site.run("agent suspend paused").ok();
    site.run("rotate root").ok();
    site.run("rotate root --retire").fails(1, "rotate intermediate");
    // The holders of a run whose file was lost are found again.
    site.run("rotate intermediate --compromised lost").ok();
    site.run("rotate intermediate --compromised tokens").fails(0, "No token for paused");
    assert_ne!(victim.status(&site, "/").await, Some(200));
    assert_eq!(site.json("cert list")[0]["revocation_reason"], "ca-compromise");
    assert_eq!(
        site.json("rotate root --retire")["roots"].as_str().unwrap().matches("BEGIN").count(),
        1
    );

    let tokens = fs::read_to_string(site.home("tokens")).unwrap();
    let [agent, gateway, absent_gateway]: [Value; 3] =
        Vec::from_iter(tokens.lines().map(|line| serde_json::from_str(line).unwrap()))
            .try_into()
            .unwrap();
    let join = format!("gateway join --token {}", gateway["token"].as_str().unwrap());
    remote.run(&join).fails(2, "new ca.pem");
    fs::copy(site.path("ca.pem"), remote.path("ca.pem")).unwrap();
    remote.run(&join).ok();
    fs::copy(site.path("ca.pem"), absent.path("ca.pem")).unwrap();
    absent.run(&format!("gateway join --token {}", absent_gateway["token"].as_str().unwrap())).ok();
    absent.serve(&[]).await.counts("feed_connected", 1).await;
    fs::copy(site.path("ca.pem"), site.home("victim/ca.pem")).unwrap();
    site.run(&format!(
        "enroll --replace --out victim --token {}",
        agent["token"].as_str().unwrap()
    ))
    .ok();
    let again = Agent::load(&site.home("victim"));
    until("both gateways serve it", async || {
        again.status(&site, "/").await == Some(200) && again.status(&remote, "/").await == Some(200)
    })
    .await;
    assert_eq!(again.id(), victim.id());
}

#[tokio::test]
async fn keys_under_a_passphrase_are_in_no_file_and_the_root_can_be_offline() {
    let site = Site::empty();
    fs::write(site.home("passphrase"), "correct horse\n").unwrap();
    let site = site.initialised("http://127.0.0.1:9", "--passphrase-file passphrase");
    fs::rename(site.path("control-plane/keys/root.key"), site.home("root.key")).unwrap();
    let server = site.serve(&[]).await;
    site.run("rotate intermediate").fails(2, "--root-key");
    site.run("rotate intermediate --root-key root.key").ok();
    server.terminate().await;
    for file in fs::read_dir(site.path("control-plane/keys"))
        .unwrap()
        .map(|it| it.unwrap().path())
        .chain([site.home("root.key"), site.path("control-plane/registry.db")])
    {
        let text = String::from_utf8_lossy(&fs::read(&file).unwrap()).into_owned();
        assert!(!text.contains("PRIVATE KEY") && !text.contains("AGE-SECRET"), "{file:?}");
    }
    fs::write(site.home("passphrase"), "wrong").unwrap();
    site.run("serve").fails(2, "the passphrase does not open it");
}
