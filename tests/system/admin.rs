//! The admin API: who may do what, and what the CA will and will not issue.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use scopegate_client::{Endpoint, Error, Identity, RotatingIdentity};
use scopegate_os::files;
use scopegate_protocol::{
    Token,
    api::KeyProof,
    cert::{Csr, Purpose},
    genesis::Genesis,
    key::{PrivateKey, VerifyingKey},
};
use serde_json::json;

use crate::support::{Agent, Authority, Client, Ran, Site, Version, Web, World, until};

fn api(site: &Site) -> Client {
    Client { port: site.port + 1, ..Client::anonymous(site, Version::Http1) }
}

fn secret(site: &Site, flags: &str) -> String {
    site.json(&format!("key add {flags}"))["secret"].as_str().unwrap().to_owned()
}

fn run_as(site: &Site, secret: &str, line: &str) -> Ran {
    Ran::of(site.command(line).env("SCOPEGATE_API_KEY", secret))
}

#[tokio::test]
async fn every_route_admits_only_its_roles() {
    let world = World::start().await;
    let routes = [
        ("POST /v1/registry/agents", "admin issuer"),
        ("GET /v1/registry/agents", "admin issuer auditor"),
        ("GET /v1/registry/agents/x", "admin issuer auditor"),
        ("POST /v1/registry/agents/x/certificates", "admin issuer"),
        ("POST /v1/registry/agents/x/revoke", "admin issuer"),
        ("GET /v1/certificates", "admin issuer auditor"),
        ("POST /v1/certificates/01/revoke", "admin issuer"),
        ("POST /v1/keys", "admin"),
        ("GET /v1/keys", "admin auditor"),
        ("POST /v1/keys/x/revoke", "admin"),
        ("GET /v1/whoami", "admin issuer auditor provider"),
        ("POST /v1/gateways", "admin"),
        ("GET /v1/gateways", "admin auditor"),
        ("DELETE /v1/gateways/x", "admin"),
        ("POST /v1/gateways/x/token", "admin"),
        ("POST /v1/pseudonym-lookups", "admin auditor"),
        ("GET /v1/pseudonym-lookups", "admin auditor"),
        ("POST /v1/enroll/agent", "token"),
        ("POST /v1/enroll/gateway", "token"),
        ("POST /v1/renew/gateway", "gateway"),
        ("POST /v1/feed?sequence=1", "gateway"),
        ("GET /v1/feed/snapshot", "gateway"),
        ("POST /v1/feed/evidence", "gateway"),
    ];

    let anonymous = api(&world.site);
    let mut callers = vec![
        ("nobody", anonymous.clone(), None),
        ("guess", anonymous.clone(), Some("sgk_0".to_owned())),
    ];
    for role in ["admin", "issuer", "auditor", "provider"] {
        callers.push((
            role,
            anonymous.clone(),
            Some(secret(&world.site, &format!("{role}-2 --role {role}"))),
        ));
    }
    let token: Token =
        world.site.json("agent add invited --owner o")["token"].as_str().unwrap().parse().unwrap();
    callers.push(("token", anonymous.clone(), Some(token.secret.expose().to_owned())));

    let path = world.site.path("gateway/identity.pem");
    let gateway = Agent {
        chain: files::read_certificates(&path).unwrap(),
        key: files::read_key(&path).unwrap(),
    };
    let thief =
        Authority::stolen(&world.site, "intermediate").sign(Purpose::Client.extensions(), |it| {
            it.serial = gateway.certificate().serial;
        });
    let agent = world.site.agent("local", "--profile compatible");
    for (name, holder) in [("gateway", gateway), ("thief", thief), ("agent", agent)] {
        callers.push((
            name,
            Client { port: anonymous.port, ..holder.client(&world.site, Version::Http1) },
            None,
        ));
    }

    let document = anonymous.get("/openapi.json", &[]).await.unwrap().json();
    let mut described = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let path = path
                .split('/')
                .map(|it| if it.starts_with('{') { "x" } else { it })
                .collect::<Vec<_>>()
                .join("/");
            match &operation["security"] {
                serde_json::Value::Null => assert!(
                    path.starts_with("/.well-known/") || path == "/v1/agents/events",
                    "{path}"
                ),
                security if security[0]["key"].is_array() => described
                    .push((format!("{} {path}", method.to_uppercase()), security.to_string())),
                security if security[0]["token"].is_array() => {
                    described.push((format!("{} {path}", method.to_uppercase()), "token".into()))
                }
                // These two are walked with what they need to get as far as a decision.
                _ if ["/v1/renew/agent", "/v1/feed"].contains(&&*path) => {}
                security => described
                    .push((format!("{} {path}", method.to_uppercase()), security.to_string())),
            }
        }
    }
    described.push(("POST /v1/renew/agent".into(), "agent gateway".into()));
    assert!(described.len() > 40);
    let mut by_certificate = 0;
    for (route, admitted) in
        routes.into_iter().chain(described.iter().map(|(route, roles)| (&**route, &**roles)))
    {
        by_certificate += u32::from(admitted.contains("gateway"));
        let (method, path) = route.split_once(' ').unwrap();
        for (name, client, secret) in &callers {
            let bearer = secret.as_ref().map(|secret| format!("Bearer {secret}"));
            let headers: Vec<_> =
                bearer.iter().map(|value| ("authorization", value.as_str())).collect();
            let status = client.send(method, path, &headers, "").await.unwrap().status;
            assert_eq!(
                ![401, 403, 429].contains(&status),
                admitted.contains(name),
                "{name} got {status} from {route}"
            );
        }
    }
    world.server.counts("api_unlogged_certificates_total", by_certificate).await;
    assert!(world.server.stderr().contains("the CA key may be stolen"));
}

