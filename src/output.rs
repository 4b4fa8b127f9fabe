//! Printing: tables for people, JSON for scripts. Results go to standard output, all else to
//! standard error.

use std::{
    fmt::Display,
    io::{self, Write},
    path::Path,
};

use scopegate_protocol::{Timestamp, text};
use serde::Serialize;

use crate::failure::{Failure, Result};

#[derive(Clone, Copy)]
pub(crate) struct Output {
    json: bool,
}

impl Output {
    pub(crate) fn new(json: bool) -> Self {
        Self { json }
    }

    pub(crate) fn is_json(self) -> bool {
        self.json
    }

    /// Prints `value` as JSON, or as `describe` words it.
    pub(crate) fn result<T: Serialize>(
        self,
        value: &T,
        describe: impl FnOnce(&T) -> String,
    ) -> Result {
        let text = match self.json {
            true => serde_json::to_string_pretty(value).map_err(Failure::failed)?,
            false => describe(value),
        };
        match text.trim_end() {
            "" => Ok(()),
            text => self.raw(format!("{text}\n").as_bytes()).map(drop),
        }
    }

    /// Writes bytes as they are, and says whether anyone is still reading.
    pub(crate) fn raw(self, bytes: &[u8]) -> Result<bool> {
        let mut stdout = io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            Err(error) => Err(Failure::failed(format!("cannot write the result: {error}"))),
        }
    }

    pub(crate) fn note(self, line: impl Display) {
        // With standard error gone, there is nowhere left to say so.
        let _ = writeln!(io::stderr(), "{line}");
    }
}

/// Aligned columns under a header, or `when_empty` if there are no rows.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    when_empty: &str,
) -> String {
    let rows: Vec<_> = std::iter::once(header.map(String::from)).chain(rows).collect();
    if rows.len() == 1 { when_empty.to_owned() } else { align(&rows) }
}

/// Names and values, one pair a line.
pub(crate) fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    align(&pairs.into_iter().map(|(name, value)| [name.to_owned(), value]).collect::<Vec<_>>())
}

fn align<const N: usize>(rows: &[[String; N]]) -> String {
    let rows: Vec<_> =
        rows.iter().map(|row| row.each_ref().map(|cell| text::printable(cell))).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// A value that may be absent or empty.
pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value
        .map(|value| value.to_string())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "-".into())
}

pub(crate) fn time(time: Timestamp) -> String {
    time.whole_second().to_string()
}

pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

pub(crate) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `path` as one word of a command that someone may paste into a shell.
pub(crate) fn shell_word(path: impl AsRef<Path>) -> String {
    let word = text::printable(&path.as_ref().to_string_lossy());
    if !word.is_empty()
        && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-./:".contains(&byte))
    {
        return word;
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_cannot_run_what_a_path_says() {
        assert_eq!(shell_word("agents/payer"), "agents/payer");
        assert_eq!(shell_word("a b'$(id)"), r"'a b'\''$(id)'");
    }

    #[test]
    fn columns_line_up_and_cells_stay_on_their_line() {
        let rows = [["zoë\n".to_owned(), "1".to_owned()]];
        assert_eq!(table(["NAME", "N"], rows, ""), "NAME   N\nzoë\\n  1\n");
    }
}
