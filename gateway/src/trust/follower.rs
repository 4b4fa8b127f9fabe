//! Following the control plane: the loop that feeds the replica and acknowledges.

mod proving;

use std::{
    cell::{Cell, RefCell},
    convert::Infallible,
    ops::Range,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use arc_swap::ArcSwap;
use http::{HeaderMap, HeaderValue};
use scopegate_client::{
    ControlPlane, Endpoint, Error, Identity, RotatingIdentity,
    feed::{Acknowledger, DEFERS_EVIDENCE, Frames, MAX_STALENESS},
};
use scopegate_os::tasks::supervise;
use scopegate_protocol::{Timestamp, key, text};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Replica, Trust,
    keys::Keys,
    replica::{Compaction, FrameRejection},
};
use crate::{flag::Flag, recorder::Recorder, telemetry::Metrics, throttle::WarningThrottle};

const FIRST_RETRY: Duration = Duration::from_millis(50);
/// Short, because revocations cannot arrive while the gateway waits.
const LONGEST_RETRY: Duration = Duration::from_secs(1);
const RETRY_COMPACTION_AFTER: Duration = Duration::from_secs(60);
/// A worker that cannot close a session in this time is stuck; the change goes unacknowledged.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
/// Heartbeats come every second, so once one has, this much silence means the link is dead.
const SILENCE: Duration = Duration::from_secs(5);
/// A history is reported again in case the report was lost too, but ever less often.
const REPORT_AGAIN_AFTER: Range<Duration> = Duration::from_secs(2)..Duration::from_secs(600);
const CHECK_CLOCK_EVERY: Duration = Duration::from_millis(200);
const FORGET_EXPIRED_EVERY: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
enum Interrupted {
    #[error(transparent)]
    ControlPlane(#[from] Error),
    #[error(transparent)]
    Rejected(#[from] FrameRejection),
    #[error("the control plane ended the stream")]
    Ended,
    #[error("cut sessions did not close in time")]
    Stuck,
}

impl Interrupted {
    /// A database that has lost the gateway's changes may have lost its certificate too.
    fn may_be_a_loss(&self) -> bool {
        matches!(self, Self::ControlPlane(Error::Refused { status, problem })
            if *status == 401 || problem.code == "feed-diverged")
    }
}

/// A process that was itself paused finds its timer due before it has looked at its socket, so the
/// end of the wait starts only when the rest is over.
async fn unless_silent<T>(next: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    const LAST_PART: Duration = Duration::from_millis(500);
    let mut next = std::pin::pin!(next);
    match timeout(SILENCE - LAST_PART, &mut next).await {
        Ok(frame) => frame,
        Err(_) => timeout(LAST_PART, next).await.unwrap_or(Err(Error::Timeout(SILENCE))),
    }
}

/// When the gateway may next send its history.
struct Reports {
    next: Instant,
    pause: Duration,
}

impl Default for Reports {
    fn default() -> Self {
        Self { next: Instant::now(), pause: REPORT_AGAIN_AFTER.start }
    }
}

impl Reports {
    fn postpone(&mut self) {
        self.next = Instant::now() + self.pause;
        self.pause = (self.pause * 2).min(REPORT_AGAIN_AFTER.end);
    }
}

/// A panic may have left a change half applied, and may come again at the same frame.
struct WithdrawOnPanic<'a>(&'a Follower);

impl Drop for WithdrawOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking()
            && let Ok(mut replica) = self.0.replica.try_borrow_mut()
        {
            replica.withdraw();
        }
    }
}

struct Subscription {
    frames: Frames,
    acknowledger: Acknowledger,
    identity: Arc<Identity>,
    _connection: ControlPlane,
}

pub(crate) struct Follower {
    pub(crate) trust: Arc<Trust>,
    pub(crate) keys: Arc<ArcSwap<Keys>>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) metrics: Metrics,
    pub(crate) max_staleness: Duration,
    /// Set while another process owns the gateway's files.
    pub(crate) has_successor: Flag,
    pub(crate) replica: RefCell<Replica>,
    pub(crate) control_plane: watch::Sender<Endpoint>,
    pub(crate) identity: Arc<RotatingIdentity>,
    /// Cancelled once the gateway has caught up and checked all evidence, or finds that it cannot.
    pub(crate) first_attempt: CancellationToken,
    pub(crate) state: Cell<FeedState>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum FeedState {
    /// Not connected, or still catching up.
    #[default]
    Away,
    Following,
    /// The control plane has shown another history, which has been reported.
    SplitView,
}

impl Follower {
    /// Runs until dropped. It blocks on the disk, so it needs a thread of its own.
    pub(crate) async fn run(&self) {
        let follow = async || {
            let _stale_on_panic = WithdrawOnPanic(self);
            match self.run_subscriptions().await {}
        };
        tokio::join!(
            supervise("following the feed", follow),
            supervise("compaction", async || match self.run_compaction().await {}),
            supervise("proving callers", async || match self.prove_wanted().await {}),
            supervise("proving the snapshot", async || match self.prove_snapshot().await {}),
            supervise("ageing the trust state", async || loop {
                sleep(CHECK_CLOCK_EVERY).await;
                self.replica.borrow().correct_age(Timestamp::now());
            }),
        );
    }

