//! Reading a log's bytes as text, even when a crash or another encoding has damaged some.

use std::{borrow::Cow, iter, mem};

use super::{chunks::Chunks, notes::Notes};

const MARK: char = '\u{feff}';

/// As [`text::decode`](crate::text::decode), in pieces. Where that would refuse the log, each
/// sequence that is no character becomes U+FFFD, and line ends stay as they are.
pub(super) fn decode(bytes: Chunks, notes: &Notes) -> impl Iterator<Item = String> {
    let start = bytes.copy(0..4);
    let apparent = Encoding::of(&start);
    let is_sound = apparent
        .regroup(bytes.iter())
        .all(|piece| apparent.decode(&piece).is_some_and(|text| !text.contains('\0')));
    // In a damaged log, one zero byte is too little evidence of UTF-16.
    let encoding = match start[..] {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, _, 0] | [0, _, 0, ..] => apparent,
        _ if is_sound => apparent,
        _ => Encoding::Utf8,
    };
    let mut decoder = Decoder { encoding, is_sound, line: 1, previous: None, notes };
    encoding.regroup(bytes.into_iter()).map(move |piece| decoder.next(&piece))
}

struct Decoder<'a> {
    encoding: Encoding,
    is_sound: bool,
    line: usize,
    /// The last character so far, once there has been one other than a byte-order mark.
    previous: Option<char>,
    notes: &'a Notes,
}

impl Decoder<'_> {
    fn next(&mut self, piece: &[u8]) -> String {
        let text = self.encoding.decode(piece).unwrap_or_else(|| self.mend(piece).into());
        self.line += memchr::memchr_iter(b'\n', text.as_bytes()).count();
        self.normalise(&text)
    }

    fn mend(&self, piece: &[u8]) -> String {
        match self.encoding {
            Encoding::Utf8 => {
                let characters = piece.utf8_chunks().flat_map(|chunk| {
                    let fault = (!chunk.invalid().is_empty()).then_some(None);
                    chunk.valid().chars().map(Some).chain(fault)
                });
                self.replace(characters, "bytes that are not UTF-8 are replaced by U+FFFD")
            }
            Encoding::Utf16(unit) => {
                self.replace(utf16(piece, unit), "bytes that are not UTF-16 are replaced by U+FFFD")
            }
        }
    }

    fn replace(
        &self,
        characters: impl Iterator<Item = Option<char>>,
        what: &'static str,
    ) -> String {
        let mut line = self.line;
        let mended = |character: Option<char>| {
            line += usize::from(character == Some('\n'));
            character.unwrap_or_else(|| {
                self.notes.go_to(line);
                self.notes.add(what);
                char::REPLACEMENT_CHARACTER
            })
        };
        characters.map(mended).collect()
    }

    /// Drops the byte-order marks that start the log or a line, and makes lines end with `\n`.
    fn normalise(&mut self, text: &str) -> String {
        let previous = self.previous;
        let text = if previous.is_none() { text.trim_start_matches(MARK) } else { text };
        self.previous = text.chars().next_back().or(previous);

        let text = text.strip_prefix(MARK).filter(|_| previous == Some('\n')).unwrap_or(text);
        let text = if text.contains(MARK) { text.replace("\n\u{feff}", "\n") } else { text.into() };
        if !self.is_sound || previous != Some('\r') && !text.contains('\r') {
            return text;
        }
        let text = text.strip_prefix('\n').filter(|_| previous == Some('\r')).unwrap_or(&text);
        text.replace("\r\n", "\n").replace('\r', "\n")
    }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    /// With the function that reads a code unit.
    Utf16(fn([u8; 2]) -> u16),
}

impl Encoding {
    /// Every log starts with an ASCII character, so a zero byte marks UTF-16.
    fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => Self::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => Self::Utf16(u16::from_be_bytes),
            _ => Self::Utf8,
        }
    }

    /// Moves the cuts between `chunks`, so that none is inside a character.
    fn regroup(
        self,
        mut chunks: impl Iterator<Item = impl AsRef<[u8]>>,
    ) -> impl Iterator<Item = Vec<u8>> {
        let mut held = Vec::new();
        iter::from_fn(move || {
            let Some(chunk) = chunks.next() else {
                return Some(mem::take(&mut held)).filter(|last| !last.is_empty());
            };
            let mut piece = [&held, chunk.as_ref()].concat();
            held = piece.split_off(self.last_cut(&piece));
            Some(piece)
        })
    }

    /// A place near the end of `bytes` that is between characters, whatever comes after them.
    fn last_cut(self, bytes: &[u8]) -> usize {
        match self {
            Self::Utf8 => {
                let mut tail = bytes.len().saturating_sub(3)..bytes.len();
                tail.rfind(|&place| bytes[place] >= 0xc0).unwrap_or(bytes.len())
            }
            Self::Utf16(unit) => {
                let (pairs, _) = bytes.as_chunks();
                let is_first_half = |pair: &[u8; 2]| (0xd800..0xdc00).contains(&unit(*pair));
                2 * (pairs.len() - usize::from(pairs.last().is_some_and(is_first_half)))
            }
        }
    }

    fn decode(self, piece: &[u8]) -> Option<Cow<'_, str>> {
        match self {
            Self::Utf8 => str::from_utf8(piece).ok().map(Cow::Borrowed),
            Self::Utf16(unit) => utf16(piece, unit).collect(),
        }
    }
}

/// Gives `None` for each sequence that is no character.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> impl Iterator<Item = Option<char>> {
    let (pairs, odd) = bytes.as_chunks();
    let characters = char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok);
    characters.chain(odd.iter().map(|_| None))
}