#[tokio::test]
async fn an_issuer_stays_within_its_scopes_and_zones() {
    let World { site, server: _server, .. } = World::start().await;
    let issuer = secret(&site, "team --role issuer --scope a:b,c:d --zone zone:finance");
    let outsider = site.agent("outsider", "--scope a:b,x:y");

    run_as(&site, &issuer, "agent add ours --owner o --scope a:b --zone zone:finance --out ours")
        .ok();
    run_as(&site, &issuer, "agent add x --owner o --scope a:b,x:y --zone zone:finance")
        .fails(1, "within the scopes");
    run_as(&site, &issuer, "agent add x --owner o --scope a:b --zone zone:health")
        .fails(1, "in the zones");
    run_as(&site, &issuer, "agent add x --owner o --scope a:b").fails(1, "in the zones");
    let revoke = format!("cert revoke {}", outsider.certificate().serial);
    for line in
        ["agent revoke outsider", "agent show outsider", "cert issue outsider --scope a:b", &revoke]
    {
        run_as(&site, &issuer, line).fails(1, "manages only agents");
    }
    for line in ["agent list", "cert list"] {
        let listed = run_as(&site, &issuer, line).ok();
        assert!(listed.contains("ours") && !listed.contains("outsider"), "{listed}");
    }

    // Revoking a key takes its unspent tokens with it.
    let invitation = run_as(&site, &issuer, "cert issue ours").ok();
    site.json("key revoke team");
    run_as(&site, &issuer, "agent list").fails(1, "unknown, expired or revoked");
    site.run(&format!(
        "enroll --out late --token {}",
        invitation.split_whitespace().last().unwrap()
    ))
    .fails(1, "token is unknown");
    site.run("key revoke admin").fails(1, "last admin key");
    site.run("key add reader --role auditor --zone zone:eu").fails(2, "only an issuer");
}

