//! The embedded database.

use std::{path::Path, time::Duration};

use rusqlite::{
    Connection, ErrorCode, OpenFlags, ToSql, params_from_iter,
    types::{Assign, ValueRef},
};
use scopegate_os::files::AtPath;

use super::{
    schema::Migration,
    sql::{Columns, Driver, Params, Row, Visit},
    value::Value,
};
use crate::error::{Error, Result};

pub(super) struct Sqlite(Connection);

impl Sqlite {
    /// Changes nothing in the file, and never makes one.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags).at(path)?;
        connection.busy_timeout(Duration::from_secs(5))?;
        connection.set_prepared_statement_cache_capacity(256);
        // FULL makes each commit wait for the disk, and what is erased must not linger in free
        // pages.
        connection
            .execute_batch(
                "PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON;
                 PRAGMA temp_store = MEMORY",
            )
            .at(path)?;
        Ok(Self(connection))
    }

    pub(super) fn for_reading(self) -> Result<Self> {
        self.0.execute_batch("PRAGMA query_only = ON")?;
        Ok(self)
    }

    /// 64 MiB of cache, so that a large commit is not written out twice. The write-ahead log may
    /// reach the same size, or half of it in a file with 4 KiB pages.
    pub(super) fn for_writing(self) -> Result<Self> {
        self.0.execute_batch("PRAGMA cache_size = -65536; PRAGMA wal_autocheckpoint = 8192")?;
        Ok(self)
    }

    pub(super) fn checkpoint(&self) -> Result<()> {
        Ok(self.0.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}

impl Driver for Sqlite {
    fn begin(&self, writes: bool) -> Result<()> {
        self.execute(if writes { "BEGIN IMMEDIATE" } else { "BEGIN" }, &[]).map(drop)
    }

    fn commit(&self) -> Result<()> {
        self.execute("COMMIT", &[]).map(drop)
    }

    fn roll_back(&self) -> Result<()> {
        self.execute("ROLLBACK", &[]).map(drop)
    }

    fn in_transaction(&self) -> bool {
        !self.0.is_autocommit()
    }

    fn execute(&self, statement: &str, params: Params<'_>) -> Result<usize> {
        Ok(self.0.prepare_cached(statement)?.execute(bind(params))?)
    }

    fn query(&self, query: &str, params: Params<'_>, visit: Visit<'_>) -> Result<()> {
        let mut statement = self.0.prepare_cached(query)?;
        let mut rows = statement.query(bind(params))?;
        while let Some(row) = rows.next()? {
            visit(&Row(row))?;
        }
        Ok(())
    }

    fn scan(&self, table: &str, visit: Visit<'_>) -> Result<()> {
        self.query(&format!("SELECT * FROM {table} ORDER BY 1"), &[], visit)
    }

    fn version(&self) -> Result<u32> {
        Ok(self.0.query_row("PRAGMA user_version", [], |row| row.get(0))?)
    }

    fn migrate(&self, version: u32, migration: &Migration) -> Result<()> {
        let migration = migration.sqlite;
        // Log entries leave a sixth of a 4 KiB page empty. An existing file keeps its page size.
        Ok(self.0.execute_batch(&format!(
            "PRAGMA page_size = 8192; PRAGMA journal_mode = WAL; BEGIN IMMEDIATE; {migration};
             PRAGMA user_version = {version}; COMMIT"
        ))?)
    }
}

impl Columns for rusqlite::Row<'_> {
    fn count(&self) -> usize {
        self.as_ref().column_count()
    }

    fn name(&self, index: usize) -> &str {
        self.as_ref().column_name(index).unwrap_or_default()
    }

    fn value(&self, index: usize) -> Option<Value<'_>> {
        match self.get_ref(index).ok()? {
            ValueRef::Null => Some(Value::Null),
            ValueRef::Integer(number) => Some(Value::Integer(number)),
            ValueRef::Text(text) => str::from_utf8(text).ok().map(|text| Value::Text(text.into())),
            ValueRef::Blob(bytes) => Some(Value::Bytes(bytes)),
            ValueRef::Real(_) => None,
        }
    }
}

fn bind<'a>(params: Params<'a>) -> impl rusqlite::Params + 'a {
    params_from_iter(params.iter().map(|param| param.to_value()))
}

impl ToSql for Value<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        }
        .to_sql(slot)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => Self::Store(format!(
                "{error}; the disk may be full, so free some space and try again"
            )),
            _ => Self::store(error),
        }
    }
}
