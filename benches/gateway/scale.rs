//! Scopegate alone: revocation among many sessions, and a million agents.

use std::{
    cell::Cell,
    fs::{self, File},
    io::{BufRead, BufReader},
    iter::repeat_n,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use rustls::ClientConfig;
use scopegate_protocol::{
    api::{StatusChange, Transition},
    cert::Csr,
    key::PrivateKey,
};
use serde_json::json;

use crate::{
    caller::{Caller, Version},
    compare::{CALLERS, ROUND, ROUNDS, SESSIONS},
    load,
    machine::{Core, Process},
    proxy::{Kind, Proxy},
    report::{Report, percentile},
    resource::Resource,
    site::{self, Site},
};

const AGENTS: u64 = 1_000_000;

pub(crate) async fn revocation(site: &Site, report: &mut Report) {
    let times = revoke_under_load(site, &Kind::Scopegate.start(site).await, 100).await;
    for percent in [50, 99] {
        report.add_own(
            &format!("Revoking 1,000 sessions among 10,000 under load, p{percent} ms"),
            percentile(&times, percent),
        );
    }
}

/// Milliseconds from sending each revocation until the gateway has acknowledged it, which it does
/// once the last session has closed. That includes the commit.
async fn revoke_under_load(site: &Site, proxy: &Proxy, count: usize) -> Vec<f64> {
    let (tls, doomed_sessions) = (site.client("payer", Kind::Scopegate).await, SESSIONS / 10);
    let _bystanders =
        load::connect_all(proxy, repeat_n(&tls, SESSIONS - doomed_sessions), async |it| it).await;
    let mut callers = Caller::many(CALLERS, proxy.port, &tls, Version::Http1).await;
    let mut times = Vec::new();
    for _ in 0..count {
        let name = site.add_agent().await;
        let mut tls = (*site.client(&name, Kind::Scopegate).await).clone();
        tls.resumption = Default::default();
        let doomed =
            load::connect_all(proxy, repeat_n(&tls.into(), doomed_sessions), async |it| it).await;
        let is_over = Cell::new(false);
        let revoke = async {
            tokio::time::sleep(Duration::from_millis(20)).await;
            let started = Instant::now();
            let revoked = site
                .admin()
                .change_status(&name, Transition::Revoke, &StatusChange::default())
                .await;
            times.push(started.elapsed().as_secs_f64() * 1e3);
            assert_eq!(revoked.unwrap().gateways.acknowledged.len(), 1);
            is_over.set(true);
        };
        tokio::join!(revoke, load::busy(&mut callers, Resource::SMALL, || is_over.get()));
        for session in doomed {
            tokio::time::timeout(ROUND, session.until_closed()).await.expect("it is still open");
        }
    }
    times
}

/// Every agent is registered and issued through the API, and reaches the gateway on the feed with
/// its proofs. That takes about 25 minutes, so the deployment is kept for the next run.
pub(crate) async fn million(small: &Site, report: &mut Report) {
    let site =
        Site::open(&Path::new(env!("CARGO_TARGET_TMPDIR")).join("million"), None, small.backend)
            .await;
    let proxy = Kind::Scopegate.start(&site).await;
    register_agents(&site).await;
    while site.admin().gateways(0).await.unwrap().items[0].behind != Some(0) {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    drop(proxy);

    let tls = site.client("payer", Kind::Scopegate).await;
    join(&site, &tls, report).await;
    for _ in 0..3 {
        let started = Instant::now();
        let proxy = Kind::Scopegate.start(&site).await;
        Caller::admitted(proxy.port, &tls).await;
        report.add_own(
            "A million agents: seconds from start to the first request served",
            started.elapsed().as_secs_f64(),
        );
        tokio::time::sleep(Duration::from_secs(2)).await;
        report
            .add_own("A million agents: resident MB", proxy.process.memory_kib("VmRSS") * 1.024e-3);
        report.add_own(
            "A million agents: peak resident MB",
            proxy.process.memory_kib("VmHWM") * 1.024e-3,
        );
    }

    let proxies = [Kind::Scopegate.start(small).await, Kind::Scopegate.start(&site).await];
    for _ in 0..ROUNDS {
        let mut costs = Vec::new();
        for (site, proxy) in [small, &site].into_iter().zip(&proxies) {
            let mut callers = Caller::many(
                CALLERS,
                proxy.port,
                &site.client("payer", proxy.kind).await,
                Version::Http1,
            )
            .await;
            costs.push(load::saturate(proxy, &mut callers, Resource::SMALL, ROUND).await.micros);
        }
        report.add_own(
            "A million agents: CPU a request, as a multiple of that with few",
            costs[1] / costs[0],
        );
    }
    for time in revoke_under_load(&site, &proxies[1], 15).await {
        report
            .add_own("A million agents: revoking 1,000 sessions among 10,000 under load, ms", time);
    }
}

/// A gateway that holds nothing yet. Its caller's certificate is the last in the snapshot.
async fn join(site: &Site, tls: &Arc<ClientConfig>, report: &mut Report) {
    const NEW: &str = "A new gateway for a million agents";
    for round in 0..3 {
        let (dir, port) = site.add_gateway(&format!("new-{}-{round}", std::process::id())).await;
        let started = Instant::now();
        let mut command = site::scopegate(&dir, "serve --workers 1 --access-log off");
        let gateway = Process::start(&mut command, Core::Proxy, port).await;
        Caller::until_served(port, tls).await;
        let seconds = started.elapsed().as_secs_f64();
        report.add_own(&format!("{NEW}: seconds to the first request served"), seconds);
        if round == 0 {
            while has_pending_evidence(&dir) {
                assert!(started.elapsed() < Duration::from_secs(3600), "it never finished");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            let seconds = started.elapsed().as_secs_f64();
            report.add_own(&format!("{NEW}: seconds until all evidence is checked"), seconds);
            let peak = gateway.memory_kib("VmHWM") * 1.024e-3;
            report.add_own(&format!("{NEW}: peak resident MB"), peak);
        }
        drop(gateway);
        fs::remove_dir_all(dir).unwrap();
    }
}

fn has_pending_evidence(dir: &Path) -> bool {
    let log = BufReader::new(File::open(dir.join("gateway/trust.log")).unwrap());
    log.split(b'\n').next().unwrap().unwrap().ends_with(b"format 2")
}

async fn register_agents(site: &Site) {
    const BATCH: u64 = 20_000;
    let (progress, csr) =
        (site.path("registered"), Csr::create(&PrivateKey::generate_p256().unwrap()).unwrap());
    let age = fs::metadata(site.path("port")).unwrap().modified().unwrap().elapsed().unwrap();
    assert!(
        age < Duration::from_secs(80 * 86_400),
        "its certificates are expiring; delete {progress:?}'s directory"
    );
    let done: u64 = fs::read_to_string(&progress).map_or(0, |text| text.parse().unwrap());
    for batch in done / BATCH..AGENTS / BATCH {
        let register = async |number| {
            let name = format!("agent-{}-{batch}-{number}", std::process::id());
            let new = json!({ "name": name, "owner": "alice@example.com", "scopes": ["ledger:read"], "certificate": { "csr": csr } });
            site.admin().add_agent(&serde_json::from_value(new).unwrap()).await.unwrap();
        };
        stream::iter(0..BATCH).for_each_concurrent(200, register).await;
        fs::write(&progress, ((batch + 1) * BATCH).to_string()).unwrap();
        println!("{} agents are registered", (batch + 1) * BATCH);
    }
}