#[tokio::test]
async fn a_certificate_says_what_the_genesis_does_and_no_more() {
    let World { site, server: _server, .. } = World::start().await;
    let agent = site.agent("payer", "--scope c:d --scope a:b --archetype executor");
    let shown = site.json("agent show payer");
    let issuer = VerifyingKey::of(
        &files::read_key(&site.path("control-plane/keys/governance.key")).unwrap(),
    )
    .unwrap();
    let genesis = Genesis::verify(&shown["genesis"].to_string(), &issuer).unwrap();
    assert_eq!(
        (&shown["tier"], &shown["genesis"]["trust_warning"]),
        (&json!(2), &json!("verification-incomplete"))
    );

    let certificate = agent.certificate();
    assert_eq!(
        certificate.subject,
        "CN=payer, O=Scopegate, OU=zone:finance, Email=alice@example.com"
    );
    assert_eq!(certificate.not_after.since(certificate.not_before).as_secs(), 90 * 86_400 + 60);
    assert!(certificate.has_critical_claims());
    let claims = certificate.claims.unwrap();
    assert_eq!(
        (claims.agent_id, claims.principal, claims.scopes, claims.zone),
        (genesis.agent_id, genesis.owner, genesis.scopes, genesis.zone)
    );

    site.json("cert issue payer --scope a:b --profile compatible --key payer/key.pem --out narrow");
    let narrow = site.json("cert inspect narrow/cert.pem");
    assert_eq!(
        [&narrow["agent_id"], &narrow["scopes"], &narrow["profile"]],
        [&shown["agent_id"], &json!(["a:b"]), &json!("compatible")]
    );
    site.run("cert issue payer --scope a:b,x:y --out wide").fails(1, "was not granted x:y");
    site.run("cert issue payer --ttl 91d --out long").fails(2, "beyond the limit of 90d");
    assert!(!site.home("wide/key.pem").exists());
}

#[tokio::test]
async fn a_compromised_key_loses_all_its_certificates_and_gets_no_more() {
    let World { site, server: _server, .. } = World::start().await;
    let serial = site.agent("payer", "").certificate().serial;
    site.json("cert issue payer --key payer/key.pem");
    site.json("cert issue payer --out other");
    site.json(&format!("cert revoke {serial} --reason key-compromise"));
    let listed = site.json("cert list");
    assert_eq!(
        [0, 1, 2].map(|index| listed[index]["status"].clone()),
        ["revoked", "revoked", "valid"]
    );

    site.run("cert issue payer --key payer/key.pem").fails(1, "revoked as compromised");
    fs::remove_file(site.home("payer/cert.pem")).unwrap();
    site.run("cert issue payer --out payer").fails(2, "key.pem: it exists");
}

