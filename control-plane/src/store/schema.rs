//! Versioned migrations. A released migration is never edited; a change is a new one.

use std::path::Path;

use scopegate_client::files::{self, AtPath};

use super::Sql;
use crate::error::Result;

const MIGRATIONS: &[&str] = &[include_str!("migrations/1_initial.sql")];

pub(super) fn migrate(sql: &Sql, path: &Path) -> Result<()> {
    let found: u32 = sql.value("PRAGMA user_version", &[]).at(path)?;
    files::check_format(found, MIGRATIONS.len() as u32).at(path)?;

    // FULL makes each commit wait for the disk.
    sql.script("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")?;
    // 64 MiB of cache and of write-ahead log, so that a large commit is not written out twice.
    sql.script(
        "PRAGMA cache_size = -65536; PRAGMA wal_autocheckpoint = 16384; PRAGMA temp_store = MEMORY",
    )?;
    for (version, migration) in (1..).zip(MIGRATIONS).filter(|(version, _)| *version > found) {
        sql.script(&format!(
            "BEGIN IMMEDIATE; {migration}; PRAGMA user_version = {version}; COMMIT"
        ))?;
    }
    Ok(())
}