    async fn run_subscriptions(&self) -> Infallible {
        let mut retry = FIRST_RETRY;
        let mut throttle = WarningThrottle::default();
        let mut reports = Reports::default();
        loop {
            self.publish_metrics();
            let Err(mut why) = self.follow().await;
            if self.is_following() {
                self.enter(FeedState::Away);
                retry = FIRST_RETRY;
                throttle.reset();
                reports = Reports::default();
            }
            self.handle_interruption(&why);
            self.publish_pending();
            if why.may_be_a_loss() {
                match self.seek_reset(&mut reports).await {
                    Ok(true) => continue,
                    Err(rejected @ Interrupted::Rejected(_)) => why = rejected,
                    Ok(false) | Err(_) => {}
                }
            }
            if throttle.should_warn() {
                tracing::warn!(
                    "not following the trust feed, and retrying: {}",
                    text::with_causes(&why)
                );
            }
            self.first_attempt.cancel();
            // Jitter keeps a fleet from returning all at once.
            let [jitter] = key::random();
            sleep(retry / 2 + retry / 2 * u32::from(jitter) / 255).await;
            retry = (retry * 2).min(LONGEST_RETRY);
        }
    }

    fn is_following(&self) -> bool {
        self.state.get() == FeedState::Following
    }

    fn enter(&self, state: FeedState) {
        self.state.set(state);
        self.metrics.feed_connected.set((state == FeedState::Following).into());
        self.metrics.split_view.set((state == FeedState::SplitView).into());
    }

    fn publish_pending(&self) {
        let is_pending = self.replica.borrow().has_pending_proofs();
        self.metrics.evidence_pending.set(is_pending.into());
        self.trust.cannot_prove.store(is_pending && !self.is_following(), Ordering::Relaxed);
    }

    fn handle_interruption(&self, why: &Interrupted) {
        let is_news = self.state.get() != FeedState::SplitView;
        let mut replica = self.replica.borrow_mut();
        if matches!(why, Interrupted::Rejected(_)) {
            self.metrics.feed_rejected.inc();
        }
        match why {
            Interrupted::Rejected(FrameRejection::SplitView(heads)) if is_news => {
                self.enter(FeedState::SplitView);
                match replica.save_evidence(heads) {
                    Ok(path) => tracing::error!("{why}; both are kept in {}", path.display()),
                    Err(error) => {
                        tracing::error!(?heads, "{why}, and they cannot be saved: {error}")
                    }
                }
            }
            Interrupted::ControlPlane(Error::Refused { problem, .. })
                if problem.code == "feed-diverged" && is_news =>
            {
                self.enter(FeedState::SplitView);
                tracing::error!("split view: {why}");
            }
            // This gateway has been removed, and will hear of no more revocations.
            Interrupted::ControlPlane(Error::Refused { status: 401, .. }) => replica.withdraw(),
            _ => {}
        }
    }

    /// Shows the control plane what it has lost. Once an admin has recovered from that, drops the
    /// lost history and returns `true`.
    async fn seek_reset(&self, reports: &mut Reports) -> Result<bool, Interrupted> {
        let Some(position) = self.replica.borrow().position() else {
            return Ok(false);
        };
        let control_plane = self.connect().await?;
        match control_plane.feed_reset(position).await {
            Ok(Some(reset)) if !self.has_successor.get() => {
                self.replica.borrow_mut().reset(&reset)?;
                tracing::warn!(
                    "the control plane has recovered what this gateway held, so it starts again \
                     from a snapshot; its old history is kept as trust.abandoned"
                );
                return Ok(true);
            }
            Err(Error::Refused { status: 404, .. }) if Instant::now() >= reports.next => {
                let history = self.replica.borrow().history().map_err(FrameRejection::Disk)?;
                let reported = control_plane.report_history(history).await;
                if !matches!(reported, Err(Error::Refused { status: 503, .. })) {
                    reports.postpone();
                }
                reported?;
            }
            other => _ = other?,
        }
        Ok(false)
    }

