//! Reports of conduct from many gateways with many busy agents, and revocation meanwhile.

use std::{cell::Cell, time::Instant};

use futures_util::future::join_all;
use scopegate_protocol::{
    AgentId,
    api::{StatusChange, Transition},
    reputation::ConductReport,
};

use crate::{
    fleet,
    report::{Report, percentile},
    site::Site,
};

const AGENTS: u32 = 10_000;
const GATEWAYS: usize = 100;
const REVOCATIONS: usize = 100;

/// Each gateway sends full reports, one as soon as the last is counted.
pub(crate) async fn measure(site: &Site, database: &str, report: &mut Report) {
    site.add_many(AGENTS).await;
    let agents = agent_ids(site).await;
    let mut gateways = Vec::new();
    for number in 0..GATEWAYS {
        gateways
            .push(fleet::enrol(fleet::invite(site, &format!("reporter-{number}")).await).await.0);
    }

    let (counted, is_over) = (Cell::new(0), Cell::new(false));
    let send = async |(number, control_plane): (usize, &scopegate_client::ControlPlane)| {
        let batches = agents.chunks_exact(ConductReport::MAX_AGENTS).cycle().skip(number);
        for (sequence, batch) in (1..).zip(batches).take_while(|_| !is_over.get()) {
            let agents = batch.iter().map(|&agent_id| (agent_id, 100, 0)).collect();
            // A real gateway too gives up on a report that waits too long, and sends it again.
            if control_plane
                .report_conduct(&ConductReport { reporter: 1, sequence, agents })
                .await
                .is_ok()
            {
                counted.update(|rows| rows + batch.len());
            }
        }
    };
    let revoke = async {
        let (started, mut times) = (Instant::now(), Vec::new());
        for _ in 0..REVOCATIONS {
            let (name, change) = (site.add_agent().await, StatusChange::default());
            let sent = Instant::now();
            site.admin().change_status(&name, Transition::Revoke, &change).await.unwrap();
            times.push(sent.elapsed().as_secs_f64() * 1e3);
        }
        is_over.set(true);
        (counted.get() as f64 / started.elapsed().as_secs_f64(), times)
    };
    let (_, (rate, times)) = tokio::join!(join_all(gateways.iter().enumerate().map(send)), revoke);
    report.add_own(&format!("Conduct on {database}: agents' reports counted a second"), rate);
    for percent in [50, 99] {
        report.add_own(
            &format!("Conduct on {database}: committing a revocation meanwhile, p{percent} ms"),
            percentile(&times, percent),
        );
    }
}

async fn agent_ids(site: &Site) -> Vec<AgentId> {
    let (mut agents, mut next) = (Vec::new(), Some(0));
    while let Some(after) = next {
        let page = site.admin().agents(None, after).await.unwrap();
        agents.extend(page.items.iter().map(|agent| agent.agent_id));
        next = page.next;
    }
    agents
}
