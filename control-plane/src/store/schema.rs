//! Versioned migrations. A released migration is never edited; a change is a new one.

use scopegate_os::files;

use super::Sql;
use crate::error::{Error, Result};

/// One step of the schema, in each database's own dialect. A test checks that the two agree.
pub(super) struct Migration {
    pub(super) sqlite: &'static str,
    pub(super) postgres: &'static str,
}

const MIGRATIONS: &[Migration] = &[
    Migration {
        sqlite: include_str!("migrations/1_initial.sql"),
        postgres: include_str!("migrations/postgres/1_initial.sql"),
    },
    Migration {
        sqlite: include_str!("migrations/2_recovery.sql"),
        postgres: include_str!("migrations/postgres/2_recovery.sql"),
    },
    Migration {
        sqlite: include_str!("migrations/3_acme.sql"),
        postgres: include_str!("migrations/postgres/3_acme.sql"),
    },
    Migration {
        sqlite: include_str!("migrations/4_genesis_signatures.sql"),
        postgres: include_str!("migrations/postgres/4_genesis_signatures.sql"),
    },
];
pub(super) const VERSION: u32 = MIGRATIONS.len() as u32;

/// Applies those after the version that was `found`.
pub(super) fn migrate(sql: &Sql, found: u32) -> Result<()> {
    files::check_format(found, VERSION)
        .map_err(|why| Error::Invalid(format!("the database is refused: {why}")))?;
    (1..)
        .zip(MIGRATIONS)
        .skip(found as usize)
        .try_for_each(|(version, migration)| sql.0.migrate(version, migration))
}

/// Every table that belongs in a copy, each after those that it refers to.
pub(super) fn tables() -> impl Iterator<Item = &'static str> {
    MIGRATIONS
        .iter()
        .flat_map(|it| it.sqlite.lines())
        .filter_map(|line| line.strip_prefix("CREATE TABLE ")?.strip_suffix(" ("))
        .filter(|table| !matches!(*table, "replicas" | "probe" | "earlier_releases"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each statement's lines, with the words that differ between the dialects left out.
    fn outline(migration: &str) -> Vec<String> {
        const DIALECT: [&str; 12] = [
            "INTEGER",
            "BIGINT",
            "GENERATED",
            "BY",
            "AS",
            "IDENTITY",
            "DEFAULT",
            "COLLATE",
            "\"C\"",
            "BLOB",
            "BYTEA",
            "STRICT",
        ];
        let lines = migration.lines().filter(|line| !line.trim_start().starts_with("--"));
        let words = lines.flat_map(|line| line.split([' ', ',', ';']));
        words.filter(|word| !word.is_empty() && !DIALECT.contains(word)).map(String::from).collect()
    }

    /// A copy between the databases goes by the order of columns.
    #[test]
    fn both_dialects_make_the_same_tables() {
        for Migration { sqlite, postgres } in MIGRATIONS {
            assert_eq!(outline(sqlite), outline(postgres));
        }
    }
}
