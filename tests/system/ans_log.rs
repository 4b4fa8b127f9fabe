//! The ANS log: what it takes from other RAs, and what it shows to anyone.

use std::fs;

use scopegate_protocol::{
    Timestamp,
    ans::{self, log::LogKeys},
    json::canonical,
    jws::Jws,
    key::{PrivateKey, Signer},
    pem,
};
use serde_json::{Value, json};

use crate::support::{Site, World};

async fn submit(site: &Site, event: &Value, key_id: &str, key: &PrivateKey) -> u16 {
    let signature = Jws::sign_detached(
        ans::signature_header(key_id, "ra-other", Timestamp::now()),
        &canonical(event),
        key,
    )
    .unwrap();
    site.log_port()
        .send(
            "POST",
            "/v1/internal/agents/event",
            &[("x-signature", &signature)],
            &event.to_string(),
        )
        .await
        .unwrap()
        .status
}

#[tokio::test]
async fn another_ra_speaks_with_its_own_keys_and_only_for_its_own_agents() {
    let World { site, server: _server, .. } = World::start().await;
    let (_, ours) = site.ans_agent("pay.corp.test", "1.0.0", "pay");
    let [old, new] = ["old", "new"].map(|id| {
        let key = PrivateKey::generate_p256().unwrap();
        fs::write(site.home(id), pem::encode("PUBLIC KEY", key.public_key())).unwrap();
        site.run(&format!("ans producer add {id} --ra-id ra-other --public-key {id}")).ok();
        key
    });
    let mut event =
        site.published(&format!("/v1/agents/{ours}")).await["payload"]["producer"]["event"].take();
    assert_eq!(submit(&site, &event, "old", &old).await, 403);
    (event["raId"], event["eventType"]) = ("ra-other".into(), "AGENT_REVOKED".into());
    assert_eq!(submit(&site, &event, "old", &old).await, 403);

    let theirs = ans::random_id();
    event["ansId"] = json!(theirs);
    assert_eq!(submit(&site, &event, "old", &old).await, 409);
    event["eventType"] = "AGENT_REGISTERED".into();
    assert_eq!(
        [
            submit(&site, &event, "old", &new).await,
            submit(&site, &event, "old", &old).await,
            submit(&site, &event, "old", &old).await
        ],
        [401, 201, 200]
    );
    event["eventType"] = "AGENT_RENEWED".into();
    assert_eq!(submit(&site, &event, "new", &new).await, 201);

    for (key_id, status, found) in [("old", "ACTIVE", 2), ("new", "REVOKED", 1)] {
        site.run(&format!("ans producer revoke {key_id}")).ok();
        assert_eq!(site.published(&format!("/v1/agents/{theirs}")).await["status"], status);
        assert_eq!(site.json("ans discover --index index.json").as_array().unwrap().len(), found);
    }
    assert_eq!(submit(&site, &event, "new", &new).await, 401);
}

#[tokio::test]
async fn every_view_of_the_log_leads_to_one_signed_root() {
    let World { site, server: _server, .. } = World::start().await;
    let ids =
        ["a", "b", "c"].map(|host| site.ans_agent(&format!("{host}.corp.test"), "1.0.0", host).1);
    let get = async |path: &str| site.log_port().get(path, &[]).await.unwrap().body;
    let keys: LogKeys = str::from_utf8(&get("/root-keys").await).unwrap().parse().unwrap();
    assert_eq!(keys, fs::read_to_string(site.path("ans-keys.txt")).unwrap().parse().unwrap());

    let path = format!("/v1/agents/{}", ids[1]);
    let (badge, receipt) = (
        keys.verify_badge(&site.published(&path).await).unwrap(),
        keys.verify_receipt(&get(&format!("{path}/receipt")).await).unwrap(),
    );
    assert_eq!((badge.index, badge.root.size, badge.root), (receipt.index, 3, receipt.root));
    let own_key =
        site.published("/v1/log/producer-keys").await["items"][0]["key"]["publicKey"].take();
    assert!(badge.entry.is_produced_by(&pem::public_key(own_key.as_str().unwrap()).unwrap()));
    let checkpoint = site.published("/v1/log/checkpoint").await;
    assert_eq!(checkpoint["rootHash"], site.published(&path).await["merkleProof"]["rootHash"]);
    assert_eq!(checkpoint["checkpointText"].as_str().unwrap().as_bytes(), get("/checkpoint").await);
    assert_eq!(
        site.published("/v1/log/checkpoint/history?fromSize=1").await["pagination"]["total"],
        3
    );
    assert_eq!(get("/tile/0/000.p/3").await.len(), 3 * 32);
    assert!(site.published("/v1/log/schema/V1").await["required"].as_array().unwrap().iter().all(
        |member| {
            !badge.entry.envelope["payload"]["producer"]["event"][member.as_str().unwrap()]
                .is_null()
        }
    ));

    let page = site.log_port().get(&path, &[("accept", "text/html")]).await.unwrap().body;
    assert!(
        str::from_utf8(&page)
            .is_ok_and(|page| page.contains("Ledger &lt;b&gt;") && !page.contains("<b>"))
    );

    site.run("ans revoke a").ok();
    let found = |words| site.json(&format!("ans discover {words}")).as_array().unwrap().len();
    assert_eq!([found("MCP get_balance"), found("b.corp"), found("a2a")], [2, 1, 0]);
    let stranger = Site::init("http://127.0.0.1:9");
    site.run(&format!("ans discover --log-keys {}", stranger.path("ans-keys.txt").display()))
        .fails(1, "no trusted log key");
}
