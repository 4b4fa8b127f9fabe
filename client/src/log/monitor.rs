//! Following a log, and hashing every entry for oneself.

use scopegate_protocol::{
    Blob,
    log::{
        SignedHead, Statement,
        merkle::{Frontier, leaf_hash},
    },
};
use serde::{Deserialize, Serialize};

use super::{AuditError, Checking, Log};

/// How far a monitor has read. It is small whatever the log's size, and meant to be saved.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Monitor {
    /// The largest signed head it has seen.
    head: Option<Blob>,
    /// The entries it has hashed, which may not yet reach that head.
    frontier: Frontier,
}

impl Monitor {
    /// How many entries it has checked.
    pub fn size(&self) -> u64 {
        self.frontier.size()
    }

    /// Reads the entries again from the first, still holding the log to the last head.
    pub fn rewind(&mut self) {
        self.frontier = Frontier::default();
    }

    /// Checks the log's latest head against the last one, then reads up to it.
    ///
    /// A statement reaches `visit` once, and only when it is proved to be under that head. After
    /// an error the monitor is still sound, and goes on from where it was.
    pub async fn poll(
        &mut self,
        log: &Log,
        mut visit: impl FnMut(&Statement),
    ) -> Result<SignedHead, AuditError> {
        let mut head = log.head().await?;
        if let Some(saved) = &self.head {
            let saved = log
                .keys
                .with_log(|key| SignedHead::verify(saved, key))
                .checking("the saved head")?;
            log.check_consistent(&saved, &head).await?;
            if saved.root().size > head.root().size {
                head = saved;
            }
        }
        self.head = Some(head.bytes().clone());

        while self.size() < head.root().size {
            let mut frontier = self.frontier.clone();
            let mut statements = Vec::new();
            for entry in log.entries(frontier.size()..head.root().size).await? {
                let statement = log
                    .keys
                    .with_governance(|key| Statement::verify(&entry, key))
                    .checking("an entry")?;
                if statement.position != frontier.size() {
                    return Err(format!(
                        "entry {} says that it is entry {}",
                        frontier.size(),
                        statement.position
                    ))
                    .checking("an entry");
                }
                frontier.push(leaf_hash(&entry));
                statements.push(statement);
            }
            if !log.is_one_history(frontier.root(), head.root()).await? {
                return Err("its entries do not hash to its signed head").checking("the log");
            }
            statements.iter().for_each(&mut visit);
            self.frontier = frontier;
        }
        Ok(head)
    }
}
