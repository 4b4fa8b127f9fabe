//! Revocation across a fleet: one control plane on one core, and 200 followers of its feed on the other.
//!
//! A follower checks each frame's signature and acknowledges it. It has no sessions to close and no disk.

use std::{fs, time::Instant};

use scopegate_client::{Endpoint, Identity, RotatingIdentity};
use scopegate_protocol::{
    Token,
    api::{KeyProof, NewGateway, StatusChange, Transition},
    cert::Csr,
    feed::{Frame, Message},
    key::PrivateKey,
    pem,
};
use tempfile::TempDir;
use tokio::sync::oneshot;

use crate::{
    machine::{self, Core},
    report::{Report, percentile},
    site::{self, Site},
};

const FOLLOWERS: usize = 200;
const REVOCATIONS: usize = 100;

/// Also runs on PostgreSQL, if `SCOPEGATE_DATABASE` names an empty database.
pub(crate) async fn revocation(backend: u16, report: &mut Report) {
    let postgres =
        std::env::var("SCOPEGATE_DATABASE").map(|url| ("PostgreSQL", format!(" --database {url}")));
    for (database, flags) in [("SQLite", String::new())].into_iter().chain(postgres) {
        let (dir, port) = (TempDir::new().unwrap(), machine::free_ports());
        site::run(
            dir.path(),
            &format!("init --upstream http://127.0.0.1:{backend} --base-port {port}{flags}"),
        );
        fs::write(dir.path().join("port"), port.to_string()).unwrap();
        let (site, mut tokens) = (Site::open(dir.path(), backend).await, Vec::new());
        for number in 0..FOLLOWERS {
            let new = NewGateway {
                name: format!("follower-{number}").parse().unwrap(),
                hosts: Vec::new(),
            };
            tokens.push(
                site.admin().add_gateway(&new).await.unwrap().token.expose().parse().unwrap(),
            );
        }
        let (_stop, stopped) = oneshot::channel::<()>();
        std::thread::spawn(move || {
            machine::pin(Core::Proxy);
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            tokens.into_iter().for_each(|token| _ = runtime.spawn(follow(token)));
            runtime.block_on(stopped)
        });
        let (mut times, started) = (Vec::new(), Instant::now());
        while times.len() < REVOCATIONS {
            let name = site.add_agent().await;
            // A revocation is timed alone, not behind the registration before it.
            while site
                .admin()
                .gateways(0)
                .await
                .unwrap()
                .items
                .iter()
                .filter(|it| it.behind == Some(0))
                .count()
                < FOLLOWERS
            {
                assert!(started.elapsed().as_secs() < 300, "the followers have not caught up");
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
            let sent = Instant::now();
            let revoked = site
                .admin()
                .change_status(&name, Transition::Revoke, &StatusChange::default())
                .await
                .unwrap();
            times.push(sent.elapsed().as_secs_f64() * 1e3);
            assert_eq!(revoked.gateways.acknowledged.len(), FOLLOWERS);
        }
        for percent in [50, 99] {
            report.add_own(
                &format!(
                    "Revocation acknowledged by {FOLLOWERS} followers on {database}, p{percent} ms"
                ),
                percentile(&times, percent),
            );
        }
    }
}

async fn follow(token: Token) {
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
    let control_plane = endpoint.connect_as(RotatingIdentity::new(identity)).await.unwrap();
    let (mut frames, acknowledger) = control_plane.follow(None).await.unwrap();
    while let Ok(Some(frame)) = frames.next().await {
        let (Message::Changes { to: at, .. }
        | Message::Snapshot { at, .. }
        | Message::Heartbeat { at, .. }) = Frame::open(&frame, &granted.keys.feed).unwrap().message;
        acknowledger.acknowledge(at.sequence);
    }
}
