//! Files that other programs write or read: revocation lists, and the JSON Schemas.

use std::{fs, path::Path};

use super::script;
use crate::support::{Ran, Site, Version, World, ends_abruptly};

#[tokio::test]
#[ignore = "needs Python with cryptography"]
async fn a_partners_crl_may_be_empty_and_is_never_taken_for_a_revocation_when_stale_or_missing() {
    let (World { site, server, upstream: _upstream }, partner) =
        (World::start().await, World::start().await);
    let guest = partner.site.agent("guest", "");
    let publish = |signer: &str, rest: &str| {
        let ca = partner.site.path("control-plane/keys").join(signer);
        let crl = Ran::of(
            site.program("python3").arg(script("make_crl.py")).arg(ca).args(rest.split(' ')),
        )
        .ok();
        fs::write(site.path("partner.crl"), crl).unwrap();
    };
    let reloaded = async |count| server.counts(r#"reloads_total{result="ok"}"#, count).await;
    publish("intermediate", "3600");
    site.trust(&partner.site, &guest, "crl_file = 'partner.crl'").await;
    reloaded(1).await;
    let (_connection, events) = guest.client(&site, Version::Http1).stream("/events").await;

    let revoking = format!("3600 {}", guest.certificate().serial);
    for (count, (signer, rest, code)) in (2..).zip([
        ("intermediate", &*revoking, "certificate-revoked"),
        ("intermediate", "-60", "crl-stale"),
        ("root", "3600", "crl-missing"),
    ]) {
        publish(signer, rest);
        reloaded(count).await;
        assert_eq!(guest.status(&site, "/").await, None);
        server.logged("handshake-failed", code).await;
    }
    assert!(ends_abruptly(events).await);
    server.logged("session-ended", "certificate-revoked").await;
}

#[test]
#[ignore = "needs Python with jsonschema"]
fn the_schemas_accept_our_own_files_and_refuse_a_wrong_type() {
    const VALIDATE: &str = "import json, jsonschema, sys, tomllib
jsonschema.validate(tomllib.load(open(sys.argv[2], 'rb')), json.load(open(sys.argv[1])))";
    let (site, repository) =
        (Site::init("http://127.0.0.1:9"), Path::new(env!("CARGO_MANIFEST_DIR")));
    let validate = |schema: &str, file| {
        let schema = repository.join(format!("schemas/{schema}.schema.json"));
        Ran::of(site.program("python3").args(["-c", VALIDATE]).args([schema, file]))
    };
    for example in ["finance", "healthcare-zones", "read-only-partner"] {
        validate("policy", repository.join(format!("policies/examples/{example}.toml"))).ok();
    }
    validate("scopegate", site.path("scopegate.toml")).ok();
    site.limit("connections = 'many'");
    validate("scopegate", site.path("scopegate.toml")).fails(1, "'many' is not of type");
}
