//! Who may use the console: one-time links, sessions and OIDC. Its pages are in `api::console`.

pub(crate) mod oidc;

use scopegate_client::HttpsUrl;
use scopegate_protocol::{Period, Secret, Timestamp, api::ApiKey};
use serde::Deserialize;

use crate::{
    access,
    error::{Error, Result},
    platform::Change,
    store::Sql,
};

const LINK_TTL: Period = Period::seconds(600);
const DEFAULT_SESSION_TTL: Period = Period::seconds(8 * 3600);
/// Of links, and of sessions. The oldest makes way.
const MAX_PER_KEY: usize = 32;

/// The `[control_plane.console]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    /// Where browsers reach it, if that is not the control plane's own URL.
    pub(crate) url: Option<HttpsUrl>,
    /// How long a session lasts. By default 8 hours.
    session_ttl: Option<Period>,
    pub(crate) oidc: Option<oidc::Config>,
}

impl Config {
    pub(crate) fn session_ttl(&self) -> Period {
        self.session_ttl.unwrap_or(DEFAULT_SESSION_TTL)
    }
}

/// What a secret is good for. Neither kind opens the API.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pass {
    Link,
    Session,
}

/// Makes a secret that acts for `key`, and returns it with its end.
pub(crate) fn grant(change: &Change<'_>, key: &ApiKey, pass: Pass) -> Result<(Secret, Timestamp)> {
    let Change { sql, config, now, .. } = *change;
    sql.execute(
        "DELETE FROM console_sessions WHERE expires_at <= ?1 OR id IN (
             SELECT id FROM console_sessions WHERE key_id = ?2 AND is_link = ?3
             ORDER BY id DESC LIMIT 1 OFFSET ?4
         )",
        &[&now, &key.key, &(pass == Pass::Link), &(MAX_PER_KEY - 1)],
    )?;
    let ttl = match pass {
        Pass::Link => LINK_TTL,
        Pass::Session => config.console.session_ttl(),
    };
    let secret = Secret::generate();
    let expires_at = now + ttl.duration();
    sql.execute(
        "INSERT INTO console_sessions (secret_hash, key_id, is_link, expires_at) VALUES (?1, ?2, ?3, ?4)",
        &[&secret.hash(), &key.key, &(pass == Pass::Link), &expires_at],
    )?;
    Ok((secret, expires_at))
}

/// The key that `secret` acts for. It is read afresh, so a session ends with its key.
pub(crate) fn authenticate(sql: &Sql, secret: &Secret, pass: Pass) -> Result<ApiKey> {
    let key_id: Option<String> = sql.optional(
        "SELECT key_id FROM console_sessions WHERE secret_hash = ?1 AND is_link = ?2 AND expires_at > ?3",
        &[&secret.hash(), &(pass == Pass::Link), &Timestamp::now()],
        |row| row.at(0),
    )?;
    let key_id = key_id.ok_or(Error::Unauthenticated(
        "the link has been used or has expired; `scopegate console` makes another",
    ))?;
    access::current(sql, &key_id)
}

/// Exchanges a link for a session.
pub(crate) fn spend(change: &Change<'_>, link: &Secret) -> Result<Secret> {
    let key = authenticate(change.sql, link, Pass::Link)?;
    end(change, link)?;
    grant(change, &key, Pass::Session).map(|(session, _)| session)
}

pub(crate) fn end(change: &Change<'_>, secret: &Secret) -> Result<()> {
    change
        .sql
        .execute("DELETE FROM console_sessions WHERE secret_hash = ?1", &[&secret.hash()])
        .map(drop)
}

pub(crate) fn end_all(sql: &Sql, key_id: &str) -> Result<()> {
    sql.execute("DELETE FROM console_sessions WHERE key_id = ?1", &[&key_id]).map(drop)
}
