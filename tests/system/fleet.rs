//! A control plane and its gateways as separate processes, any of which may be away.

use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use scopegate_os::files;
use scopegate_protocol::{Timestamp, cert::Certificate};
use serde_json::{Value, json};

use crate::support::{
    Agent, Client, Link, Process, Server, Site, Upstream, Version, World, ends_abruptly,
    is_flowing, until,
};

struct Fleet {
    control_plane: Server,
    hub: Site,
    east: Site,
    west: Site,
    upstream: Upstream,
}

impl Fleet {
    /// A running control plane, and two gateways that have enrolled but are not running.
    async fn start(prepare: impl FnOnce(&Site)) -> Self {
        let upstream = Upstream::start();
        let hub = Site::init(&upstream.url());
        prepare(&hub);
        let control_plane = hub.serve(&["control-plane"]).await;
        let [east, west] = ["east", "west"].map(|name| hub.add_gateway(name, &upstream.url()));
        Self { control_plane, hub, east, west, upstream }
    }
}

fn acknowledged(change: &Value) -> Vec<&str> {
    change["gateways"]["acknowledged"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["name"].as_str().unwrap())
        .collect()
}

fn own_certificate(site: &Site, role: &str) -> Certificate {
    Certificate::parse(&files::read_certificates(&site.path(role).join("identity.pem")).unwrap()[0])
        .unwrap()
}

#[tokio::test]
async fn one_command_cuts_an_agent_on_both_gateways_and_nobody_else() {
    let fleet = Fleet::start(|_| {}).await;
    let _gateways = [fleet.east.serve(&[]).await, fleet.west.serve(&["gateway"]).await];
    let (doomed, bystander) = (fleet.hub.agent("doomed", ""), fleet.hub.agent("bystander", ""));
    let streams = async |agent: &Agent| {
        [
            agent.client(&fleet.east, Version::Http1).stream("/events").await,
            agent.client(&fleet.west, Version::Http2).stream("/events").await,
        ]
    };
    let (cut, kept) = (streams(&doomed).await, streams(&bystander).await);

    let said = fleet.hub.run("agent revoke doomed").ok();
    assert!(
        said.contains("2 of 2 connected gateways acknowledged") && said.contains("east, west"),
        "{said}"
    );
    for (_connection, stream) in cut {
        assert!(ends_abruptly(stream).await);
    }
    until("only the bystander's are left", async || fleet.upstream.open_streams() == 2).await;
    for (_connection, mut stream) in kept {
        assert!(is_flowing(&mut stream).await);
    }

    let listed = fleet.hub.json("gateway list");
    let state = |index: usize| {
        json!([listed[index]["name"], listed[index]["connected"], listed[index]["behind"]])
    };
    assert_eq!(
        [state(0), state(1), state(2)],
        [json!(["local", false, null]), json!(["east", true, 0]), json!(["west", true, 0])]
    );
}

