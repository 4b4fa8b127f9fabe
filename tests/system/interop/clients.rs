//! curl, Python and OpenSSL.

use std::fs;

use super::script;
use crate::support::{Agent, GUARDED_ROUTES, Ran, Site, World};

fn openssl(site: &Site, line: &str) -> String {
    Ran::of(site.program("openssl").args(line.split_whitespace())).ok()
}

#[tokio::test]
#[ignore = "needs curl and Python"]
async fn curl_and_python_get_the_statuses_of_the_table() {
    let World { site, server: _server, upstream } = World::with_routes(GUARDED_ROUTES).await;
    site.agent("payer", "--scope payments:confirm,ledger:read");
    for (path, header, status) in [
        ("/payments/allowed", "Authority-Scope: payments:confirm", "200"),
        ("/payments/1", "Agent-ID: someone-else", "401"),
        ("/payments/1", "Principal-ID: mallory", "401"),
        ("/payments/1", "Authority-Scope: payments:refund", "455"),
        ("/payments/1", "Authority-Scope: ledger:read", "455"),
        ("/payments/1", "AGTP-Zone-ID: zone:health", "457"),
        ("/patients/1", "Accept: */*", "457"),
    ] {
        let url = format!("https://localhost:{}{path}", site.port);
        for (flag, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
            let mut curl = site.program("curl");
            curl.args(
                "-sS -o /dev/null --cacert payer/ca.pem --cert payer/cert.pem --key payer/key.pem"
                    .split(' '),
            );
            let said = Ran::of(curl.args([
                "-w",
                "%{http_version} %{http_code}",
                flag,
                "-H",
                header,
                &url,
            ]))
            .ok();
            assert_eq!(said, format!("{version} {status}"), "{header}");
        }
        let said =
            Ran::of(site.program("python3").arg(script("get.py")).args(["payer", &url, header]))
                .ok();
        assert_eq!(said.trim(), status, "{header}");
    }
    assert_eq!(upstream.paths(), ["/payments/allowed"; 3]);
}

#[tokio::test]
#[ignore = "needs OpenSSL"]
async fn openssl_reads_and_verifies_our_certificates() {
    let World { site, server: _server, .. } = World::start().await;
    let agent = site.agent("payer", "--scope ledger:read");
    let text = openssl(&site, "x509 -in payer/cert.pem -noout -text");
    let id = agent.id();
    for expected in [
        "CN = payer, O = Scopegate, OU = zone:finance, emailAddress = alice@example.com",
        "2.25.268315605531543067570885820853135175300: critical",
        "2.25.282163161526436136340860154693646256049: critical",
        &id,
        "ledger:read",
    ] {
        assert!(text.contains(expected), "{expected} is not in {text}");
    }

    site.agent("compatible", "--profile compatible");
    let verify = "verify -x509_strict -CAfile .scopegate/ca.pem -untrusted payer/cert.pem";
    openssl(&site, &format!("{verify} -purpose sslclient compatible/cert.pem"));
    openssl(&site, &format!("{verify} -purpose sslclient -ignore_critical payer/cert.pem"));
    openssl(
        &site,
        &format!(
            "{verify} -purpose sslserver -verify_hostname localhost .scopegate/gateway/identity.pem"
        ),
    );
}

#[tokio::test]
#[ignore = "needs OpenSSL"]
async fn requests_from_openssl_give_up_their_key_and_nothing_else() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    site.agent("payer", "--scope a:b");
    let request = |name: &str, key: &str| {
        fs::create_dir(site.home(name)).unwrap();
        let asks =
            "-subj /CN=admin -addext basicConstraints=CA:TRUE -addext subjectAltName=DNS:localhost";
        openssl(
            &site,
            &format!("req -new -nodes -newkey {key} -keyout {name}/key.pem -out {name}.csr {asks}"),
        );
        site.run(&format!("cert issue payer --csr {name}.csr --out {name}"))
    };
    let curve = |name| format!("ec -pkeyopt ec_paramgen_curve:{name}");
    for (name, key) in [
        ("p256", &*curve("P-256")),
        ("p384", &curve("P-384")),
        ("ed25519", "ed25519"),
        ("rsa", "rsa:2048"),
    ] {
        request(name, key).ok();
        let text = openssl(&site, &format!("x509 -in {name}/cert.pem -noout -text"));
        assert!(
            text.contains("CA:FALSE") && !text.contains("admin") && !text.contains("DNS:"),
            "{text}"
        );
        assert_eq!(Agent::load(&site.home(name)).status(&site, "/").await, Some(200), "{name}");
    }
    for (name, key) in [
        ("weak", "rsa:1024"),
        ("weak-sha1", "rsa:1024 -sha1"),
        ("k1", &curve("secp256k1")),
        ("ed448", "ed448"),
    ] {
        request(name, key).fails(2, "P-256, P-384, Ed25519 or RSA");
    }

    // The same keys in SEC 1 and PKCS #1 form.
    for name in ["p256", "rsa"] {
        openssl(&site, &format!("pkey -in {name}/key.pem -traditional -out {name}.old"));
        site.run(&format!(
            "call --identity {name} --key {name}.old https://localhost:{}/",
            site.port
        ))
        .ok();
        site.run(&format!("cert issue payer --key {name}.old")).ok();
    }
}