#[tokio::test]
async fn retirement_is_final_and_frees_the_name() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let first = site.agent("payer", "");
    site.run("agent add payer --owner o").fails(1, "already named");
    assert_eq!(site.json("agent deprecate payer")["revoked_serials"].as_array().unwrap().len(), 1);
    assert_eq!(site.json("cert list")[0]["revocation_reason"], "cessation-of-operation");
    assert_eq!(first.status(&site, "/").await, None);
    for line in ["agent reinstate payer", "agent suspend payer"] {
        site.run(line).fails(1, "that is final");
    }
    site.run("cert issue payer").fails(1, "only an active agent");

    let second = site.json("agent add payer --owner o");
    assert_eq!(site.json("agent show payer")["agent_id"], second["agent_id"]);
    assert_eq!(site.json(&format!("agent revoke {}", first.id()))["previous_status"], "deprecated");
    assert_eq!(site.json("agent list --status active").as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_token_is_spent_once_and_only_where_it_was_made() {
    let World { site, server: _server, upstream: _upstream } = World::start().await;
    let token =
        site.json("agent add payer --owner o --scope a:b")["token"].as_str().unwrap().to_owned();
    let (elsewhere, other) = (Site::empty(), World::start().await);
    let wrong_place = format!("--control-plane https://127.0.0.1:{}", other.site.port + 1);
    elsewhere
        .run(&format!("enroll --token {token} --out a {wrong_place}"))
        .fails(1, "UnknownIssuer");
    elsewhere
        .run(&format!("gateway join --token {token} --upstream http://127.0.0.1:1"))
        .fails(1, "an agent's");

    let serial = elsewhere.json(&format!("enroll --token {token} --out a"))["serial"].clone();
    assert_eq!(Agent::load(&elsewhere.home("a")).status(&site, "/").await, Some(200));
    elsewhere.run(&format!("enroll --token {token} --out b")).fails(1, "already been used");
    // As if the reply had been lost.
    fs::remove_file(elsewhere.home("a/cert.pem")).unwrap();
    assert_eq!(elsewhere.json(&format!("enroll --token {token} --out a"))["serial"], serial);

    let unspent = site.json("cert issue payer")["token"].as_str().unwrap().to_owned();
    site.json("agent suspend payer");
    elsewhere.run(&format!("enroll --token {unspent} --out c")).fails(1, "only an active agent");
}

#[tokio::test]
async fn a_token_expires() {
    let world = World::with(|site| site.edit("scopegate.toml", "\"24h\"", "\"1ms\"")).await;
    let grant = world.site.json("agent add payer --owner o");
    let expiry = grant["token_expires_at"].as_str().unwrap().parse().unwrap();
    until("it has expired", async || scopegate_protocol::Timestamp::now() > expiry).await;
    world
        .site
        .run(&format!("enroll --out a --token {}", grant["token"].as_str().unwrap()))
        .fails(1, "has expired");
}

#[tokio::test]
async fn a_gateway_cannot_pose_as_the_control_plane() {
    let World { site, server: _server, .. } = World::start().await;
    site.run("gateway add sly --host *.scopegate.invalid").fails(2, "reserved");
    let endpoint = Endpoint {
        url: format!("https://localhost:{}", site.port).parse().unwrap(),
        ..site.endpoint()
    };
    assert!(matches!(
        endpoint.connect_with_secret(site.admin_secret()).await,
        Err(Error::Handshake { .. })
    ));

    // Enrolling again shuts out whoever holds the old key.
    let path = site.path("gateway/identity.pem");
    let old = site
        .endpoint()
        .connect_as(RotatingIdentity::new(Identity::load(&path, &path).unwrap()))
        .await
        .unwrap();
    let proof = KeyProof { csr: Csr::create(&PrivateKey::generate_p256().unwrap()).unwrap() };
    assert!(old.renew_gateway(&proof).await.is_ok());
    site.run(&format!(
        "gateway join --token {}",
        site.json("gateway token local")["token"].as_str().unwrap()
    ))
    .ok();
    assert!(matches!(old.renew_gateway(&proof).await, Err(Error::Refused { status: 401, .. })));
}

#[tokio::test]
async fn no_command_sends_a_private_key() {
    let World { site, server: _server, .. } = World::start().await;
    let (listener, own) = (Web::start(), site.path("control-plane/identity.pem"));
    let chain = files::read_certificates(&own).unwrap();
    listener.present(&Agent { chain, key: files::read_key(&own).unwrap() });
    listener.use_http2();
    let url = format!("https://127.0.0.1:{}", listener.port);
    let key = PrivateKey::generate_p256().unwrap();
    fs::write(site.home("both.pem"), key.to_pem() + &Csr::create(&key).unwrap()).unwrap();
    let token = site.json("agent add payer --owner o")["token"].take();
    let lines = [
        "agent add other --owner o --out other".to_owned(),
        "cert issue payer --csr both.pem".to_owned(),
        "cert issue payer --key both.pem".to_owned(),
        format!("enroll --out payer --control-plane {url} --token {}", token.as_str().unwrap()),
    ];
    for line in &lines {
        Ran::of(site.command(line).env("SCOPEGATE_URL", &url));
    }
    let sent = listener.requests();
    assert_eq!(sent.len(), lines.len());
    for body in sent.iter().map(|request| String::from_utf8_lossy(request.body())) {
        assert!(body.contains("BEGIN CERTIFICATE REQUEST") && body.matches("BEGIN").count() == 1);
    }
}

#[tokio::test]
async fn bad_requests_are_told_why() {
    let World { site, server: _server, .. } = World::start().await;
    let bearer = format!("Bearer {}", site.admin_secret().expose());
    for (body, why) in [
        (r#"{"name": "a", "owner": "o", "scope": ["a:b"]}"#.to_owned(), "unknown field `scope`"),
        (r#"{"name": "a\n", "owner": "o"}"#.to_owned(), "not a valid name"),
        (
            r#"{"name": "a", "owner": "o", "certificate": {"csr": "x"}}"#.to_owned(),
            "CERTIFICATE REQUEST",
        ),
        ("[".repeat(100_000), "invalid type"),
    ] {
        let reply = api(&site)
            .send("POST", "/v1/registry/agents", &[("authorization", &bearer)], &body)
            .await
            .unwrap();
        assert_eq!(reply.outcome(), "400 invalid-request");
        assert!(reply.json()["error"]["message"].as_str().unwrap().contains(why), "{reply:?}");
    }
    assert_eq!(site.json("agent list"), json!([]));
}

#[tokio::test]
async fn secrets_are_stored_hashed_in_private_files_and_never_logged() {
    fn files_under(dir: &Path) -> Vec<std::path::PathBuf> {
        let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
        paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
    }

    let World { site, server, .. } = World::start().await;
    let token: Token =
        site.json("agent add invited --owner o")["token"].as_str().unwrap().parse().unwrap();
    let agent_key = site.agent("payer", "").key.to_pem();
    let secrets = [
        site.admin_secret().expose(),
        &secret(&site, "a --role auditor"),
        token.secret.expose(),
        agent_key.lines().nth(2).unwrap(),
    ]
    .map(str::to_owned);

    for path in files_under(&site.home("")) {
        // The gateway replaces its heartbeat file as we look.
        let Ok(bytes) = fs::read(&path) else { continue };
        let text = String::from_utf8_lossy(&bytes);
        let holds_secret = secrets.iter().any(|secret| text.contains(secret));
        assert_eq!(
            holds_secret,
            path.ends_with("admin.key") || path.ends_with("payer/key.pem"),
            "{path:?}"
        );
        if holds_secret
            || text.contains("PRIVATE KEY")
            || path.to_string_lossy().contains("registry.db")
        {
            assert_eq!(
                fs::metadata(&path).unwrap().permissions().mode() & 0o777,
                0o600,
                "{path:?}"
            );
        }
    }
    assert!(!secrets.iter().any(|secret| server.stderr().contains(secret)));
}

#[tokio::test]
async fn each_change_is_on_the_trail_and_no_refusal_is() {
    let World { site, server: _server, .. } = World::start().await;
    let issuer = site.json("key add desk --role issuer");
    site.run_as(&issuer, "agent add payer --owner alice --out payer").ok();
    site.run_as(&issuer, "agent add payer --owner alice").fails(1, "payer");
    site.run_as(&issuer, "agent suspend payer --reason lost").ok();
    site.run_as(&issuer, "audit").fails(1, "role");
    let trail = site.json("audit");
    let summary: Vec<_> = trail
        .as_array()
        .unwrap()
        .iter()
        .map(|it| {
            json!([it["key_name"], it["action"], it["details"]["name"], it["details"]["reason"]])
        })
        .collect();
    assert_eq!(
        json!(summary),
        json!([
            ["admin", "POST /v1/keys", "desk", null],
            ["desk", "POST /v1/registry/agents", "payer", null],
            ["desk", "POST /v1/registry/agents/payer/suspend", null, "lost"]
        ])
    );
    assert!(trail[0]["address"] == "127.0.0.1" && !trail.to_string().contains("BEGIN"));
}

#[tokio::test]
async fn keys_expire_and_guessing_is_slowed_without_shutting_out_an_admin() {
    let World { site, server: _server, .. } = World::start().await;
    let brief = site.json("key add brief --role admin --ttl 2s");
    site.run("key revoke admin").fails(1, "never expires");
    let status =
        async |secret: &str| site.api(secret, "GET", "/v1/whoami", &json!(null)).await.status;
    until("it has expired", async || status(brief["secret"].as_str().unwrap()).await == 401).await;
    let unused = site.json("key add unused --role auditor");
    let mut statuses = Vec::new();
    for guess in 0..25 {
        statuses.push(status(&format!("sgk_{guess}")).await);
    }
    assert_eq!(statuses, [[401; 19].as_slice(), &[429; 6]].concat());
    assert_eq!(status(unused["secret"].as_str().unwrap()).await, 200);
}
