//! Reading the files that people hand us, and writing ours so that a crash leaves them whole.

use std::{
    fs::{self, DirBuilder, File, Permissions, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
};

use rustls::pki_types::CertificateDer;
use scopegate_protocol::{key::PrivateKey, pem, text};
use serde::{Deserialize, de::DeserializeOwned};

/// The longest PEM or JSON file that is read.
pub const MAX_BYTES: usize = 1024 * 1024;

pub(crate) const LOCK: &str = "lock";

/// A problem with one file.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", text::printable(&.path.to_string_lossy()))]
pub struct FileError {
    path: PathBuf,
    cause: Box<dyn std::error::Error + Send + Sync>,
}

impl FileError {
    /// Blames `path` for `cause`.
    pub fn new(path: &Path, cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self { path: path.to_owned(), cause: cause.into() }
    }

    /// Whether the file does not exist.
    pub fn is_not_found(&self) -> bool {
        self.cause
            .downcast_ref::<io::Error>()
            .is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound)
    }

    /// Whether the file holds what neither Scopegate nor a person would have written.
    #[doc(hidden)]
    pub fn is_damaged(&self) -> bool {
        self.cause.is::<Damaged>()
    }

    /// For a file that can be had again more easily than from a backup, says how.
    #[doc(hidden)]
    #[must_use]
    pub fn hint_if_damaged(mut self, fix: &'static str) -> Self {
        if let Some(damaged) = self.cause.downcast_mut::<Damaged>() {
            damaged.fix = fix;
        }
        self
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the file is damaged: {sign}; {fix}")]
struct Damaged {
    sign: &'static str,
    fix: &'static str,
}

fn damaged(path: &Path, sign: &'static str) -> FileError {
    FileError::new(path, Damaged { sign, fix: "replace it with a good copy, such as a backup's" })
}

/// Adds the file's name to an error.
pub trait AtPath<T> {
    /// Blames `path` for the error, if there is one.
    fn at(self, path: &Path) -> Result<T, FileError>;
}

impl<T, E: Into<Box<dyn std::error::Error + Send + Sync>>> AtPath<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T, FileError> {
        self.map_err(|cause| FileError::new(path, cause))
    }
}

/// Reads a file of at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    read_into(path, limit, &mut bytes).map(|()| bytes)
}

/// As [`read`], but gives the bytes to `writer` as they come.
#[doc(hidden)]
pub fn read_into(path: &Path, limit: usize, writer: &mut impl Write) -> Result<(), FileError> {
    let too_long =
        || FileError::new(path, format!("the file is longer than the limit of {limit} bytes"));
    let file = File::open(path).at(path)?;
    if file.metadata().at(path)?.len() > limit as u64 {
        return Err(too_long());
    }
    // A pipe has no length, and a file can grow.
    let length = io::copy(&mut file.take(limit as u64 + 1), writer).at(path)?;
    if length > limit as u64 { Err(too_long()) } else { Ok(()) }
}

/// Reads a text file of at most `limit` bytes, however it was saved. DER is read as its PEM.
pub fn read_text(path: &Path, limit: usize) -> Result<String, FileError> {
    let bytes = read(path, limit)?;
    if let Some(converted) = pem::from_binary(&bytes) {
        return converted.at(path);
    }
    // A crash leaves whole blocks of zeros. UTF-16 has no run of them this long.
    if !bytes.is_empty()
        && bytes.windows(8.min(bytes.len())).any(|run| run.iter().all(|it| *it == 0))
    {
        return Err(damaged(path, "it is filled with zero bytes"));
    }
    text::decode(&bytes).at(path)
}

/// As [`read_text`], for a file that is never rightly empty.
pub fn read_whole_text(path: &Path, limit: usize) -> Result<String, FileError> {
    let text = read_text(path, limit)?;
    if text.trim().is_empty() { Err(damaged(path, "it is empty")) } else { Ok(text) }
}

/// Reads a passphrase or a PIN: all of a file but its final line break.
pub fn read_passphrase(path: &Path) -> Result<String, FileError> {
    match read_text(path, 4096)?.trim_end_matches(['\r', '\n']) {
        "" => Err("it is empty").at(path),
        passphrase => Ok(passphrase.to_owned()),
    }
}

/// Reads the certificates in a PEM file, of which there must be at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    pem::certificates(&read_whole_text(path, MAX_BYTES)?).at(path)
}

/// Reads the private key in a PEM file.
pub fn read_key(path: &Path) -> Result<PrivateKey, FileError> {
    PrivateKey::from_pem(&read_whole_text(path, MAX_BYTES)?).at(path)
}

/// Reads a JSON file of at most `limit` bytes, whose `format` member must be no newer than
/// `format`.
pub fn read_versioned<T: DeserializeOwned>(
    path: &Path,
    format: u32,
    limit: usize,
) -> Result<T, FileError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let json = read_whole_text(path, limit)?;
    let found = serde_json::from_str::<Versioned>(&json).map_err(|error| match error.is_eof() {
        true => damaged(path, "it is cut short"),
        false => FileError::new(path, error),
    })?;
    check_format(found.format, format).at(path)?;
    serde_json::from_str(&json).at(path)
}

/// Data that a later release wrote.
#[derive(Debug, thiserror::Error)]
#[error("it has format {found}, and this release reads up to {supported}; run a newer scopegate")]
pub struct NewerFormat {
    found: u32,
    supported: u32,
}

/// Refuses data that a later release wrote.
pub fn check_format(found: u32, supported: u32) -> Result<(), NewerFormat> {
    if found > supported { Err(NewerFormat { found, supported }) } else { Ok(()) }
}

/// Who may read a file.
#[derive(Clone, Copy, Debug)]
pub enum Access {
    /// Only its owner.
    Private = 0o600,
    /// Anyone who can reach its directory.
    Public = 0o644,
}

/// Puts `contents` at `path` in one step, replacing any file there. It is on disk on return.
pub fn replace(path: &Path, contents: impl AsRef<[u8]>, access: Access) -> Result<(), FileError> {
    stage(path, contents.as_ref(), access)
        .at(path)?
        .persist(path)
        .map_err(|it| it.error)
        .at(path)?;
    sync_parent(path)
}

/// As [`replace`], but fails if `path` exists.
pub fn create(path: &Path, contents: impl AsRef<[u8]>, access: Access) -> Result<(), FileError> {
    let staged = stage(path, contents.as_ref(), access).at(path)?;
    staged.persist_noclobber(path).map_err(|it| it.error).at(path)?;
    sync_parent(path)
}

fn stage(path: &Path, contents: &[u8], access: Access) -> io::Result<tempfile::NamedTempFile> {
    let permissions = Permissions::from_mode(access as u32);
    let mut file = tempfile::Builder::new().permissions(permissions).tempfile_in(parent(path))?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// Makes a change to the name `path` durable.
pub fn sync_parent(path: &Path) -> Result<(), FileError> {
    File::open(parent(path)).and_then(|directory| directory.sync_all()).at(path)
}

/// The directory that `path` is in.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a directory, and any above it, that only its owner can enter.
pub fn create_private_dir(path: &Path) -> Result<(), FileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).at(path)
}

/// Claims `directory` for this process until the returned file is dropped.
pub fn lock(directory: &Path) -> Result<File, FileError> {
    let path = directory.join(LOCK);
    let file = fs::OpenOptions::new().create(true).append(true).open(&path).at(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            Err(FileError::new(directory, "another scopegate process is already serving from here"))
        }
        Err(TryLockError::Error(cause)) => Err(FileError::new(&path, cause)),
    }
}
