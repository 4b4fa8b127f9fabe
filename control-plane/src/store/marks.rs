//! What a database says about itself: whose it is, and whether it has been restored or upgraded.

use scopegate_protocol::{Digest, Period, Timestamp};

use super::Sql;
use crate::error::Result;

/// How long replicas of an earlier release may go on running on a database that has been migrated.
const ROLLING_UPGRADE: Period = Period::days(7);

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

pub(crate) fn set_upgraded(sql: &Sql, from_version: u32, now: Timestamp) -> Result<()> {
    sql.execute("INSERT INTO upgrades VALUES (?1, ?2)", &[&now, &from_version]).map(drop)
}

/// Whether a control plane that knows only versions before `version` may still be running.
pub(crate) fn may_have_readers_before(sql: &Sql, version: u32, now: Timestamp) -> Result<bool> {
    let query = "SELECT count(*) FROM upgrades WHERE from_version < ?1 AND at > ?2";
    sql.value(query, &[&version, &(now - ROLLING_UPGRADE.duration())])
}
