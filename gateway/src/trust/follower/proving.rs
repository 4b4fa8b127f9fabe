//! Fetching the evidence that a snapshot came without: at once for a certificate that has been
//! presented, and in the background for the rest.

use std::{convert::Infallible, panic::resume_unwind, time::Duration};

use scopegate_client::{ControlPlane, feed::MAX_URGENT_CHANGES};
use scopegate_protocol::{feed::Change, text};
use tokio::{
    task::{spawn_blocking, yield_now},
    time::sleep,
};

use super::{Follower, Interrupted};
use crate::{control_plane::ControlPlaneClient, throttle::WarningThrottle};

const PAUSE: Duration = Duration::from_millis(200);
const RETRY_PASS_AFTER: Duration = Duration::from_secs(5);

impl Follower {
    /// Runs until dropped.
    pub(super) async fn prove_wanted(&self) -> Infallible {
        let (mut control_plane, mut throttle) = (self.client(), WarningThrottle::default());
        loop {
            let serials = self.trust.wanted.take().await;
            let callers: Vec<_> = (serials.into_iter())
                .filter_map(|serial| self.trust.entries.announcements(serial))
                .collect();
            let mut batches: Vec<_> = callers.chunks(MAX_URGENT_CHANGES / 2).collect();
            while let Some(batch) = batches.pop() {
                let Err(why) = self.prove(&control_plane, batch.as_flattened()).await else {
                    continue;
                };
                if throttle.should_warn() {
                    let why = text::with_causes(&why);
                    tracing::warn!("cannot check the evidence for a caller's certificate: {why}");
                }
                // Another connection may reach a replica that can answer.
                control_plane = self.client();
                if !self.is_following() {
                    break;
                } else if batch.len() > 1 {
                    // One caller's bad entry must not keep the others out.
                    batches.extend(batch.chunks(1));
                }
            }
        }
    }

    /// Runs until dropped.
    pub(super) async fn prove_snapshot(&self) -> Infallible {
        let mut throttle = WarningThrottle::default();
        loop {
            sleep(PAUSE).await;
            if self.is_following()
                && let Err(why) = self.make_pass().await
            {
                self.first_attempt.cancel();
                if throttle.should_warn() {
                    tracing::warn!(
                        "cannot check all of the snapshot's evidence, and retrying: {}",
                        text::with_causes(&why)
                    );
                }
                sleep(RETRY_PASS_AFTER).await;
            }
        }
    }

    async fn make_pass(&self) -> Result<(), Interrupted> {
        let Some(mut pass) = self.replica.borrow().begin_pass() else {
            return Ok(());
        };
        let (control_plane, mut outcome) = (self.client(), Ok(()));
        loop {
            let Some(changes) = self.replica.borrow().next_page(&mut pass)? else {
                break;
            };
            match self.prove(&control_plane, &changes).await {
                // One bad entry must not keep the later pages from being checked.
                Err(why) if self.is_following() => {
                    outcome = outcome.and(Err(why));
                    sleep(PAUSE).await;
                }
                proved => proved?,
            }
            yield_now().await;
        }
        outcome?;
        self.replica.borrow_mut().finish_pass(&pass)?;
        self.publish_pending();
        self.first_attempt.cancel();
        tracing::info!("checked the evidence for every agent and certificate in the snapshot");
        Ok(())
    }

    /// Returns once none of `changes` lacks its evidence.
    async fn prove(
        &self,
        control_plane: &ControlPlaneClient,
        changes: &[Change],
    ) -> Result<(), Interrupted> {
        loop {
            let Some(pending) = self.replica.borrow().pending_among(changes) else {
                return Ok(());
            };
            let fetch = async |from: &ControlPlane| from.evidence(&pending.query).await;
            let evidence = control_plane.call(fetch).await?;
            // A page takes tens of milliseconds, which no revocation is to wait for.
            let checked = spawn_blocking(move || pending.check(&evidence)).await;
            let proved = checked
                .unwrap_or_else(|failed| resume_unwind(failed.into_panic()))
                .inspect_err(|_| self.metrics.feed_rejected.inc())?;
            self.replica.borrow().accept(&proved);
        }
    }

    fn client(&self) -> ControlPlaneClient {
        ControlPlaneClient::new(self.control_plane.subscribe(), self.identity.clone())
    }
}
