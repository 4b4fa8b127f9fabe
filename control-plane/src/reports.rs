//! What gateways report of conduct and traffic, each report counted once.

mod queue;
pub(crate) mod traffic;

use scopegate_protocol::{Name, Period, reputation::ConductReport};

pub(crate) use self::queue::ReportQueue;
use crate::{
    error::{Error, Result},
    lifecycle,
    reputation::{history, scores},
    transaction::Transaction,
};

/// How long a process that has gone quiet could still repeat its last report.
const REPORTERS_KEPT: Period = Period::days(30);

/// Counts a gateway's report of conduct, unless it has been counted.
pub(crate) fn count_conduct(
    tx: &Transaction<'_>,
    gateway: &Name,
    report: &ConductReport,
) -> Result<()> {
    if report.agents.len() > ConductReport::MAX_AGENTS {
        let message = format!("report at most {} agents at once", ConductReport::MAX_AGENTS);
        return Err(Error::Invalid(message));
    }
    if !is_new_report(tx, gateway, report.reporter, report.sequence)? {
        return Ok(());
    }
    for &(agent_id, allowed, violations) in &report.agents {
        match (scores::add_conduct(tx, agent_id, allowed, violations)?, violations) {
            (false, _) => {}
            (true, 0) => history::note_if_due(tx, agent_id)?,
            (true, _) => lifecycle::enforce_score(tx, agent_id)?,
        }
    }
    Ok(())
}

/// Whether a report is later than the last from its `reporter`, which it then becomes.
fn is_new_report(
    tx: &Transaction<'_>,
    gateway: &Name,
    reporter: u32,
    sequence: u64,
) -> Result<bool> {
    let Transaction { sql, now, .. } = *tx;
    sql.execute(
        "DELETE FROM reporters WHERE gateway = ?1 AND seen_at < ?2",
        &[gateway, &(now - REPORTERS_KEPT.duration())],
    )?;
    let advance = "INSERT INTO reporters VALUES (?1, ?2, ?3, ?4) ON CONFLICT (gateway, reporter)
        DO UPDATE SET sequence = excluded.sequence, seen_at = excluded.seen_at
        WHERE reporters.sequence < excluded.sequence";
    Ok(sql.execute(advance, &[gateway, &reporter, &sequence, &now])? == 1)
}

#[cfg(test)]
mod tests {
    use scopegate_protocol::{AgentId, Digest, feed::Change};
    use serde_json::json;

    use super::*;
    use crate::testing::{DAY, Fixture};

    /// Whether the last of some reports, each a time, a sequence number and a count of violations,
    /// revokes under a limit of 4.
    async fn revokes(reports: &[(u64, u64, u32)]) -> bool {
        let fixture = Fixture::with(json!({ "trust": { "revoke_at_violations": 4 } })).await;
        let (agent, mut changes) = (fixture.agent("payer").await, Vec::new());
        fixture.issue(&agent, json!({})).await;
        for &(seconds, sequence, violations) in reports {
            let agents = vec![(AgentId(Digest::default()), 0, 1), (agent.agent_id, 0, violations)];
            let report = ConductReport { reporter: 1, sequence, agents };
            changes = fixture
                .changes_of(seconds, move |tx| count_conduct(tx, &"east".parse().unwrap(), &report))
                .await;
        }
        matches!(changes[..], [Change::Notify(_)])
    }

    #[tokio::test]
    async fn violations_add_up_to_a_revocation() {
        assert!(revokes(&[(0, 1, 2), (1, 2, 2)]).await);
    }

    #[tokio::test]
    async fn a_repeated_report_is_counted_once() {
        assert!(!revokes(&[(0, 1, 2), (1, 1, 2)]).await);
    }

    #[tokio::test]
    async fn violations_fade() {
        assert!(!revokes(&[(0, 1, 2), (DAY, 2, 2)]).await);
    }
}
