//! Keeping credentials, and whatever else an operator names, out of a record.

use std::{borrow::Cow, sync::LazyLock};

use regex::{Regex, RegexBuilder};
use serde_json::{Map, Value};

use crate::json::{RESERVED_NAME, loosely};

const MARK: &str = "[redacted]";
/// Content is nested this deep at most, so that the record around it stays within what is read.
const MAX_DEPTH: usize = 48;
/// JSON inside more strings than this is hidden whole. Each string gives the parser a fresh
/// allowance of depth, and doubles the backslashes of what is written back.
const MAX_QUOTINGS: usize = 6;
/// A member whose name ends so, whatever its case and separators, holds a credential.
const NAMES: [&str; 13] = [
    "accesskey",
    "apikey",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "passphrase",
    "passwd",
    "password",
    "privatekey",
    "secret",
    "secretkey",
    "token",
];

/// Each match is replaced, but for what its first two groups hold.
static PATTERNS: LazyLock<Vec<Regex>> = LazyLock::new(|| {
    let name = r"(?i:password|passwd|passphrase|secret|token|credentials?|(?:api|access|private|secret)[_-]?key)";
    let patterns = [
        r#"(://)[^/\s"'?#]+@"#.to_owned(),
        r"(?-u)((?i:bearer |authorization[ -~]{0,6}(?:basic|token) |sso-key ))[A-Za-z0-9._~+/=:-]{8,}".into(),
        r#"((?i:cookie): )[^\r\n"']*=[^\r\n"']*"#.into(),
        r"(?-u)(\b|\\[nrt])(?:sgk_|sgt1_|sk-|sk_live_|gh[pousr]_|github_pat_|glpat-|xox[abprs]-|AIza|npm_|hf_)[A-Za-z0-9_-]{20,}".into(),
        r"(?-u)(\b|\\[nrt])(?:(?:AKIA|ASIA)[A-Z0-9]{16}|eyJ[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]*\.[A-Za-z0-9_-]+)".into(),
        format!(r#"({name}\\?["']?\s?[:=]\s?\\?["'])[^"'\\\r\n]+"#),
        format!(r#"({name}=|--{name} |(?i:api[_-]?key|password): |(?: -u|--user) ["']?[^\s:]+:)[^\s"'&\\]+"#),
        // A value that stands alone, and so is not a call or a type in source code.
        format!(r#"({name}(?: = |: ))[^\s"'\\()<>\[\]{{}};,]{{4,}}([\s"'\\]|$)"#),
    ];
    patterns.iter().map(|pattern| Regex::new(pattern).expect("each is valid")).collect()
});

/// No such text matches any of [`PATTERNS`]. Most names of members are such, and skip them all.
fn is_short_word(text: &str) -> bool {
    text.len() < 20 && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-".contains(&it))
}

/// What follows this may be a private key, in lines that are quoted, numbered or in separate
/// strings.
const KEY_START: &str = "PRIVATE KEY";
/// Only such runs are hidden there, so that quoting a key's first line cannot hide other text.
static KEY_LINE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new("[A-Za-z0-9+/=]{20,}").expect("it is valid"));

/// The rules for credentials, which always apply, and any further ones.
#[derive(Debug, Default)]
pub struct Redactor {
    names: Vec<String>,
    /// Those members, in JSON that is only part of a text.
    quoted: Option<Regex>,
    patterns: Vec<Regex>,
}

impl Redactor {
    /// Also hides the members called `names`, and the text that `patterns` match.
    pub fn new(names: &[String], patterns: &[String]) -> Result<Self, String> {
        if names.len() > 256 || patterns.len() > 32 {
            return Err("give at most 256 names and 32 patterns".into());
        }
        let compile =
            |pattern: &String| match RegexBuilder::new(pattern).size_limit(1 << 20).build() {
                Ok(regex) if !regex.is_match("") => Ok(regex),
                Ok(_) => Err(format!("the pattern {pattern:?} matches empty text")),
                Err(why) => Err(format!(
                    "the pattern {pattern:?} is not a regular expression: {}",
                    why.to_string().lines().last().unwrap_or_default()
                )),
            };
        let spelled = |name: &String| {
            loosely(name).map(|it| regex::escape(&it.to_string())).collect::<Vec<_>>().join("[_-]?")
        };
        let quoted = format!(
            r#"("(?i:{})"\s*:\s*)(?:"(?:[^"\\]|\\.)*"|[0-9][0-9.]*)"#,
            names.iter().map(spelled).collect::<Vec<_>>().join("|")
        );
        Ok(Self {
            quoted: (!names.is_empty())
                .then(|| Regex::new(&quoted))
                .transpose()
                .map_err(|_| "the names are too long")?,
            names: names.iter().map(|name| loosely(name).collect()).collect(),
            patterns: patterns.iter().map(compile).collect::<Result<_, _>>()?,
        })
    }

    /// `text`, with each match hidden.
    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let built_in = if is_short_word(text) { &[][..] } else { &PATTERNS };
        let rules = built_in
            .iter()
            .chain(&self.quoted)
            .map(|it| (it, "${1}[redacted]${2}"))
            .chain(self.patterns.iter().map(|it| (it, MARK)));
        let text = match text.find(KEY_START).map(|start| text.split_at(start)) {
            Some((before, after)) if KEY_LINE.is_match(after) => {
                format!("{before}{}", KEY_LINE.replace_all(after, MARK)).into()
            }
            _ => Cow::Borrowed(text),
        };
        rules.fold(text, |text, (pattern, mark)| match pattern.is_match(&text) {
            true => pattern.replace_all(&text, mark).into_owned().into(),
            false => text,
        })
    }

    /// Hides all that the rules name, anywhere in `value`.
    pub fn value(&self, value: &mut Value) {
        self.part(value, 0);
    }

    /// As [`Self::value`], for a value that will lie inside `levels` arrays and objects.
    pub(super) fn part(&self, value: &mut Value, levels: usize) -> Changes {
        let mut changes = Changes::default();
        self.walk(value, Depth { levels, quotings: 0 }, &mut changes);
        changes
    }

    fn walk(&self, value: &mut Value, depth: Depth, changes: &mut Changes) {
        match value {
            Value::String(text) => changes.hidden += usize::from(self.string(text, depth)),
            Value::Number(number)
                if self.patterns.iter().any(|it| it.is_match(&number.to_string())) =>
            {
                *value = MARK.into();
                changes.hidden += 1;
            }
            Value::Array(items) => {
                let mut follows_key = false;
                for item in items {
                    if let Value::String(text) = item {
                        if follows_key && KEY_LINE.is_match(text) {
                            *text = KEY_LINE.replace_all(text, MARK).into_owned();
                            changes.hidden += 1;
                        }
                        follows_key |= text.contains(KEY_START);
                    }
                    self.walk(item, depth.inside(), changes);
                }
            }
            Value::Object(members) => self.object(members, depth, changes),
            _ => {}
        }
        if depth.levels == MAX_DEPTH
            && depth.quotings == 0
            && (value.is_array() || value.is_object())
        {
            *value = value.to_string().into();
            changes.flattened += 1;
        }
    }

    fn object(&self, members: &mut Map<String, Value>, depth: Depth, changes: &mut Changes) {
        // Environments and headers are often lists of such pairs.
        let label =
            ["name", "key"].iter().find_map(|it| members.get(*it)?.as_str()).map(String::from);
        let mut renamed = Vec::new();
        for (name, value) in members.iter_mut() {
            if self.hides(label.as_ref().filter(|_| name == "value").unwrap_or(name), value)
                || self.hides(name, value)
            {
                *value = MARK.into();
                changes.hidden += 1;
            } else {
                self.walk(value, depth.inside(), changes);
            }
            let shown = self.text(name);
            // A record with the reserved name could not be read back.
            if matches!(shown, Cow::Owned(_)) || name == RESERVED_NAME {
                renamed.push((name.clone(), format!("{shown} {}", renamed.len() + 1)));
            }
        }
        changes.renamed += renamed.len();
        for (name, hidden) in renamed {
            let value = members.remove(&name).unwrap_or_default();
            members.insert(hidden, value);
        }
    }

    /// Tools often put JSON in a string, where its members must be hidden as well. Returns whether
    /// `text` has changed.
    fn string(&self, text: &mut String, depth: Depth) -> bool {
        let mut is_changed = false;
        if text.trim_start().starts_with(['{', '['])
            && let Ok(before) = serde_json::from_str::<Value>(text)
        {
            if depth.quotings == MAX_QUOTINGS {
                *text = MARK.into();
                return true;
            }
            let mut after = before.clone();
            self.walk(
                &mut after,
                Depth { quotings: depth.quotings + 1, ..depth },
                &mut Changes::default(),
            );
            if after != before {
                *text = after.to_string();
                is_changed = true;
            }
        }
        if let Cow::Owned(hidden) = self.text(text) {
            *text = hidden;
            is_changed = true;
        }
        is_changed
    }

    /// A count of tokens is no credential.
    fn hides(&self, name: &str, value: &Value) -> bool {
        let name: String = loosely(name).collect();
        let is_credential = NAMES.iter().any(|ending| name.ends_with(ending))
            && !(value.is_number() && name.ends_with("token"))
            && !value.is_boolean();
        !value.is_null() && (is_credential || self.names.contains(&name))
    }
}

/// How much redaction has altered.
#[derive(Default)]
pub(super) struct Changes {
    /// Values that are hidden, in whole or in part.
    pub(super) hidden: usize,
    /// Values nested so deep that they have become text.
    pub(super) flattened: usize,
    /// Members that have another name.
    pub(super) renamed: usize,
}

/// What lies around a value.
#[derive(Clone, Copy)]
struct Depth {
    /// Arrays and objects.
    levels: usize,
    /// Strings that hold JSON.
    quotings: usize,
}

impl Depth {
    fn inside(self) -> Self {
        Self { levels: self.levels + 1, ..self }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_pattern_matches_a_short_word(
            text in "(AKIA|sk-|hf_|eyJ|--token|password|bearer)[A-Z0-9_-]{10,22}",
        ) {
            prop_assert!(!is_short_word(&text) || !PATTERNS.iter().any(|it| it.is_match(&text)));
        }
    }
}
