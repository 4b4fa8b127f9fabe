//! What a database says about itself: whose it is, and whether it has been restored or upgraded.

use scopegate_protocol::{Digest, Timestamp};

use super::Sql;
use crate::error::Result;

/// Ties the database to the keys beside it.
pub(crate) fn set_deployment(sql: &Sql, root_fingerprint: Digest) -> Result<()> {
    sql.execute("INSERT INTO deployment VALUES (?1)", &[&root_fingerprint]).map(drop)
}

pub(crate) fn deployment(sql: &Sql) -> Result<Option<Digest>> {
    sql.value("SELECT max(root_fingerprint) FROM deployment", &[])
}

pub(super) fn set_restored(sql: &Sql, now: Timestamp) -> Result<()> {
    sql.execute("INSERT INTO restores VALUES (?1)", &[&now]).map(drop)
}

pub(crate) fn is_restored(sql: &Sql) -> Result<bool> {
    sql.value("SELECT count(*) FROM restores", &[])
}

pub(crate) fn clear_restored(sql: &Sql) -> Result<()> {
    sql.execute("DELETE FROM restores", &[]).map(drop)
}

/// Whether a replica that knows only versions before `version` may be running on this database.
/// Release 0.1.0 leaves no sign that it has stopped, so only a copy is known to be free of it.
pub(crate) fn may_have_replicas_before(sql: &Sql, version: u32) -> Result<bool> {
    let query = "SELECT count(*) FROM earlier_releases WHERE before_version <= ?1";
    Ok(sql.value(query, &[&version])? && sql.primary()?.is_some())
}
