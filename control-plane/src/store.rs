//! The database: one writer that commits in groups, and a pool of readers.
//!
//! Domain code sees only [`Sql`], and writes queries that SQLite and PostgreSQL both accept.

mod schema;
mod sql;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use scopegate_client::files::{self, Access};
use tokio::sync::{Semaphore, watch};

pub(crate) use self::sql::{Json, Row, Sql, ToValue};
pub(crate) use self::writer::CommitHook;
use self::writer::Writer;
use crate::error::{Error, Result};

const MAX_READERS: usize = 8;
const MAX_ANONYMOUS_READERS: usize = 2;

/// The most rows in one page of a listing.
pub(crate) const PAGE_ROWS: usize = 500;

pub(crate) struct Store {
    writer: Writer,
    readers: Arc<Readers>,
    reader_slots: Arc<Semaphore>,
    anonymous_slots: Arc<Semaphore>,
}

struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Sql>>,
}

impl Store {
    /// Makes a new, empty database. Opening never does, so a lost file cannot pass for a fresh one.
    pub(crate) fn create(path: &Path, hook: impl CommitHook) -> Result<Self> {
        files::create(path, [], Access::Private)?;
        Self::open(path, hook)
    }

    /// Opens a database and brings its schema up to date. A newer one is refused untouched.
    pub(crate) fn open(path: &Path, hook: impl CommitHook) -> Result<Self> {
        let sql = Sql::open(path)?;
        schema::migrate(&sql, path)?;
        Ok(Self {
            writer: Writer::start(sql, hook)?,
            readers: Arc::new(Readers { path: path.to_owned(), idle: Mutex::default() }),
            reader_slots: Arc::new(Semaphore::new(MAX_READERS)),
            anonymous_slots: Arc::new(Semaphore::new(MAX_ANONYMOUS_READERS)),
        })
    }

    /// Runs `change` in a transaction, after every write that came before it.
    ///
    /// `Ok` means that all it did is on disk. If `change` fails, none of it is. If the commit
    /// fails, either all of it is or none.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.writer.submit(change).await
    }

    /// Runs `query` against one consistent view, which includes every write that has returned.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.read_in(&self.reader_slots, query).await
    }

    /// As [`Store::read`], in a queue of its own, so that anonymous readers never delay a revocation.
    pub(crate) async fn read_for_anyone<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.read_in(&self.anonymous_slots, query).await
    }

    async fn read_in<T: Send + 'static>(
        &self,
        slots: &Arc<Semaphore>,
        query: impl FnOnce(&Sql) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let slot = slots.clone().acquire_owned().await.map_err(Error::store)?;
        let readers = self.readers.clone();
        let work = move || {
            let _slot = slot;
            let idle = readers.idle.lock().pop();
            let sql = idle.map_or_else(|| Sql::open_reader(&readers.path), Ok)?;
            sql.execute("BEGIN", &[])?;
            let result = query(&sql);
            sql.execute("ROLLBACK", &[])?;
            readers.idle.lock().push(sql);
            result
        };
        tokio::task::spawn_blocking(work).await.map_err(Error::store)?
    }

    /// Moves every commit into the main file, so that a copy of that file alone is whole.
    pub(crate) async fn checkpoint(&self) -> Result<()> {
        let path = self.readers.path.clone();
        let work = move || Sql::open(&path)?.script("PRAGMA wal_checkpoint(TRUNCATE)");
        tokio::task::spawn_blocking(work).await.map_err(Error::store)?
    }

    /// Changes after each commit.
    pub(crate) fn commits(&self) -> watch::Receiver<()> {
        self.writer.commits()
    }
}

/// Turns up to [`PAGE_ROWS`] rows, each with its `id`, into a page.
pub(crate) fn page<T>(rows: Vec<(u64, T)>) -> scopegate_protocol::api::Page<T> {
    scopegate_protocol::api::Page {
        next: rows.get(PAGE_ROWS - 1).map(|(id, _)| *id),
        items: rows.into_iter().map(|(_, item)| item).collect(),
    }
}
