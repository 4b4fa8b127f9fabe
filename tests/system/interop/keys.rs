//! Keys in SoftHSM2, and a root that OpenSSL keeps.

use std::fs;

use crate::{
    rotation::rotate_everything,
    support::{Agent, Ran, Site, Upstream, World, until},
};

#[tokio::test]
#[ignore = "needs SoftHSM2"]
async fn every_key_is_made_and_rotated_in_a_token() {
    let (site, upstream) = (Site::empty(), Upstream::start());
    fs::create_dir(site.home("tokens")).unwrap();
    fs::write(
        site.home("softhsm2.conf"),
        format!("directories.tokendir = {}\n", site.home("tokens").display()),
    )
    .unwrap();
    fs::write(site.home("pin"), "1234").unwrap();
    Ran::of(
        site.program("softhsm2-util")
            .args("--init-token --free --label ours --pin 1234 --so-pin 5678".split(' ')),
    )
    .ok();
    let site = site.initialised(
        &upstream.url(),
        "--pkcs11-module /usr/lib/softhsm/libsofthsm2.so --pkcs11-token ours --pin-file pin",
    );
    for name in ["root", "intermediate", "governance", "log", "records", "sct", "ans-log"] {
        assert!(
            fs::read_to_string(site.path(&format!("control-plane/keys/{name}.key")))
                .unwrap()
                .starts_with("pkcs11:"),
            "{name}"
        );
    }
    rotate_everything(&site).await;
    fs::write(site.home("pin"), "0000").unwrap();
    site.run("serve").fails(2, "PIN");
}

#[tokio::test]
#[ignore = "needs OpenSSL"]
async fn an_enterprises_root_signs_the_intermediate_and_both_answer_for_their_own() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let openssl = |line: &str| Ran::of(site.program("openssl").args(line.split(' ')));
    site.agent("early", "--profile compatible");
    openssl("req -x509 -newkey rsa:2048 -nodes -subj /CN=Enterprise -keyout root.key -out root.pem -days 300").ok();
    site.run("rotate intermediate --request request.pem").ok();
    let sign = |extensions: &str| {
        fs::write(site.home("extensions"), extensions).unwrap();
        openssl("x509 -req -in request.pem -subj /CN=Issuing -CA root.pem -CAkey root.key -days 200 -extfile extensions -out issuing.pem").ok();
        site.run("rotate intermediate --certificate issuing.pem")
    };
    let as_a_ca = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign,cRLSign";
    sign(as_a_ca).fails(2, "trusted root");
    site.run("rotate root --certificate root.pem").ok();
    sign("basicConstraints=CA:FALSE").fails(2, "must be a CA");
    sign(as_a_ca).ok();

    site.agent("late", "--profile compatible");
    openssl("verify -CAfile root.pem -untrusted issuing.pem late/cert.pem").ok();
    until("it is served", async || {
        Agent::load(&site.home("late")).status(&site, "/").await == Some(200)
    })
    .await;
    assert!(
        site.run("doctor").fails(1, "2 problems").stdout.contains("scopegate rotate intermediate")
    );
    for (name, issuer) in
        [("early", ".scopegate/control-plane/keys/intermediate.pem"), ("late", "issuing.pem")]
    {
        site.run(&format!("agent revoke {name}")).ok();
        let status = openssl(&format!(
            "ocsp -CAfile .scopegate/ca.pem -issuer {issuer} -cert {name}/cert.pem -url http://127.0.0.1:{}/ca/ocsp",
            site.port + 2
        ));
        assert!(
            status.stderr.contains("verify OK") && status.stdout.contains("revoked"),
            "{status:?}"
        );
    }
    fs::write(site.home("crl"), site.log_port().get("/ca/crl/1", &[]).await.unwrap().body).unwrap();
    openssl("verify -CAfile root.pem -untrusted issuing.pem -crl_check -CRLfile crl late/cert.pem")
        .fails(2, "revoked");
}
