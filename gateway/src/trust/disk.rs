//! The trust state on disk: the control plane's own signed frames, so that an edit is detected.
//!
//! `trust.log` is a header line, a snapshot's pages, then the changes since; each frame follows
//! its length as four big-endian bytes. `heartbeat` is the latest heartbeat frame.
//!
//! The header says format 2 while the snapshot may hold entries whose evidence has not been checked,
//! so a release that would take them as checked refuses the file. Otherwise it says format 1.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write},
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use scopegate_os::{
    files,
    files::{AtPath, FileError},
};
use scopegate_protocol::feed::MAX_FRAME_BYTES;

use super::entries::Proof;

const CHECKED_FORMAT: u32 = 1;
const PENDING_FORMAT: u32 = 2;
const HEADER: &str = "scopegate trust state, format ";
/// After the header's one digit and its line feed.
pub(super) const FIRST_FRAME: u64 = HEADER.len() as u64 + 2;
const LOG: &str = "trust.log";
const HEARTBEAT: &str = "heartbeat";

/// The log, open for appending.
pub(super) struct Log {
    path: PathBuf,
    file: File,
    /// Where the last whole frame ends.
    length: u64,
    proof: Proof,
}

fn header(proof: Proof) -> String {
    let format = match proof {
        Proof::Checked => CHECKED_FORMAT,
        Proof::Pending => PENDING_FORMAT,
    };
    format!("{HEADER}{format}\n")
}

fn frame_of_length(length: [u8; 4]) -> io::Result<Vec<u8>> {
    match u32::from_be_bytes(length) as usize {
        length @ ..=MAX_FRAME_BYTES => Ok(vec![0; length]),
        _ => Err(io::Error::other("a frame's length is impossible")),
    }
}

impl Log {
    /// Adds a frame, which is on disk on return. After a failure the log is as it was.
    pub(super) fn append(&mut self, frame: &[u8]) -> Result<(), FileError> {
        let record = record(frame);
        // An earlier failure may have left part of a frame.
        let written = (self.file.set_len(self.length))
            .and_then(|()| self.file.write_all_at(&record, self.length))
            .and_then(|()| self.file.sync_data());
        written.inspect_err(|_| _ = self.file.set_len(self.length)).at(&self.path)?;
        self.length += record.len() as u64;
        Ok(())
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    /// The frame that starts at `offset`, and where it ends.
    pub(super) fn frame_at(&self, offset: u64) -> Result<(Vec<u8>, u64), FileError> {
        let read = || {
            let mut length = [0; 4];
            self.file.read_exact_at(&mut length, offset)?;
            let mut frame = frame_of_length(length)?;
            self.file.read_exact_at(&mut frame, offset + 4).map(|()| frame)
        };
        let frame = read().at(&self.path)?;
        let end = offset + 4 + frame.len() as u64;
        Ok((frame, end))
    }

    /// That of the entries in its snapshot.
    pub(super) fn proof(&self) -> Proof {
        self.proof
    }

    /// This changes one byte, so a crash cannot tear it. Losing it only repeats the checks.
    pub(super) fn mark_checked(&mut self) -> Result<(), FileError> {
        self.file.write_all_at(header(Proof::Checked).as_bytes(), 0).at(&self.path)?;
        self.proof = Proof::Checked;
        Ok(())
    }

    /// Whether a successor has put its own copy in this file's place.
    pub(super) fn is_displaced(&self) -> bool {
        self.file.metadata().is_ok_and(|file| file.nlink() == 0)
    }
}

/// Puts a copy of the log in its place, so that a predecessor's appends no longer reach it.
pub(crate) fn detach_from_predecessor(dir: &Path) -> Result<(), FileError> {
    let path = dir.join(LOG);
    let copy = dir.join(LOG).with_extension("copy");
    match fs::copy(&path, &copy) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        copied => copied
            .and_then(|_| File::open(&copy)?.sync_all())
            .and_then(|()| fs::rename(&copy, &path))
            .at(&path),
    }?;
    files::sync_parent(&path)
}

/// Reads a log from its start.
pub(super) struct Reader {
    path: PathBuf,
    file: BufReader<File>,
    length: u64,
    pub(super) proof: Proof,
}

impl Reader {
    /// Opens the log if there is one. A newer format is an error; a damaged header reads as empty.
    pub(super) fn open(dir: &Path) -> Result<Option<Self>, FileError> {
        let path = dir.join(LOG);
        let mut file = match OpenOptions::new().read(true).write(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => BufReader::new(file.at(&path)?),
        };
        let mut line = Vec::new();
        (&mut file).take(64).read_until(b'\n', &mut line).at(&path)?;
        let format = str::from_utf8(&line)
            .ok()
            .and_then(|line| line.strip_prefix(HEADER)?.trim().parse().ok());
        match format {
            Some(format) => files::check_format(format, PENDING_FORMAT).at(&path)?,
            None => _ = file.seek(SeekFrom::End(0)).at(&path)?,
        }
        let proof = if format == Some(CHECKED_FORMAT) { Proof::Checked } else { Proof::Pending };
        Ok(Some(Self { path, file, length: line.len() as u64, proof }))
    }

