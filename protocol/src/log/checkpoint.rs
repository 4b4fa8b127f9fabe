//! Checkpoints and witnesses' cosignatures on them: C2SP signed-note, tlog-checkpoint,
//! tlog-cosignature and the request of tlog-witness.

mod quorum;

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::STANDARD};

pub use self::quorum::Quorum;
use super::{LogError, merkle::Root};
use crate::{
    Digest, InvalidValue, Timestamp,
    key::{KeyError, Signer, VerifyingKey},
};

/// The longest note, or request with a note in it.
pub const MAX_BYTES: usize = 128 * 1024;
/// The most signatures on a note, and so the most witnesses of a log.
pub const MAX_SIGNATURES: usize = 32;

/// What a key signs, as signed-note numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyKind {
    /// A log's own checkpoints.
    Log = 1,
    /// A witness's timestamped cosignatures.
    Witness = 4,
}

/// A named Ed25519 key, written as a verifier key: `name+id+key`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NoteKey {
    name: String,
    kind: KeyKind,
    key: VerifyingKey,
}

impl NoteKey {
    /// Names a key. A log's key is named after its origin.
    pub fn new(name: &str, kind: KeyKind, key: VerifyingKey) -> Result<Self, InvalidValue> {
        if !(1..=255).contains(&name.len())
            || !name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'+')
        {
            return Err(InvalidValue::new(
                "key name",
                name,
                "write it like example.com/witness, with no space or +",
            ));
        }
        Ok(Self { name: name.into(), kind, key })
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it signs.
    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The key itself.
    pub fn key(&self) -> VerifyingKey {
        self.key
    }

    pub(super) fn with_key(&self, key: VerifyingKey) -> Self {
        Self { key, ..self.clone() }
    }

    fn id(&self) -> [u8; 4] {
        let [a, b, c, d, ..] = Digest::of_parts(&[
            self.name.as_bytes(),
            b"\n",
            &[self.kind as u8],
            self.key.as_bytes(),
        ])
        .0;
        [a, b, c, d]
    }

    fn line(&self, signature: &[u8]) -> String {
        format!("— {} {}\n", self.name, STANDARD.encode([&self.id(), signature].concat()))
    }

    fn verifies(&self, text: &str, signature: &[u8]) -> bool {
        match (self.kind, signature.split_first_chunk()) {
            (KeyKind::Log, _) => self.key.signed(text.as_bytes(), signature),
            (KeyKind::Witness, Some((time, signature))) => {
                self.key.signed(&cosigned(u64::from_be_bytes(*time), text), signature)
            }
            (KeyKind::Witness, None) => false,
        }
    }
}

fn cosigned(seconds: u64, text: &str) -> Vec<u8> {
    format!("cosignature/v1\ntime {seconds}\n{text}").into_bytes()
}

impl fmt::Display for NoteKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = STANDARD.encode([&[self.kind as u8], self.key.as_bytes()].concat());
        write!(f, "{}+{}+{key}", self.name, hex::encode(self.id()))
    }
}

impl FromStr for NoteKey {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let parse = || {
            let (name, rest) = text.split_once('+')?;
            let material = STANDARD.decode(rest.split_once('+')?.1).ok()?;
            let (kind, key) = material.split_first()?;
            let kind =
                [KeyKind::Log, KeyKind::Witness].into_iter().find(|known| *known as u8 == *kind)?;
            Self::new(name, kind, VerifyingKey::from_bytes(key)?)
                .ok()
                .filter(|key| key.to_string() == text)
        };
        // A private note key has the same shape, so the text is not quoted.
        parse().ok_or_else(|| {
            InvalidValue::new("verifier key", "…", "copy the whole of an Ed25519 name+id+key")
        })
    }
}

serde_as_text!(NoteKey);

/// A checkpoint with its signature lines. Reading one checks none of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The log it is of.
    pub origin: String,
    /// The tree it commits to.
    pub root: Root,
    text: String,
    lines: Vec<String>,
}

impl Checkpoint {
    /// Makes the checkpoint of `root`, signed by the log that `name` describes.
    pub fn sign(root: Root, name: &NoteKey, key: &dyn Signer) -> Result<Self, KeyError> {
        let text = format!("{}\n{}\n{}\n", name.name, root.size, root.hash.to_base64());
        let lines = vec![name.line(&key.sign(text.as_bytes())?)];
        Ok(Self { origin: name.name.clone(), root, text, lines })
    }

