//! How many witnesses must have cosigned before an entry counts.

use serde::Deserialize;

use super::{Checkpoint, KeyKind, MAX_SIGNATURES, NoteKey};

/// Which witnesses a verifier trusts, and how many of them must agree.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "QuorumTable")]
pub struct Quorum {
    witnesses: Vec<NoteKey>,
    needed: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct QuorumTable {
    keys: Vec<NoteKey>,
    quorum: Option<usize>,
}

impl TryFrom<QuorumTable> for Quorum {
    type Error = &'static str;

    fn try_from(table: QuorumTable) -> Result<Self, Self::Error> {
        Self::new(table.keys, table.quorum)
    }
}

impl Quorum {
    /// Requires `needed` of `witnesses`, or by default all of them.
    pub fn new(witnesses: Vec<NoteKey>, needed: Option<usize>) -> Result<Self, &'static str> {
        let needed = needed.unwrap_or(witnesses.len());
        let repeats = |(index, witness): (usize, &NoteKey)| {
            witnesses[..index].iter().any(|other| other.key == witness.key)
        };
        if witnesses.len() > MAX_SIGNATURES || !(1..=witnesses.len()).contains(&needed) {
            Err("list 1 to 32 witnesses, and a quorum between 1 and their number")
        } else if witnesses.iter().any(|witness| witness.kind != KeyKind::Witness) {
            Err("one of the keys is a log's; use the key that the witness prints")
        } else if witnesses.iter().enumerate().any(repeats) {
            Err("a witness's key is listed twice")
        } else {
            Ok(Self { witnesses, needed })
        }
    }

    /// How many witnesses must agree.
    pub fn needed(&self) -> usize {
        self.needed
    }

    /// How many of the log's entries enough witnesses have seen.
    ///
    /// Each of `checkpoints` must already be known to belong to one history of that log. Then a
    /// witness that cosigned a later one has also vouched for the earlier.
    pub fn witnessed_size(&self, checkpoints: &[Checkpoint]) -> u64 {
        let seen_by = |witness| {
            let cosigned =
                checkpoints.iter().filter(|checkpoint| checkpoint.signature_of(witness).is_some());
            cosigned.map(|checkpoint| checkpoint.root.size).max().unwrap_or(0)
        };
        let mut sizes: Vec<_> = self.witnesses.iter().map(seen_by).collect();
        sizes.sort_unstable();
        sizes[sizes.len() - self.needed]
    }
}
