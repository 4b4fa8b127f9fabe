//! Serving the feed to one gateway: a snapshot if it needs one, then changes and heartbeats.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use scopegate_client::feed::MAX_URGENT_CHANGES;
use scopegate_protocol::{
    Blob, Name, Period, Timestamp,
    api::Propagation,
    cert::{Certificate, Serial},
    feed::{Evidence, EvidenceQuery, Format, Position},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    runtime::Handle,
    sync::{Semaphore, mpsc, watch},
    time::{Instant, sleep_until},
};

use super::{
    Followers, Progress, diverged,
    followers::Follower,
    shared_reads::SharedReads,
    snapshot::{self, Proofs},
    update::{SealedFrame, Update},
};
use crate::{
    error::{Error, Result},
    feed,
    keyring::Keyring,
    log::{AGTP, HeadStatus, cosignatures, losses},
    platform::Platform,
    registry::gateways,
    store::Sql,
};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// How old a read may be when a stream takes it up, if no commit has come since.
const MAX_READ_AGE: Duration = Duration::from_millis(100);
/// How long a gateway may leave a frame unread.
const SEND_TIMEOUT: Duration = Duration::from_secs(30);
/// Each snapshot holds one of the store's readers for as long as it runs.
const MAX_SNAPSHOTS: usize = 2;
/// The readers that evidence may take: for callers who are waiting, and for whole pages.
const URGENT_EVIDENCE_READERS: usize = 2;
const BULK_EVIDENCE_READERS: usize = 1;

pub(crate) struct FeedServer {
    platform: Arc<Platform>,
    pub(crate) followers: Followers,
    snapshots: Semaphore,
    urgent_evidence: Semaphore,
    bulk_evidence: Semaphore,
    /// Changes after each commit that a stream has to look at.
    news: watch::Sender<News>,
    updates: SharedReads<(Progress, Format), Update>,
    /// The serials of the gateways' certificates that are in force.
    gateways: SharedReads<(), HashSet<Serial>>,
    /// The gateways that have been reported as ahead of us. They ask again every second.
    diverged: Mutex<HashSet<Name>>,
}

/// What a gateway says of itself when it asks for the feed.
#[derive(Clone, Copy)]
pub(crate) struct FeedRequest {
    pub(crate) format: Format,
    pub(crate) max_staleness: Option<Period>,
    /// Whether it takes a snapshot's later pages without their evidence.
    pub(crate) defers_evidence: bool,
}

struct News {
    /// `None` if it could not be read.
    tip: Option<FeedTip>,
    /// A read that begins after this sees it.
    heard_at: Instant,
}

/// All that a commit can change which a stream has to look at.
#[derive(PartialEq)]
pub(crate) struct FeedTip {
    pub(crate) head: Position,
    /// The log grows with each revocation, a gateway's included.
    log_size: u64,
    cosigned: Vec<u64>,
    rotations: usize,
}

impl FeedTip {
    pub(crate) fn read(sql: &Sql, keys: &Keyring) -> Result<Self> {
        Ok(Self {
            head: feed::head(sql)?,
            log_size: AGTP.next_position(sql)?,
            cosigned: cosignatures::sizes(sql)?,
            rotations: keys.successions.len(),
        })
    }
}

impl FeedServer {
    pub(crate) fn new(platform: Arc<Platform>) -> Arc<Self> {
        Arc::new(Self {
            platform,
            followers: Followers::default(),
            snapshots: Semaphore::new(MAX_SNAPSHOTS),
            urgent_evidence: Semaphore::new(URGENT_EVIDENCE_READERS),
            bulk_evidence: Semaphore::new(BULK_EVIDENCE_READERS),
            news: watch::Sender::new(News { tip: None, heard_at: Instant::now() }),
            updates: SharedReads::new(),
            gateways: SharedReads::new(),
            diverged: Mutex::default(),
        })
    }

    /// Runs until dropped. Most commits, such as gateways' own reports, are nothing to the feed,
    /// and would otherwise cost a read for every gateway.
    pub(crate) async fn run_watch(&self) {
        let mut commits = self.platform.store.commits();
        while commits.changed().await.is_ok() {
            let keys = self.platform.keys();
            match self.platform.store.read(move |sql| FeedTip::read(sql, &keys)).await {
                Ok(news) => self.announce(news),
                // Each stream finds out for itself what is wrong.
                Err(_) => _ = self.news.send_replace(News { tip: None, heard_at: Instant::now() }),
            }
        }
    }

    /// Wakes the streams, unless they have been woken for this. Whoever has just committed an
    /// urgent change calls it, so that they need not wait for [`FeedServer::run_watch`] to read.
    pub(crate) fn announce(&self, news: FeedTip) {
        self.news.send_if_modified(|last| {
            let is_new = last.tip.as_ref() != Some(&news);
            if is_new {
                *last = News { tip: Some(news), heard_at: Instant::now() };
            }
            is_new
        });
    }