    async fn follow(&self) -> Result<Infallible, Interrupted> {
        let mut subscription = self.subscribe().await?;
        loop {
            // A stream lasts only as long as the certificate it was opened with. The new one
            // opens before the old one closes, so the gateway never counts as away.
            if !Arc::ptr_eq(&subscription.identity, &self.identity.current()) {
                subscription = self.subscribe().await?;
            }
            let frame = match self.is_following() {
                false => subscription.frames.next().await,
                true => unless_silent(subscription.frames.next()).await,
            };
            let frame = frame?.ok_or(Interrupted::Ended)?;
            let taken = self.replica.borrow_mut().apply_frame(&frame, Timestamp::now())?;
            let closing = self.replica.borrow_mut().closing();
            let all_closed = async {
                for session in &closing {
                    session.until_closed().await;
                }
            };
            timeout(CLOSE_TIMEOUT, all_closed).await.map_err(|_| Interrupted::Stuck)?;
            taken.notices.into_iter().for_each(|notice| self.recorder.announce(notice));
            if let Some(position) = self.replica.borrow().saved_position() {
                subscription.acknowledger.acknowledge(position.sequence);
            }

            self.publish_metrics();
            if taken.is_current && !self.is_following() {
                tracing::info!("following the trust feed at {}", self.control_plane.borrow().url);
                self.enter(FeedState::Following);
                self.publish_pending();
                if !self.replica.borrow().has_pending_proofs() {
                    self.first_attempt.cancel();
                }
            }
            // Lets the acknowledgement leave before the next frame is worked on.
            tokio::task::yield_now().await;
        }
    }

    async fn subscribe(&self) -> Result<Subscription, Interrupted> {
        let identity = self.identity.current();
        let control_plane = self.connect().await?;
        let held =
            self.replica.borrow().held().map(|(position, head)| (position, head.bytes().clone()));
        let mut headers = HeaderMap::new();
        let max_staleness = format!("{}ms", self.max_staleness.as_millis());
        headers.insert(MAX_STALENESS, HeaderValue::try_from(max_staleness).expect("it is ASCII"));
        headers.insert(DEFERS_EVIDENCE, HeaderValue::from_static("true"));
        let stream = control_plane.follow_with(held, headers).await;
        // The control plane ends a stream at each rotation that is announced after it opened. The
        // keys are fetched second, so that no rotation falls between the two requests.
        self.fetch_keys(&control_plane).await?;
        let (frames, acknowledger) = stream?;
        Ok(Subscription { frames, acknowledger, identity, _connection: control_plane })
    }

    /// A failed fetch must not hold up revocations. A frame that needs a new key fails by itself.
    async fn fetch_keys(&self, control_plane: &ControlPlane) -> Result<(), FrameRejection> {
        let successions = control_plane.successions().await.unwrap_or_default();
        if let Some(keys) = self.replica.borrow_mut().rotate(successions)? {
            tracing::info!(
                generation = keys.published.generation(),
                "took on the deployment's new keys"
            );
            self.control_plane.send_modify(|it| *it = Endpoint::new(it.url.clone(), &keys.roots));
            self.keys.store(keys);
        }
        Ok(())
    }

    async fn run_compaction(&self) -> Infallible {
        let mut forgot_at = Instant::now();
        loop {
            sleep(Duration::from_secs(1)).await;
            if forgot_at.elapsed() >= FORGET_EXPIRED_EVERY {
                self.trust.forget_expired();
                forgot_at = Instant::now();
            }
            if self.is_following()
                && !self.has_successor.get()
                && let Err(why) = self.compact_if_due().await
            {
                tracing::warn!("cannot shorten the saved trust state: {}", text::with_causes(&why));
                sleep(RETRY_COMPACTION_AFTER).await;
            }
        }
    }

    async fn compact_if_due(&self) -> Result<(), Interrupted> {
        let Some(mut compaction) = self.replica.borrow().begin_compaction()? else {
            return Ok(());
        };
        let control_plane = self.connect().await?;
        let mut pages = control_plane.snapshot(&compaction.head).await?;
        while !compaction.is_complete() {
            let page = pages.next().await?.ok_or(Interrupted::Ended)?;
            timeout(CLOSE_TIMEOUT, self.compact(&mut compaction, &page))
                .await
                .map_err(|_| Interrupted::Ended)??;
            tokio::task::yield_now().await;
        }
        if !self.has_successor.get() {
            self.replica.borrow_mut().finish_compaction(compaction)?;
        }
        Ok(())
    }

    async fn compact(
        &self,
        compaction: &mut Compaction,
        page: &[u8],
    ) -> Result<(), FrameRejection> {
        while !self.replica.borrow().compact(compaction, page, Timestamp::now())? {
            self.trust.changed.notified().await;
        }
        Ok(())
    }

    async fn connect(&self) -> Result<ControlPlane, Error> {
        let endpoint = self.control_plane.borrow().clone();
        endpoint.connect_as(self.identity.clone()).await
    }

    fn publish_metrics(&self) {
        let Self { metrics, trust, .. } = self;
        let sequence = self.replica.borrow().position().unwrap_or_default().sequence;
        metrics.feed_sequence.set(sequence.cast_signed());
        self.publish_pending();
        metrics.trust_confirmed.set(trust.confirmed_at().millis() as f64 / 1000.0);
        let identity = self.identity.current();
        let (start, end) = (identity.leaf().not_before, identity.leaf().not_after);
        metrics.certificate_expiry.set(end.seconds().cast_signed());
        metrics.certificate_life.set(end.since(start).as_secs().cast_signed());
    }
}
