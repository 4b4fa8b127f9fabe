//! Signing the heads of the logs as changes commit.

use std::{collections::HashMap, sync::Arc};

use scopegate_protocol::{
    Timestamp,
    log::{SignedHead, checkpoint::Checkpoint, merkle::Root},
};

use super::{
    AGTP, ANS, Guard, Proofreader, RECORDS, View,
    tree::{Head, Tree},
};
use crate::{
    error::Result,
    registry,
    store::{CommitHook, Sql},
};

/// Signs one head for each group of changes, inside the group's transaction. No reader sees that
/// head unless the transaction commits.
pub(crate) struct Sealer {
    guard: Arc<Guard>,
    proofreader: Proofreader,
    pending: Vec<(Tree, Head)>,
    committed: HashMap<Tree, Root>,
}

impl Sealer {
    pub(crate) fn new(guard: Arc<Guard>, proofreader: Proofreader) -> Self {
        Self { guard, proofreader, pending: Vec::new(), committed: HashMap::new() }
    }

    /// Hashes the group's entries into `tree`, and returns the root to sign, if there is a new one.
    fn grow(&self, sql: &Sql, tree: Tree) -> Result<Option<Root>> {
        let end = tree.next_position(sql)?;
        if end == tree.size(sql)? {
            // An empty ANS log has a checkpoint too.
            return Ok(
                (tree == ANS && end == 0 && tree.head(sql, None)?.is_none()).then(Root::empty)
            );
        }
        self.guard.check_running()?;
        let last = self.guard.last_root(sql, tree)?;
        if let Some(&ours) = self.committed.get(&tree)
            && ours != last
            && !tree.has_root(sql, ours)?
        {
            return Err(self
                .guard
                .stop("the database has lost entries since the last commit".into()));
        }
        if end <= last.size {
            return Err(self.guard.stop("it has fewer entries than its latest head".into()));
        }
        tree.integrate(sql, last.size..end).map(Some)
    }
}

impl CommitHook for Sealer {
    fn after_begin(&mut self, sql: &Sql) -> Result<()> {
        self.guard.keys.catch_up(sql)
    }

    fn before_commit(&mut self, sql: &Sql) -> Result<()> {
        self.pending.clear();
        self.proofreader.verdict()?;
        let keys = &*self.guard.keys.current();
        let signed_at = Timestamp::now();
        for (tree, name, key) in [
            (AGTP, &keys.public.published.log, &*keys.log_key),
            (RECORDS, &keys.records_note, &*keys.records_key),
        ] {
            let Some(root) = self.grow(sql, tree)? else {
                continue;
            };
            let head = SignedHead::sign(root, signed_at, key)?;
            let mut checkpoint = Checkpoint::sign(root, name, key)?;
            if let Some(earlier) = keys.earlier_log_key.as_deref().filter(|_| tree == AGTP) {
                checkpoint = checkpoint.sign_also(name, earlier)?;
            }
            let checkpoint = checkpoint.to_string();
            self.pending
                .push((tree, Head { root, signed: head.bytes().to_vec(), checkpoint, signed_at }));
            if tree == AGTP {
                registry::finalise_new_agents(sql, keys, &mut View::at(sql, head))?;
            }
        }
        if let Some(root) = self.grow(sql, ANS)? {
            let (jws, checkpoint) = keys.ans_signer(signed_at).checkpoint(root)?;
            self.pending.push((ANS, Head { root, signed: jws.into(), checkpoint, signed_at }));
        }
        self.pending.iter().try_for_each(|(tree, head)| tree.save_head(sql, head))
    }

    fn after_commit(&mut self) {
        for (tree, head) in self.pending.drain(..) {
            self.committed.insert(tree, head.root);
            self.guard.remember(tree, &head.signed);
        }
    }
}
