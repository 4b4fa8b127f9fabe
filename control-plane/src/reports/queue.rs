//! Letting reports reach the store's writer a few at a time.
//!
//! The writer takes changes in order. A fleet can send reports faster than they are written, and
//! they wait here so that a revocation never finds more than a few of them ahead of it.

use std::sync::Arc;

use scopegate_protocol::reputation::ConductReport;
use tokio::sync::Semaphore;

use crate::{
    error::{Error, Result},
    platform::Platform,
    transaction::Transaction,
};

/// The most rows that wait for the writer: those of one full report.
const MAX_ROWS: usize = ConductReport::MAX_AGENTS;
/// What even an empty report writes.
const ROWS_OF_A_REPORT: usize = 4;

#[derive(Clone)]
pub(crate) struct ReportQueue(Arc<Semaphore>);

impl Default for ReportQueue {
    fn default() -> Self {
        Self(Semaphore::new(MAX_ROWS).into())
    }
}

impl ReportQueue {
    /// As [`Platform::transact`], for a report of `rows`, once its turn has come.
    pub(crate) async fn transact(
        &self,
        platform: &Platform,
        rows: usize,
        count: impl FnOnce(&Transaction<'_>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let rows = (rows + ROWS_OF_A_REPORT).min(MAX_ROWS) as u32;
        let turn = self.0.clone().acquire_many_owned(rows).await;
        // The writer holds the turn, because it goes on even if the gateway has stopped waiting.
        let turn = turn.map_err(Error::internal("wait for a turn"))?;
        platform.transact(move |tx| (count(tx), turn).0).await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_util::future::join_all;

    use super::*;
    use crate::testing::Fixture;

    #[tokio::test]
    async fn a_change_overtakes_the_reports_that_were_sent_before_it() {
        let (fixture, queue) = (Fixture::new().await, ReportQueue::default());
        let counted = Arc::new(AtomicUsize::new(0));
        // The first report holds the writer until all else has been sent.
        let (open, gate) = std::sync::mpsc::channel::<()>();
        let mut gate = Some(gate);
        let reports = join_all((0..20).map(|_| {
            let (counted, gate) = (counted.clone(), gate.take());
            queue.transact(&fixture.platform, MAX_ROWS, move |_| {
                gate.inspect(|gate| _ = gate.recv());
                counted.fetch_add(1, Relaxed);
                Ok(())
            })
        }));
        let seen = counted.clone();
        let change = fixture.at(0, move |_| Ok(seen.load(Relaxed)));
        let (_, ahead, ()) = tokio::join!(biased; reports, change, async { drop(open) });
        assert_eq!((ahead.unwrap(), counted.load(Relaxed)), (1, 20));
    }
}