    /// Adds the signature of the key that the log had before, for witnesses that know only that.
    pub fn sign_also(mut self, name: &NoteKey, key: &dyn Signer) -> Result<Self, KeyError> {
        self.lines
            .push(name.with_key(VerifyingKey::of(key)?).line(&key.sign(self.text.as_bytes())?));
        Ok(self)
    }

    /// The line with which the witness that `name` describes cosigns it.
    pub fn cosign(
        &self,
        name: &NoteKey,
        key: &dyn Signer,
        now: Timestamp,
    ) -> Result<String, KeyError> {
        let signature = key.sign(&cosigned(now.seconds(), &self.text))?;
        Ok(name.line(&[&now.seconds().to_be_bytes(), &signature[..]].concat()))
    }

    /// The line with `key`'s valid signature, if there is one.
    pub fn signature_of(&self, key: &NoteKey) -> Option<&str> {
        let is_valid = |line: &&String| {
            let signature = split_line(line)
                .filter(|(name, _)| *name == key.name)
                .map(|(_, signature)| signature);
            signature.is_some_and(|signature| {
                signature.strip_prefix(&key.id()).is_some_and(|rest| key.verifies(&self.text, rest))
            })
        };
        self.lines.iter().find(is_valid).map(String::as_str)
    }

    /// Whether it is a checkpoint of `log`, and signed by it.
    pub fn is_from(&self, log: &NoteKey) -> bool {
        self.origin == log.name && self.signature_of(log).is_some()
    }
}

impl fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}", self.text, self.lines.concat())
    }
}

impl FromStr for Checkpoint {
    type Err = LogError;

    fn from_str(note: &str) -> Result<Self, LogError> {
        let parse = || {
            let (text, signatures) = note.split_once("\n\n")?;
            let mut fields = text.split('\n');
            let origin = fields.next().filter(|origin| !origin.is_empty())?.to_owned();
            let root =
                Root { size: decimal(fields.next()?)?, hash: Digest::from_base64(fields.next()?)? };
            let lines: Vec<_> = signatures.split_inclusive('\n').map(str::to_owned).collect();
            let is_signed = (1..=MAX_SIGNATURES + 2).contains(&lines.len())
                && lines.iter().all(|line| split_line(line).is_some());
            is_signed.then(|| Self { origin, root, text: format!("{text}\n"), lines })
        };
        let is_text =
            note.len() <= MAX_BYTES && !note.bytes().any(|byte| byte < b' ' && byte != b'\n');
        is_text.then(parse).flatten().ok_or_else(|| LogError::malformed("not a signed checkpoint"))
    }
}

serde_as_text!(Checkpoint);

fn split_line(line: &str) -> Option<(&str, Vec<u8>)> {
    let (name, signature) = line.strip_prefix("— ")?.strip_suffix('\n')?.split_once(' ')?;
    Some((name, STANDARD.decode(signature).ok()?))
}

fn decimal(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number: &u64| number.to_string() == text)
}

/// The body of a witness's `add-checkpoint` call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddCheckpoint {
    /// The size that the log believes the witness last cosigned.
    pub old_size: u64,
    /// The consistency proof from there.
    pub path: Vec<Digest>,
    /// What to cosign.
    pub checkpoint: Checkpoint,
}

impl fmt::Display for AddCheckpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "old {}", self.old_size)?;
        self.path.iter().try_for_each(|hash| writeln!(f, "{}", hash.to_base64()))?;
        write!(f, "\n{}", self.checkpoint)
    }
}

impl FromStr for AddCheckpoint {
    type Err = LogError;

    fn from_str(body: &str) -> Result<Self, LogError> {
        let parse = || {
            let (head, note) = body.split_once("\n\n")?;
            let mut lines = head.split('\n');
            let old_size = decimal(lines.next()?.strip_prefix("old ")?)?;
            let path: Vec<_> = lines.map(Digest::from_base64).collect::<Option<_>>()?;
            (path.len() < 64).then_some(Self { old_size, path, checkpoint: note.parse().ok()? })
        };
        parse().ok_or_else(|| LogError::malformed("not an add-checkpoint request"))
    }
}