#[tokio::test]
async fn a_gateway_that_was_down_catches_up_before_it_serves() {
    let fleet = Fleet::start(|_| {}).await;
    let (_east, west) = (fleet.east.serve(&[]).await, fleet.west.serve(&[]).await);
    let doomed = fleet.hub.agent("doomed", "");
    assert_eq!(doomed.status(&fleet.west, "/before").await, Some(200));
    drop(west);
    until("the control plane notices", async || {
        fleet.hub.json("gateway list")[2]["connected"] == false
    })
    .await;

    let revoked = fleet.hub.json("agent revoke doomed");
    assert_eq!(
        (acknowledged(&revoked), &revoked["gateways"]["offline"]),
        (vec!["east"], &json!(["west"]))
    );
    let newcomer = fleet.hub.agent("newcomer", "");

    let keep_trying = async {
        for _ in 0..1000 {
            assert_eq!(doomed.status(&fleet.west, "/after").await, None);
            if newcomer.status(&fleet.west, "/new").await == Some(200) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let (_west, ()) = tokio::join!(fleet.west.serve(&[]), keep_trying);
    assert_eq!(fleet.upstream.paths(), ["/before", "/new"]);
}

#[tokio::test]
async fn a_gateway_restarted_without_its_control_plane_remembers_what_it_acknowledged() {
    let fleet = Fleet::start(|_| {}).await;
    let east = fleet.east.serve(&[]).await;
    let [good, revoked, suspended] =
        ["good", "revoked", "suspended"].map(|name| fleet.hub.agent(name, ""));
    fleet.hub.json("agent revoke revoked");
    fleet.hub.json("agent suspend suspended");
    drop(east);
    let unheard_of = fleet.hub.agent("unheard-of", "");
    drop(fleet.control_plane);

    let _east = fleet.east.serve(&[]).await;
    assert_eq!(good.status(&fleet.east, "/").await, Some(200));
    assert_eq!(revoked.status(&fleet.east, "/").await, None);
    assert_eq!(suspended.get(&fleet.east, "/").await.unwrap().outcome(), "503 agent-suspended");
    assert_eq!(unheard_of.get(&fleet.east, "/").await.unwrap().outcome(), "503 trust-state-stale");

    // One that has never had any state lets nobody in, and then starts from a snapshot.
    let west = fleet.west.start(&[]).await;
    assert_eq!(
        (west.operations("/healthz").await.0, west.operations("/readyz").await.0),
        (200, 503)
    );
    assert_eq!(good.get(&fleet.west, "/").await.unwrap().outcome(), "503 trust-state-stale");
    let _control_plane = fleet.hub.serve(&["control-plane"]).await;
    until("it is ready", async || west.operations("/readyz").await.0 == 200).await;
    for (agent, status) in
        [(&good, Some(200)), (&revoked, None), (&suspended, Some(503)), (&unheard_of, Some(200))]
    {
        assert_eq!(agent.status(&fleet.west, "/").await, status);
    }
}

#[tokio::test]
async fn stale_state_ends_streams_route_by_route() {
    let fleet = Fleet::start(|_| {}).await;
    fleet.east.edit("scopegate.toml", "\"1h\"", "\"8s\"");
    fleet.east.append(
        "policy.toml",
        "[[routes]]\npath = '/urgent/**'\nupstream = 'default'\nmax_staleness = '3s'\n",
    );
    let east = fleet.east.serve(&[]).await;
    let agent = fleet.hub.agent("payer", "");
    let (connection, relaxed) = agent.client(&fleet.east, Version::Http2).stream("/events").await;
    let urgent = Client::stream_on(&connection, "/urgent/events").await;
    let (_http1, urgent_too) =
        agent.client(&fleet.east, Version::Http1).stream("/urgent/events").await;

    drop(fleet.control_plane);
    assert!(ends_abruptly(urgent).await && ends_abruptly(urgent_too).await);
    assert_eq!(agent.get(&fleet.east, "/urgent").await.unwrap().outcome(), "503 trust-state-stale");
    assert_eq!(agent.status(&fleet.east, "/").await, Some(200));
    until("one stream is left", async || fleet.upstream.open_streams() == 1).await;

    assert!(ends_abruptly(relaxed).await);
    assert_eq!(agent.get(&fleet.east, "/").await.unwrap().outcome(), "503 trust-state-stale");
    // A restart does not make old state look new.
    drop(east);
    let east = fleet.east.start(&[]).await;
    assert_eq!(
        (east.operations("/readyz").await.0, agent.status(&fleet.east, "/").await),
        (503, Some(503))
    );

    let _control_plane = fleet.hub.serve(&["control-plane"]).await;
    until("it serves again", async || agent.status(&fleet.east, "/urgent").await == Some(200))
        .await;
}

#[tokio::test]
async fn a_silent_gateway_is_named_and_the_change_stands() {
    let fleet = Fleet::start(|_| {}).await;
    let (_east, west) = (fleet.east.serve(&[]).await, fleet.west.serve(&[]).await);
    let doomed = fleet.hub.agent("doomed", "");
    west.signal(Signal::STOP);
    let ran = fleet.hub.run("agent revoke doomed --json").fails(1, "within 5 s from: west");
    let revoked: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!((acknowledged(&revoked), &revoked["status"]), (vec!["east"], &json!("revoked")));

    west.signal(Signal::CONT);
    assert_eq!(acknowledged(&fleet.hub.json("agent revoke doomed")), ["east", "west"]);
    assert_eq!(doomed.status(&fleet.west, "/").await, None);
}

#[tokio::test]
async fn the_two_roles_of_one_directory_run_as_two_processes() {
    let upstream = Upstream::start();
    let site = Site::init(&upstream.url());
    let _servers = [site.serve(&["control-plane"]).await, site.serve(&["gateway"]).await];
    assert_eq!(site.agent("payer", "").status(&site, "/").await, Some(200));
    site.run("serve gateway").fails(2, "--take-over");
}

#[tokio::test]
async fn platform_certificates_renew_themselves_and_an_expired_gateway_can_enrol_again() {
    let fleet = Fleet::start(|hub| hub.edit("scopegate.toml", "\"30d\"", "\"12s\"")).await;
    let east = fleet.east.serve(&[]).await;
    let agent = fleet.hub.agent("payer", "");
    let first = [
        own_certificate(&fleet.hub, "control-plane"),
        own_certificate(&fleet.east, "gateway"),
        own_certificate(&fleet.west, "gateway"),
    ];
    until("the first certificates have expired", async || {
        assert_eq!(agent.status(&fleet.east, "/").await, Some(200));
        first
            .iter()
            .all(|certificate| Timestamp::now() > certificate.not_after + Duration::from_secs(2))
    })
    .await;
    assert_ne!(own_certificate(&fleet.east, "gateway").public_key, first[1].public_key);
    assert_eq!(acknowledged(&fleet.hub.json("agent reinstate payer")), ["east"]);
    assert_eq!(east.stderr().matches("not following").count(), 0, "{}", east.stderr());

    let west = fleet.west.start(&[]).await;
    assert!(west.operations("/readyz").await.1.contains("enrol again"));
    drop(west);
    let invitation = fleet.hub.json("gateway token west");
    fleet.west.run(&format!("gateway join --token {}", invitation["token"].as_str().unwrap())).ok();
    let _west = fleet.west.serve(&[]).await;
    assert_eq!(agent.status(&fleet.west, "/").await, Some(200));
}

#[tokio::test]
async fn a_deployment_that_was_off_past_its_certificates_starts_by_itself() {
    let World { server, site, upstream: _upstream } =
        World::with(|site| site.edit("scopegate.toml", "\"30d\"", "\"3s\"")).await;
    let agent = site.agent("payer", "");
    site.run(&format!(
        "gateway join --token {}",
        site.json("gateway token local")["token"].as_str().unwrap()
    ))
    .ok();
    drop(server);
    let expiry = ["gateway", "control-plane"].map(|role| own_certificate(&site, role).not_after);
    until("both have expired", async || {
        expiry.iter().all(|&not_after| Timestamp::now() > not_after)
    })
    .await;

    site.edit("scopegate.toml", "\"3s\"", "\"30d\"");
    let _server = site.serve(&[]).await;
    assert_eq!(agent.status(&site, "/").await, Some(200));
}

#[tokio::test]
async fn a_gateway_can_enrol_again_while_it_runs_and_stops_serving_once_removed() {
    let fleet = Fleet::start(|_| {}).await;
    let east = fleet.east.serve(&[]).await;
    let agent = fleet.hub.agent("payer", "");
    // A token used in another gateway's directory is not spent, and revokes nothing.
    let token = fleet.hub.json("gateway token east")["token"].as_str().unwrap().to_owned();
    fleet.west.run(&format!("gateway join --token {token}")).fails(1, "is for the gateway east");
    assert_eq!(acknowledged(&fleet.hub.json("agent reinstate payer")), ["east"]);
    // In its own, the running gateway takes up the new certificate.
    fleet.east.run(&format!("gateway join --token {token}")).ok();
    let late = fleet.hub.agent("late", "");
    until("it follows again", async || late.status(&fleet.east, "/").await == Some(200)).await;

    fleet.hub.json("gateway remove east");
    until("it stops serving", async || agent.status(&fleet.east, "/").await == Some(503)).await;
    drop(east);
    let east = fleet.east.start(&[]).await;
    assert!(east.stderr().contains("not a current gateway certificate"), "{}", east.stderr());
}

#[tokio::test]
async fn a_large_state_arrives_in_pages_and_its_file_is_kept_short() {
    let fleet = Fleet::start(|_| {}).await;
    let east = fleet.east.serve(&[]).await;
    let admin = fleet.hub.admin().await;
    let agents = join_all(
        (0..1000).map(async |number| Agent::register(&admin, &format!("agent-{number}")).await),
    )
    .await;
    assert_eq!(fleet.hub.json("agent list").as_array().unwrap().len(), 1000);
    fleet.hub.json("agent revoke agent-0");

    let log = fleet.east.path("gateway/trust.log");
    let snapshot_pages =
        || String::from_utf8_lossy(&std::fs::read(&log).unwrap()).matches("{\"snapshot\"").count();
    until("the log is rewritten from a snapshot", async || snapshot_pages() > 1).await;
    let west = fleet.west.serve(&[]).await;
    west.counts("feed_evidence_pending", 0).await;
    drop((east, fleet.control_plane));
    let _east = fleet.east.serve(&[]).await;
    for site in [&fleet.east, &fleet.west] {
        assert_eq!(
            (agents[0].status(site, "/").await, agents[999].status(site, "/").await),
            (None, Some(200))
        );
    }
}

#[tokio::test]
async fn a_revocation_says_until_when_a_gateway_may_serve_and_can_wait_for_that() {
    let fleet = Fleet::start(|_| {}).await;
    fleet.east.edit("scopegate.toml", "\"1h\"", "\"4s\"");
    let link = Link::to(fleet.hub.port + 1);
    let [direct, relayed] = [fleet.hub.port + 1, link.port].map(|port| format!(":{port}\""));
    fleet.east.edit("scopegate.toml", &direct, &relayed);
    let (_east, agent) = (fleet.east.serve(&[]).await, fleet.hub.agent("rogue", ""));
    until("it is served", async || agent.status(&fleet.east, "/").await == Some(200)).await;
    link.point_at(9);
    link.cut(Duration::ZERO);
    until("it is away", async || !fleet.hub.run("gateway list").ok().contains("connected")).await;

    let unreached = fleet.hub.json("agent suspend rogue")["gateways"]["may_still_serve"].take();
    let until: Timestamp = unreached[0]["until"].as_str().unwrap().parse().unwrap();
    assert!(unreached[0]["name"] == "east" && until <= Timestamp::now() + Duration::from_secs(4));
    assert!(fleet.hub.run("agent suspend rogue").ok().contains("east may go on serving"));

    assert!(!fleet.hub.run("agent revoke rogue --wait").ok().contains("may go on serving"));
    assert_eq!(agent.get(&fleet.east, "/").await.unwrap().outcome(), "503 trust-state-stale");
}

#[tokio::test]
async fn waiting_outlasts_a_removed_gateway_and_undoes_no_reinstatement() {
    let World { server: _server, site, upstream } = World::start().await;
    drop(site.add_gateway("east", &upstream.url()).serve(&[]).await);
    site.agent("rogue", "");
    until("it has left", async || site.run("doctor").stdout.contains("east is not following"))
        .await;
    site.run("gateway remove east").ok();

    let mut waiting = Process::spawn(&mut site.command("agent suspend rogue --wait"));
    until("it waits", async || waiting.stderr().contains("Waiting for east")).await;
    until("the wait has ended", async || {
        site.run("agent reinstate rogue").ok();
        tokio::time::sleep(Duration::from_secs(1)).await;
        waiting.has_ended()
    })
    .await;
    assert!(waiting.stderr().contains("undone"), "{}", waiting.stderr());
    assert_eq!(site.json("agent show rogue")["status"], "active");
}

#[tokio::test]
async fn an_expired_gateway_beside_the_admin_key_waits_for_its_control_plane() {
    let World { server, site, upstream: _upstream } =
        World::with(|site| site.edit("scopegate.toml", "\"30d\"", "\"3s\"")).await;
    let agent = site.agent("payer", "");
    site.run(&format!("gateway join --token {}", site.gateway_token("local"))).ok();
    drop(server);
    let expiry = own_certificate(&site, "gateway").not_after;
    until("it has expired", async || Timestamp::now() > expiry).await;

    site.edit("scopegate.toml", "\"3s\"", "\"30d\"");
    let _gateway = site.start(&["gateway"]).await;
    let _control_plane = site.serve(&["control-plane"]).await;
    until("it serves", async || agent.status(&site, "/").await == Some(200)).await;
}

#[tokio::test]
async fn joining_warns_of_an_open_policy_and_of_where_it_listens() {
    let World { server: _server, site, upstream } = World::start().await;
    let token = site.json("gateway add far --host far.example.com")["token"].take();
    let line =
        format!("gateway join --token {} --upstream {}", token.as_str().unwrap(), upstream.url());
    let said = Site::empty().run(&line).fails(0, "any active agent").stderr;
    assert!(said.contains("all interfaces"), "{said}");
}