    /// Waits until those of `gateways` that are connected have applied the change that led to
    /// `target`.
    pub(crate) async fn propagation(&self, gateways: Vec<Name>, target: Position) -> Propagation {
        let descendants = async |later: Vec<Position>| {
            let read = self.platform.store.read(move |sql| {
                let mut held = Vec::new();
                if feed::has_position(sql, target)? {
                    for position in later {
                        held.extend(feed::has_position(sql, position)?.then_some(position));
                    }
                }
                Ok(held)
            });
            read.await.unwrap_or_default()
        };
        self.followers.propagation(gateways, target, descendants).await
    }

    /// Starts a stream for the gateway `name`, which lasts while `certificate` stays good.
    pub(crate) async fn follow(
        self: Arc<Self>,
        name: Name,
        certificate: Arc<Certificate>,
        held: Option<(Position, Blob)>,
        FeedRequest { format, max_staleness, defers_evidence }: FeedRequest,
        acknowledgements: impl AsyncRead + Unpin + Send + 'static,
    ) -> Result<mpsc::Receiver<Bytes>> {
        // Read before the response leaves, so the keys that the gateway then fetches are no older.
        let rotations = self.platform.keys().successions.len();
        let position = match held {
            Some((position, head)) => Some(self.resume_at(&name, position, head).await?),
            None => None,
        };
        self.platform.wait_for_check_ins().await;
        self.platform.check_whole()?;
        let follower = Arc::new(self.followers.join(&name)?);
        self.mark_seen(&name, max_staleness).await;
        tracing::info!(gateway = name.as_str(), %format, "a gateway is following the trust feed");

        let (outlet, frames) = FrameSender::new(format, Some(follower.clone()));
        let proofs = if defers_evidence { Proofs::FirstPage } else { Proofs::All };
        tokio::spawn(async move {
            let send = async {
                let progress = match position {
                    Some(progress) => progress,
                    None => self.send_snapshot(outlet.clone(), proofs).await?,
                };
                self.send_changes(&outlet, certificate, progress, rotations).await
            };
            let ended = tokio::select! {
                Err(error) = send => error.to_string(),
                () = read_acknowledgements(acknowledgements, &follower) => "it disconnected".into(),
            };
            drop((follower, outlet));
            tracing::info!(gateway = name.as_str(), "a gateway left the trust feed: {ended}");
            self.mark_seen(&name, max_staleness).await;
        });
        Ok(frames)
    }

    /// Starts a snapshot without evidence, for a gateway that holds `head`.
    pub(crate) fn snapshot(self: Arc<Self>, head: Blob, format: Format) -> mpsc::Receiver<Bytes> {
        let (outlet, frames) = FrameSender::new(format, None);
        tokio::spawn(async move {
            if let Err(error) = self.send_snapshot(outlet, Proofs::None { held_head: head }).await {
                tracing::warn!("a snapshot was not delivered: {error}");
            }
        });
        frames
    }

    /// The evidence that a snapshot was sent without.
    pub(crate) async fn evidence(&self, query: EvidenceQuery) -> Result<Evidence> {
        let is_urgent = query.changes.len() <= MAX_URGENT_CHANGES;
        let readers = if is_urgent { &self.urgent_evidence } else { &self.bulk_evidence };
        let _turn = readers.acquire().await.map_err(Error::internal("wait for a turn"))?;
        let platform = self.platform.clone();
        self.platform.store.read(move |sql| super::evidence_for(sql, &platform, query)).await
    }

    /// Refuses a gateway whose history is not ours. A head that we signed and lack also stops the
    /// log.
    async fn resume_at(&self, name: &Name, position: Position, head: Blob) -> Result<Progress> {
        let (guard, holder) = (self.platform.log_guard.clone(), losses::gateway(name));
        let check = move |sql: &_| {
            Ok((guard.check_signed(sql, &head, &holder)?, feed::has_position(sql, position)?))
        };
        match self.platform.store.read(check).await? {
            (HeadStatus::InLog { size }, true) => Ok(Progress { position, log_size: size }),
            _ => {
                if self.diverged.lock().insert(name.clone()) {
                    tracing::error!(gateway = name.as_str(), "{}", diverged());
                }
                Err(diverged())
            }
        }
    }

    /// Stops the log if it signed `head` and lacks it.
    pub(crate) async fn check_head(&self, head: Blob, holder: &Certificate) -> Result<()> {
        let (guard, holder) = (self.platform.log_guard.clone(), losses::gateway(&holder.name));
        match self.platform.store.read(move |sql| guard.check_signed(sql, &head, &holder)).await? {
            HeadStatus::Lost => Err(diverged()),
            HeadStatus::InLog { .. } | HeadStatus::NotOurs => Ok(()),
        }
    }

