//! Revocation across a fleet: one control plane on one core, and the followers of its feed on the
//! other.
//!
//! A follower checks each frame's signature and acknowledges it. It has no sessions to close and no
//! disk.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use scopegate_client::{ControlPlane, Endpoint, Identity, RotatingIdentity};
use scopegate_protocol::{
    Token,
    api::{KeyProof, NewGateway, StatusChange, Transition},
    cert::Csr,
    feed::{Frame, Message},
    key::{PrivateKey, VerifyingKey},
    pem,
};
use tokio::{sync::oneshot, time::sleep};

use crate::{
    machine::{self, Core},
    report::{Report, percentile},
    site::Site,
};

/// Each size of fleet, with how many revocations are timed.
const FLEETS: [(usize, usize); 2] = [(200, 100), (1000, 20)];
const IDLE: Duration = Duration::from_secs(3);

pub(crate) async fn revocation(site: &Site, database: &str, report: &mut Report) {
    let mut running = Vec::new();
    let mut size = 0;
    for (followers, revocations) in FLEETS {
        // A hundred at a time, which is within what one address may have unauthenticated.
        while size < followers {
            running.push(start_followers(site, size..size + 100).await);
            size += 100;
            until_current(site, size).await;
        }
        let (mut times, mut costs) = (Vec::new(), Vec::new());
        for _ in 0..revocations {
            let (time, cost) = time_revocation(site, size).await;
            times.push(time);
            costs.push(cost);
        }
        let fleet = format!("{followers} followers on {database}");
        for percent in [50, 99] {
            report.add_own(
                &format!("Revocation acknowledged by {fleet}, p{percent} ms"),
                percentile(&times, percent),
            );
        }
        let cost = percentile(&costs, 50);
        report.add_own(&format!("Control plane with {fleet}, CPU ms a revocation"), cost);
        let before = site.control_plane.cpu();
        sleep(IDLE).await;
        let share = (site.control_plane.cpu() - before).div_duration_f64(IDLE);
        report.add_own(&format!("Control plane with {fleet}, idle, % of a core"), share * 100.0);
        report.add_own(
            &format!("Control plane with {fleet}, resident MB"),
            site.control_plane.memory_kib("VmRSS") * 1.024e-3,
        );
    }
}

/// They run until the result is dropped.
async fn start_followers(site: &Site, numbers: Range<usize>) -> oneshot::Sender<()> {
    let mut tokens = Vec::new();
    for number in numbers {
        tokens.push(invite(site, &format!("follower-{number}")).await);
    }
    let (stop, stopped) = oneshot::channel();
    std::thread::spawn(move || {
        machine::pin(Core::Proxy);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        tokens.into_iter().for_each(|token| _ = runtime.spawn(follow(token)));
        runtime.block_on(stopped)
    });
    stop
}

async fn until_current(site: &Site, followers: usize) {
    let started = Instant::now();
    loop {
        let (mut current, mut next) = (0, Some(0));
        while let Some(after) = next {
            let page = site.admin().gateways(after).await.unwrap();
            current += page.items.iter().filter(|it| it.behind == Some(0)).count();
            next = page.next;
        }
        if current == followers {
            return;
        }
        assert!(started.elapsed().as_secs() < 120, "the followers have not caught up");
        sleep(Duration::from_millis(50)).await;
    }
}

/// Its time by the clock and the control plane's CPU time, in milliseconds. It is timed alone, not
/// behind the registration before it.
async fn time_revocation(site: &Site, followers: usize) -> (f64, f64) {
    let name = site.add_agent().await;
    until_current(site, followers).await;
    let (before, sent) = (site.control_plane.cpu(), Instant::now());
    let revoked = site
        .admin()
        .change_status(&name, Transition::Revoke, &StatusChange::default())
        .await
        .unwrap();
    assert_eq!(revoked.gateways.acknowledged.len(), followers);
    let time = sent.elapsed();
    (time.as_secs_f64() * 1e3, site.control_plane.cpu().saturating_sub(before).as_secs_f64() * 1e3)
}

pub(crate) async fn invite(site: &Site, name: &str) -> Token {
    let new = NewGateway { name: name.parse().unwrap(), hosts: Vec::new() };
    site.admin().add_gateway(&new).await.unwrap().token.expose().parse().unwrap()
}

/// Returns a connection as the new gateway, and the feed's key.
pub(crate) async fn enrol(token: Token) -> (ControlPlane, VerifyingKey) {
    let (endpoint, key) = (Endpoint::of(&token).unwrap(), PrivateKey::generate_p256().unwrap());
    let proof = KeyProof { csr: Csr::create(&key).unwrap() };
    let granted = endpoint
        .connect_with_secret(token.secret)
        .await
        .unwrap()
        .enroll_gateway(None, &proof)
        .await
        .unwrap();
    let identity =
        Identity::new(pem::certificates(&granted.issued.certificate).unwrap(), key).unwrap();
    (endpoint.connect_as(RotatingIdentity::new(identity)).await.unwrap(), granted.keys.feed)
}

async fn follow(token: Token) {
    let (control_plane, feed_key) = enrol(token).await;
    let (mut frames, acknowledger) = control_plane.follow(None).await.unwrap();
    while let Ok(Some(frame)) = frames.next().await {
        let (Message::Changes { to: at, .. }
        | Message::Snapshot { at, .. }
        | Message::Heartbeat { at, .. }) = Frame::open(&frame, &feed_key).unwrap().message;
        acknowledger.acknowledge(at.sequence);
    }
}
