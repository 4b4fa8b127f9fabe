//! Stopping the log when going on could give it two histories.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use scopegate_client::files;
use scopegate_protocol::{
    ans::log::LogKeys,
    log::{
        SignedHead,
        merkle::{Root, Subtrees},
    },
};

use super::{AGTP, ANS, RECORDS, tree::Tree};
use crate::{
    error::{Error, Result},
    keyring::Keys,
    store::Sql,
};

const TREES: [Tree; 3] = [AGTP, ANS, RECORDS];

/// Remembers, outside the database, the latest head known to have been signed. A database that
/// lacks it has been rolled back or replaced, and appending to it would fork the log.
pub(crate) struct Guard {
    dir: PathBuf,
    pub(super) keys: Arc<Keys>,
    stopped: OnceLock<String>,
    /// Held while the file is written, so that a routine head never replaces evidence.
    writing: Mutex<()>,
}

impl Guard {
    pub(crate) fn new(dir: &Path, keys: Arc<Keys>) -> Arc<Self> {
        Arc::new(Self {
            dir: dir.to_owned(),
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
        for tree in TREES {
            match self.last_root(sql, tree) {
                Err(Error::LogStopped(_)) => return Ok(()),
                checked => checked?,
            };
            match files::read(&self.path(tree), files::MAX_BYTES) {
                Ok(bytes) => {
                    _ = self.check_signed(
                        sql,
                        tree,
                        &bytes,
                        &format!("the file {}.head", tree.name()),
                    )?
                }
                Err(error) if error.is_not_found() => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Stops the log if it never passed through a head that it signed and `holder` kept.
    ///
    /// Returns the head's size, if it is one of ours.
    pub(crate) fn check_signed(
        &self,
        sql: &Sql,
        tree: Tree,
        bytes: &[u8],
        holder: &str,
    ) -> Result<Option<u64>> {
        // What the log key did not sign proves nothing; a power cut can leave the file empty.
        let Some(root @ Root { size, .. }) = self.signed_root(tree, bytes) else {
            return Ok(None);
        };
        if tree.has_root(sql, root)? {
            return Ok(Some(size));
        }
        self.remember(tree, bytes);
        self.stop(format!(
            "{holder} holds a signed head of {size} entries that this database lacks, so it is \
             probably an older copy"
        ));
        Ok(None)
    }

    /// The root of the last signed head, if the tiles still give it.
    pub(super) fn last_root(&self, sql: &Sql, tree: Tree) -> Result<Root> {
        let root = tree
            .head(sql, None)?
            .map_or(Some(Root::empty()), |head| self.signed_root(tree, &head.signed));
        let root = root.ok_or_else(|| {
            self.stop("its latest head is damaged, or was signed by another key".into())
        })?;
        if tree.tiles(sql).root(root.size)? != root {
            return Err(
                self.stop("its stored hashes no longer give the head that it signed".into())
            );
        }
        Ok(root)
    }

    fn signed_root(&self, tree: Tree, head: &[u8]) -> Option<Root> {
        let keys = self.keys.current();
        match tree {
            ANS => LogKeys(vec![keys.public.ans.clone()])
                .verify_root(str::from_utf8(head).ok()?)
                .ok()
                .map(|(root, _)| root),
            RECORDS => SignedHead::verify(head, &keys.public.records).ok().map(|head| head.root()),
            _ => keys
                .public
                .published
                .with_log(|key| SignedHead::verify(head, key))
                .ok()
                .map(|head| head.root()),
        }
    }

    fn path(&self, tree: Tree) -> PathBuf {
        self.dir.join(tree.name()).with_extension("head")
    }

    pub(super) fn stop(&self, why: String) -> Error {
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
    pub(super) fn remember(&self, tree: Tree, head: &[u8]) {
        let _writing = self.writing.lock();
        let staged = self.path(tree).with_extension("new");
        if self.stopped.get().is_none()
            && let Err(error) =
                fs::write(&staged, head).and_then(|()| fs::rename(&staged, self.path(tree)))
        {
            tracing::warn!("cannot save the log's latest head beside the database: {error}");
        }
    }
}