    async fn send_snapshot(&self, outlet: FrameSender, proofs: Proofs) -> Result<Progress> {
        let _turn = self.snapshots.acquire().await.map_err(Error::internal("wait for a turn"))?;
        let (runtime, platform) = (Handle::current(), self.platform.clone());
        let keys = platform.generations.clone();
        let send = move |message, evidence| {
            runtime.block_on(outlet.send(&SealedFrame::new(
                outlet.format,
                &message,
                &evidence,
                &keys,
            )?))
        };
        self.platform.store.read(move |sql| snapshot::write(sql, &platform, proofs, send)).await
    }

    async fn send_changes(
        &self,
        outlet: &FrameSender,
        certificate: Arc<Certificate>,
        mut progress: Progress,
        rotations: usize,
    ) -> Result<std::convert::Infallible> {
        let mut news = self.news.subscribe();
        let (mut since, mut heartbeat_due) = (Instant::now(), Instant::now());
        let mut last_cosigned = Vec::new();
        loop {
            let oldest = Instant::now().checked_sub(MAX_READ_AGE).unwrap_or(since);
            since = since.max(oldest).max(news.borrow_and_update().heard_at);
            if self.platform.keys().successions.len() != rotations {
                return Err(Error::Busy("the keys are changing, and it is to fetch the new ones"));
            }
            self.check_in_force(&certificate, since).await?;
            let update;
            (update, since) = self.update(progress, outlet.format, since).await?;
            // The log may have stopped since another stream made that read.
            self.platform.check_whole()?;
            if let Some((to, frame)) = &update.changes {
                outlet.send(frame).await?;
                progress = *to;
            }
            if progress.position != update.at {
                continue;
            }
            // A gateway that requires witnesses is waiting for a new cosignature.
            if Instant::now() >= heartbeat_due || update.cosigned != last_cosigned {
                last_cosigned.clone_from(&update.cosigned);
                outlet.send(update.heartbeat(&self.platform.generations).await?).await?;
                heartbeat_due = since + HEARTBEAT;
            }
            drop(update);
            tokio::select! {
                changed = news.changed() => changed.map_err(Error::internal("wait for a commit"))?,
                () = sleep_until(heartbeat_due) => {}
            }
        }
    }

    /// A gateway that has been removed, or whose certificate has ended, is sent nothing more.
    async fn check_in_force(&self, certificate: &Certificate, since: Instant) -> Result<()> {
        let read =
            self.platform.store.read(|sql| gateways::serials_in_force(sql, Timestamp::now()));
        let (in_force, _) = self.gateways.get((), since, read).await?;
        in_force.contains(&certificate.serial).then_some(()).ok_or_else(gateways::not_current)
    }

    /// What comes after `from`, by a read that began after `since`, and when that began.
    async fn update(
        &self,
        from: Progress,
        format: Format,
        since: Instant,
    ) -> Result<(Arc<Update>, Instant)> {
        let read = async {
            let (platform, time) = (self.platform.clone(), Timestamp::now());
            self.platform
                .store
                .read(move |sql| Update::read(sql, &platform, from, format, time))
                .await
        };
        self.updates.get((from, format), since, read).await
    }

    /// A failure here must not keep revocations from a gateway, so it is only logged.
    async fn mark_seen(&self, name: &Name, max_staleness: Option<Period>) {
        let name = name.clone();
        if let Err(error) = self
            .platform
            .transact_while_stopped(move |tx| gateways::mark_seen(tx, &name, max_staleness))
            .await
        {
            tracing::warn!("cannot record when a gateway was last seen: {error}");
        }
    }
}

async fn read_acknowledgements(mut body: impl AsyncRead + Unpin, follower: &Follower) {
    while let Ok(sequence) = body.read_u64().await {
        follower.acknowledge_number(sequence);
    }
}

/// Passes frames to a response body.
#[derive(Clone)]
struct FrameSender {
    format: Format,
    body: mpsc::Sender<Bytes>,
    follower: Option<Arc<Follower>>,
}

impl FrameSender {
    fn new(format: Format, follower: Option<Arc<Follower>>) -> (Self, mpsc::Receiver<Bytes>) {
        let (body, frames) = mpsc::channel(1);
        (Self { format, body, follower }, frames)
    }

    async fn send(&self, frame: &SealedFrame) -> Result<()> {
        if let Some(follower) = &self.follower {
            follower.sending(frame.position);
        }
        let sent = self.body.send_timeout(frame.bytes.clone(), SEND_TIMEOUT);
        sent.await.map_err(|_| Error::Invalid("it stopped reading".into()))
    }
}
