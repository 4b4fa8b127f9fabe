//! Signing heads, and refusing to when that could give the log two histories.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use scopegate_client::files;
use scopegate_protocol::{
    Timestamp,
    log::{
        SignedHead,
        checkpoint::Checkpoint,
        merkle::{Root, Subtrees},
    },
};

use super::{AGTP, Proofreader, View, tree::Head};
use crate::{
    error::{Error, Result},
    keyring::Keyring,
    registry,
    store::{CommitHook, Sql},
};

/// Remembers, outside the database, the latest head known to have been signed. A database that
/// lacks it has been rolled back or replaced, and appending to it would fork the log.
pub(crate) struct Guard {
    path: PathBuf,
    keys: Arc<Keyring>,
    stopped: OnceLock<String>,
    /// Held while the file is written, so that a routine head never replaces evidence.
    writing: Mutex<()>,
}

impl Guard {
    pub(crate) fn new(dir: &Path, keys: Arc<Keyring>) -> Arc<Self> {
        Arc::new(Self {
            path: dir.join("agtp.head"),
            keys,
            stopped: OnceLock::new(),
            writing: Mutex::new(()),
        })
    }

    /// Fails once the log has stopped.
    pub(crate) fn check_running(&self) -> Result<()> {
        self.stopped.get().map_or(Ok(()), |why| Err(Error::LogStopped(why.clone())))
    }

    /// Stops the log if it is damaged, or never passed through the head that was saved beside it.
    pub(crate) fn check_saved(&self, sql: &Sql) -> Result<()> {
        match self.last_root(sql) {
            Err(Error::LogStopped(_)) => return Ok(()),
            checked => checked?,
        };
        match files::read(&self.path, files::MAX_BYTES) {
            Ok(bytes) => self.check_signed(sql, &bytes, "the file agtp.head").map(drop),
            Err(error) if error.is_not_found() => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Stops the log if it never passed through a head that it signed and `holder` kept.
    ///
    /// Returns the head's size, if it is one of ours.
    pub(crate) fn check_signed(
        &self,
        sql: &Sql,
        bytes: &[u8],
        holder: &str,
    ) -> Result<Option<u64>> {
        // What the log key did not sign proves nothing; a power cut can leave the file empty.
        let Ok(head) = SignedHead::verify(bytes, &self.keys.public.published.log.key()) else {
            return Ok(None);
        };
        let size = head.root().size;
        if AGTP.has_root(sql, head.root())? {
            return Ok(Some(size));
        }
        self.remember(&head);
        self.stop(format!("{holder} holds a signed head of {size} entries that this database lacks, so it is probably an older copy"));
        Ok(None)
    }

    /// The root of the last signed head, if the tiles still give it.
    fn last_root(&self, sql: &Sql) -> Result<Root> {
        let root = match AGTP.head(sql, None)? {
            Some(head) => SignedHead::verify(&head.signed, &self.keys.public.published.log.key())
                .map_err(|_| {
                    self.stop("its latest head is damaged, or was signed by another key".into())
                })?
                .root(),
            None => Root::empty(),
        };
        if AGTP.tiles(sql).root(root.size)? != root {
            return Err(
                self.stop("its stored hashes no longer give the head that it signed".into())
            );
        }
        Ok(root)
    }

    fn stop(&self, why: String) -> Error {
        let mut is_news = false;
        let why = self.stopped.get_or_init(|| {
            is_news = true;
            why
        });
        let error = Error::LogStopped(why.clone());
        if is_news {
            tracing::error!("{error}");
        }
        error
    }

    /// This does not wait for the disk: an older head is still a true one.
    fn remember(&self, head: &SignedHead) {
        let (_writing, staged) = (self.writing.lock(), self.path.with_extension("new"));
        if self.stopped.get().is_none()
            && let Err(error) =
                fs::write(&staged, &**head.bytes()).and_then(|()| fs::rename(&staged, &self.path))
        {
            tracing::warn!("cannot save the log's latest head beside the database: {error}");
        }
    }
}

/// Signs one head for each group of changes, inside the group's transaction. No reader sees that
/// head unless the transaction commits.
pub(crate) struct Sealer {
    guard: Arc<Guard>,
    proofreader: Proofreader,
    pending: Option<SignedHead>,
    committed: Option<Root>,
}

impl Sealer {
    pub(crate) fn new(guard: Arc<Guard>, proofreader: Proofreader) -> Self {
        Self { guard, proofreader, pending: None, committed: None }
    }

    /// The last signed root, if it is no older than the one that we last committed.
    fn last_root(&self, sql: &Sql) -> Result<Root> {
        let root = self.guard.last_root(sql)?;
        if let Some(ours) = self.committed
            && ours != root
            && !AGTP.has_root(sql, ours)?
        {
            return Err(self
                .guard
                .stop("the database has lost entries since the last commit".into()));
        }
        Ok(root)
    }
}

impl CommitHook for Sealer {
    fn before_commit(&mut self, sql: &Sql) -> Result<()> {
        self.pending = None;
        self.proofreader.verdict()?;
        let end = AGTP.next_position(sql)?;
        if end == AGTP.size(sql)? {
            return Ok(());
        }
        self.guard.check_running()?;
        let start = self.last_root(sql)?.size;
        if end <= start {
            return Err(self.guard.stop("it has fewer entries than its latest head".into()));
        }

        let (keys, root) = (&self.guard.keys, AGTP.integrate(sql, start..end)?);
        let head = SignedHead::sign(root, Timestamp::now(), &*keys.log_key)?;
        let checkpoint =
            Checkpoint::sign(root, &keys.public.published.log, &*keys.log_key)?.to_string();
        AGTP.save_head(sql, &Head { root, signed: head.bytes().to_vec(), checkpoint })?;
        registry::finalise_new_agents(sql, keys, &mut View::at(sql, head.clone()))?;
        self.pending = Some(head);
        Ok(())
    }

    fn after_commit(&mut self) {
        if let Some(head) = self.pending.take() {
            self.committed = Some(head.root());
            self.guard.remember(&head);
        }
    }
}
