//! The AGTP transparency log: every registration, change of status and certificate (LOG, CERT 7).
//!
//! A statement is appended inside the change that causes it. Just before that change's group
//! commits, the [`HeadSigner`] adds the group's statements to the tree and signs one head over
//! them.

mod check_ins;
pub(crate) mod cosignatures;
mod guard;
mod head_signer;
pub(crate) mod losses;
pub(crate) mod pseudonyms;
pub(crate) mod tree;

use scopegate_protocol::{
    AgentId, Blob, Digest, Timestamp,
    api::Page,
    cert::Certificate,
    feed::Included,
    log::{Event, Receipt, SignedHead, Statement},
};

use self::tree::{Head, Tiles, Tree};
pub(crate) use self::{
    check_ins::CheckIns,
    guard::{Guard, HeadStatus},
    head_signer::{HeadSigner, OnHead},
};
use crate::{
    error::{Error, Result},
    keyring::Keyring,
    store::{SCREEN, Sql},
    transaction::Transaction,
};

pub(crate) const AGTP: Tree = Tree::named("agtp");
pub(crate) const ANS: Tree = Tree::named("ans");
pub(crate) const RECORDS: Tree = Tree::named("records");

/// Where a statement is in the log.
pub(crate) struct Logged {
    pub(crate) position: u64,
    pub(crate) hash: Digest,
}

/// Signs and appends a statement of our own.
pub(crate) fn record(tx: &Transaction<'_>, subject: AgentId, event: Event) -> Result<Logged> {
    let statement = Statement {
        subject,
        issuer: tx.config.url.to_string(),
        issued_at: tx.now,
        position: AGTP.next_position(tx.sql)?,
        event,
    };
    let leaf = statement.sign(&*tx.keys.governance_key)?;
    // A fault of this change alone, such as its size, must not fail the rest of its group.
    Statement::read(&leaf)?;
    let hash = AGTP.append(tx.sql, statement.position, &leaf)?;
    tx.statement_checker
        .check(leaf, tx.keys.public.published.governance)
        .map(|()| Logged { position: statement.position, hash })
}

/// Appends a statement that the operator signed elsewhere, unless the log has it (LOG 10.5).
/// Returns its position, and whether it is new.
pub(crate) fn submit(tx: &Transaction<'_>, bytes: &[u8]) -> Result<(u64, bool)> {
    let (statement, leaf) = admit(tx, bytes)?;
    if let Some(position) = AGTP.position_of(tx.sql, &Digest::of(&leaf))? {
        return Ok((position, false));
    }
    let next = AGTP.next_position(tx.sql)?;
    if statement.position != next {
        let message = format!(
            "the statement is signed for log-position {}, and the next is {next}",
            statement.position
        );
        tracing::warn!("the log refused a statement: {message}");
        return Err(Error::conflict("position-taken", message));
    }
    AGTP.append(tx.sql, next, &leaf).map(|_| (next, true))
}

fn admit(tx: &Transaction<'_>, bytes: &[u8]) -> Result<(Statement, Vec<u8>)> {
    let admitted =
        Statement::admit(bytes, &tx.keys.public.published.governance, &tx.config.url.to_string());
    Ok(admitted.inspect_err(|why| {
        tracing::warn!(check = why.code(), "the log refused a statement: {why}")
    })?)
}

/// A screenful of the statements at `positions`, which fall.
pub(crate) fn statements(
    sql: &Sql,
    positions: impl IntoIterator<Item = u64>,
) -> Result<Page<Statement>> {
    let read = |position| {
        Ok((position, Statement::read(&AGTP.entry(sql, position)?).map_err(Error::store)?))
    };
    Ok(SCREEN.page(positions.into_iter().take(SCREEN.limit()).map(read).collect::<Result<_>>()?))
}

/// The log at one signed head, from which proofs are made.
pub(crate) struct View<'a> {
    pub(crate) head: SignedHead,
    pub(crate) tiles: Tiles<'a>,
}

impl<'a> View<'a> {
    /// The latest head, which covers every acknowledged write.
    pub(crate) fn latest(sql: &'a Sql, keys: &Keyring) -> Result<Self> {
        let head = AGTP.head(sql, None)?.ok_or_else(|| Error::store("the log has no head"))?;
        Self::verified(sql, keys, &head)
    }

    /// The head that was signed at `size`.
    pub(crate) fn of_size(sql: &'a Sql, keys: &Keyring, size: u64) -> Result<Self> {
        let missing = || Error::NotFound(format!("the log has signed no head of size {size}"));
        Self::verified(sql, keys, &AGTP.head(sql, Some(size))?.ok_or_else(missing)?)
    }

    fn verified(sql: &'a Sql, keys: &Keyring, head: &Head) -> Result<Self> {
        let head = keys
            .public
            .published
            .with_log(|key| SignedHead::verify(&head.signed, key))
            .map_err(Error::store)?;
        Ok(Self::at(sql, head))
    }

    fn at(sql: &'a Sql, head: SignedHead) -> Self {
        Self { head, tiles: AGTP.tiles(sql) }
    }

    pub(crate) fn included(&mut self, position: u64) -> Result<Included> {
        let (statement, path) = self.proved(position)?;
        Ok(Included {
            statement: Blob(statement),
            path: Blob(path.iter().flat_map(|hash| hash.0).collect()),
        })
    }

    pub(crate) fn receipt(&mut self, position: u64, keys: &Keyring) -> Result<Vec<u8>> {
        let (statement, path) = self.proved(position)?;
        // A receipt and the head inside it are under one key, and the log may not have grown since
        // that changed.
        let is_stale = keys.earlier_log_key.is_some()
            && SignedHead::verify(self.head.bytes(), &keys.public.published.log.key()).is_err();
        let head = match is_stale {
            true => SignedHead::sign(
                self.head.root(),
                Timestamp::from_millis(self.head.head().timestamp),
                &*keys.log_key,
            )?,
            false => self.head.clone(),
        };
        Ok(Receipt::issue(&statement, position, path, &head, &*keys.log_key)?)
    }

    /// Whether the statement at `position` records exactly `certificate`, under this head.
    pub(crate) fn proves(&mut self, position: u64, certificate: &Certificate) -> Result<bool> {
        Ok(matches!(
            Statement::read(&self.proved(position)?.0).map(|statement| statement.event),
            Ok(Event::CertificateIssued(issued)) if issued.cert_hash == certificate.fingerprint
        ))
    }

    /// An entry and its inclusion path.
    pub(crate) fn proved(&mut self, position: u64) -> Result<(Vec<u8>, Vec<Digest>)> {
        self.tiles.proved(position, self.head.root())
    }
}
