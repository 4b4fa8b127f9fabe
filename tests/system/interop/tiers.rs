//! The paths to Tier 1 that go through DNS.

use rustix::process::Signal;

use super::{chain::Chain, knot::Knot};
use crate::support::{Agent, TRUSTED_ROUTES, Version, World, ends_abruptly, until};

/// What a refusal says to publish, and to sign.
fn asked(refusal: &str) -> (Vec<&str>, Option<&str>) {
    let records = refusal
        .split("publish ")
        .skip(1)
        .map(|rest| &rest[..=rest.match_indices('"').nth(1).unwrap().0]);
    (
        records.collect(),
        refusal.split_once("signature of \"").and_then(|(_, rest)| rest.split('"').next()),
    )
}

async fn world(knot: &Knot) -> World {
    let world = World::with(|site| {
        knot.serve(site);
        site.append("policy.toml", TRUSTED_ROUTES);
        site.append("scopegate.toml", "[control_plane.checks]\ninterval = '500ms'\n");
    })
    .await;
    world.site.package("payer");
    world
}

const ADD: &str = "agent add payer --owner alice --zone zone:finance --package payer.nomo --domain example.test --out payer";

#[tokio::test]
#[ignore = "needs Knot"]
async fn dns_anchored_needs_both_records_and_counts_only_while_its_anchor_is_there() {
    let knot = Knot::start().await;
    let World { site, server, upstream: _upstream } = world(&knot).await;
    let line = format!("{ADD} --verify dns-anchored");
    let refusal = site.run(&line).fails(1, "publish").stderr;
    let [challenge, anchor] = asked(&refusal).0[..] else { panic!("{refusal}") };
    knot.publish(anchor);
    assert_eq!(asked(&site.run(&line).fails(1, "publish").stderr).0, [challenge]);
    knot.update(&format!("add {challenge}\ndel {anchor}"));
    assert_eq!(asked(&site.run(&line).fails(1, "publish").stderr).0, [anchor]);
    knot.publish(anchor);
    site.run_as(&site.json("key add other --role issuer"), &line)
        .fails(1, "publish _acme-challenge");
    site.run(&line).ok();

    let payer = Agent::load(&site.home("payer"));
    let (_connection, events) =
        payer.client(&site, Version::Http1).stream("/verified/events").await;
    knot.update(&format!("del {anchor}"));
    assert!(ends_abruptly(events).await);
    assert_eq!(payer.get(&site, "/verified").await.unwrap().outcome(), "403 tier-too-low");
    assert!(site.run("agent show payer").ok().contains("no longer in DNS"));
    let late = site.add_gateway("late", "http://127.0.0.1:9");
    late.append("policy.toml", TRUSTED_ROUTES);
    let _late = late.serve(&[]).await;
    assert_eq!(payer.status(&late, "/verified").await, Some(403));

    knot.publish(anchor);
    until("it is Tier 1 again", async || payer.status(&site, "/verified").await == Some(200)).await;
    knot.process.signal(Signal::KILL);
    site.run(&line.replace("--out payer", "")).fails(1, "DNS gave no answer");
    assert!(
        payer.status(&site, "/verified").await == Some(200)
            && server.stderr().matches("anchor.lost").count() == 1
    );
}

#[tokio::test]
#[ignore = "needs Knot and Ganache"]
async fn hybrid_also_needs_the_addresss_signature_of_the_challenge() {
    let (knot, chain) = (Knot::start().await, Chain::start().await);
    let World { site, server: _server, upstream: _upstream } = world(&knot).await;
    let line = format!("{ADD} --verify hybrid --address {}", chain.account);
    let refusal = site.run(&line).fails(1, "agtp-web3=").stderr;
    let (records, message) = asked(&refusal);
    let (right, wrong) = (chain.sign(message.unwrap()).await, chain.sign("another").await);
    assert_eq!(
        asked(&site.run(&format!("{line} --signature {right}")).fails(1, "publish").stderr),
        (records.clone(), None)
    );
    knot.publish(&records.join("\n"));
    for flags in [String::new(), format!("--signature {wrong}"), "--signature 0x12".into()] {
        assert_eq!(
            asked(&site.run(&format!("{line} {flags}")).fails(1, "EIP-191").stderr),
            (Vec::new(), message)
        );
    }
    site.run(&format!("{line} --signature {right}")).ok();
    assert_eq!(Agent::load(&site.home("payer")).status(&site, "/verified").await, Some(200));
}