    /// The next frame. One that a crash cut short was never acknowledged, and ends the log.
    pub(super) fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut read = || {
            let mut length = [0; 4];
            self.file.read_exact(&mut length)?;
            let mut frame = frame_of_length(length)?;
            self.file.read_exact(&mut frame).map(|()| frame)
        };
        match read() {
            Ok(frame) => {
                self.length += 4 + frame.len() as u64;
                Ok(Some(frame))
            }
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn into_log(self) -> Log {
        Log {
            path: self.path,
            file: self.file.into_inner(),
            length: self.length,
            proof: self.proof,
        }
    }
}

/// A log being written from a snapshot. It takes the old one's place in a single step.
pub(super) struct NewLog {
    path: PathBuf,
    file: BufWriter<File>,
    proof: Proof,
}

impl NewLog {
    pub(super) fn create(dir: &Path) -> Result<Self, FileError> {
        // A predecessor may be writing a file of this name; it must not be the same file.
        let path = dir.join(LOG).with_extension("new");
        let _ = fs::remove_file(&path);
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let mut file = BufWriter::new(file.at(&path)?);
        file.write_all(header(Proof::Pending).as_bytes()).at(&path)?;
        Ok(Self { path, file, proof: Proof::Checked })
    }

    /// Adds a page, whose entries have `proof`.
    pub(super) fn push(&mut self, frame: &[u8], proof: Proof) -> Result<(), FileError> {
        if proof == Proof::Pending {
            self.proof = proof;
        }
        self.file.write_all(&record(frame)).at(&self.path)
    }

    /// Copies the frames that `old` gained after it was `since` bytes long.
    pub(super) fn push_tail(&mut self, old: &Log, since: u64) -> Result<(), FileError> {
        let mut file = &old.file;
        file.seek(SeekFrom::Start(since)).at(&old.path)?;
        io::copy(&mut file.take(old.length - since), &mut self.file).map(drop).at(&self.path)
    }

    pub(super) fn install(self) -> Result<Log, FileError> {
        let mut file =
            self.file.into_inner().map_err(io::IntoInnerError::into_error).at(&self.path)?;
        file.write_all_at(header(self.proof).as_bytes(), 0).at(&self.path)?;
        let length = file.sync_all().and_then(|()| file.stream_position()).at(&self.path)?;
        if file.metadata().at(&self.path)?.nlink() == 0 {
            return Err("another process has started to rewrite it").at(&self.path);
        }
        let path = self.path.with_file_name(LOG);
        fs::rename(&self.path, &path).at(&path)?;
        files::sync_parent(&path)?;
        Ok(Log { path, file, length, proof: self.proof })
    }
}

/// The saved frames, each after its length. A log that is missing has none.
pub(super) fn frames(dir: &Path) -> Result<Option<impl Read + Send + use<>>, FileError> {
    Ok(Reader::open(dir)?.map(|reader| reader.file))
}

/// Moves the log out of use. It is kept, as evidence of the history that it belonged to.
pub(super) fn abandon(dir: &Path) -> Result<(), FileError> {
    withdraw_heartbeat(dir);
    let path = dir.join(LOG);
    match fs::rename(&path, path.with_extension("abandoned")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        renamed => renamed.at(&path).and_then(|()| files::sync_parent(&path)),
    }
}

pub(super) fn record(frame: &[u8]) -> Vec<u8> {
    [&(frame.len() as u32).to_be_bytes(), frame].concat()
}

pub(super) fn read_heartbeat(dir: &Path) -> Option<Vec<u8>> {
    files::read(&dir.join(HEARTBEAT), files::MAX_BYTES).ok()
}

/// This does not wait for the disk: losing a heartbeat only makes the state look older.
pub(super) fn write_heartbeat(dir: &Path, frame: &[u8]) -> Result<(), FileError> {
    let path = dir.join(HEARTBEAT);
    let staged = path.with_extension("new");
    fs::write(&staged, frame).and_then(|()| fs::rename(&staged, &path)).at(&path)
}

/// Keeps a restarted gateway from serving on a log that is known to lack a change.
pub(super) fn withdraw_heartbeat(dir: &Path) {
    match fs::remove_file(dir.join(HEARTBEAT)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::error!("cannot remove the saved heartbeat: {error}");
        }
        _ => {}
    }
}
