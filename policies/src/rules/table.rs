//! Scopes by name. A key that ends in `*` covers every name that starts so, and the longest wins.
//!
//! As with paths, a name that a server might take for a guarded one never reaches a weaker rule.

use std::collections::BTreeMap;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use scopegate_protocol::{InvalidValue, ScopeSet, a2a};
use serde::{Deserialize, Deserializer, de};

type Entries = BTreeMap<String, ScopeSet>;

/// Keys are in lowercase.
#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Entries")]
pub(super) struct Table {
    names: HashMap<String, Rule>,
    prefixes: HashMap<String, Rule>,
    /// The lengths that prefixes have, the longest first. A name has at most one prefix of each.
    lengths: Vec<usize>,
}

#[derive(Debug)]
struct Rule {
    /// The key as it was written, without its `*`.
    text: String,
    scopes: ScopeSet,
}

impl TryFrom<Entries> for Table {
    type Error = InvalidValue;

    fn try_from(entries: Entries) -> Result<Self, InvalidValue> {
        Self::new(entries)
    }
}

impl Table {
    fn new(entries: impl IntoIterator<Item = (String, ScopeSet)>) -> Result<Self, InvalidValue> {
        let mut table = Self::default();
        for (key, scopes) in entries {
            let (rules, text) = match key.strip_suffix('*') {
                Some(prefix) => (&mut table.prefixes, prefix),
                None => (&mut table.names, &*key),
            };
            let invalid = |rule| Err(InvalidValue::new("name", &key, rule));
            if key.is_empty() || text.contains('*') {
                return invalid("write a whole name, or the start of one and a single final *");
            }
            let displaced =
                rules.insert(text.to_ascii_lowercase(), Rule { text: text.into(), scopes });
            if displaced.is_some() {
                return invalid("another differs from it only by letter case or encoding");
            }
        }
        table.lengths = table.prefixes.keys().map(String::len).collect();
        table.lengths.sort_unstable_by(|a, b| b.cmp(a));
        table.lengths.dedup();
        Ok(table)
    }

    pub(super) fn of_uris<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entries = Entries::deserialize(deserializer)?.into_iter();
        Self::new(
            entries
                .map(|(uri, scopes)| (percent_decode_str(&uri).decode_utf8_lossy().into(), scopes)),
        )
        .map_err(de::Error::custom)
    }

    pub(super) fn of_a2a_methods<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Self, D::Error> {
        let entries = Entries::deserialize(deserializer)?;
        for name in entries.keys() {
            let rule = match a2a::current_name(name) {
                Some(current) if current != name => {
                    format!("write {current}, which covers every version and binding")
                }
                None if name != "*" && (!name.contains('/') || name.contains('*')) => {
                    format!(
                        "use *, an extension's name with a / in it, or one of {}",
                        a2a::methods().collect::<Vec<_>>().join(", ")
                    )
                }
                _ => continue,
            };
            return Err(de::Error::custom(InvalidValue::new("A2A method", name, rule)));
        }
        Self::new(entries).map_err(de::Error::custom)
    }

    pub(super) fn exactly(&self, name: &str) -> Option<&ScopeSet> {
        self.names
            .get(&name.to_ascii_lowercase())
            .filter(|rule| rule.text == name)
            .map(|rule| &rule.scopes)
    }

    pub(super) fn find(&self, name: &str) -> Option<&ScopeSet> {
        let is_plain = name.trim() == name && !name.contains(char::is_control);
        self.find_if(is_plain, name)
    }

    /// The rules for a URI as it is, and as a server that ignores its query and fragment reads it.
    pub(super) fn find_uri(&self, uri: &str) -> Option<[Option<&ScopeSet>; 2]> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        let whole = decode(uri);
        let located = decode(uri.split(['?', '#']).next().unwrap_or_default());
        let is_plain = whole.trim() == whole
            && !whole.contains(char::is_control)
            && !has_empty_segment(&located)
            && !may_climb(&whole);
        let bare = self.closest(located.trim_end_matches('/')).filter(|(_, is_name)| *is_name);
        Some([Some(self.find_if(is_plain, &whole)?), bare.map(|(rule, _)| &rule.scopes)])
    }

    /// A name that is not plain matches only itself, or a table that tells no two names apart.
    fn find_if(&self, is_plain: bool, name: &str) -> Option<&ScopeSet> {
        let (rule, is_name) = self.closest(name)?;
        let is_uniform = self.names.is_empty() && self.lengths == [0];
        (name.starts_with(&rule.text) && (is_plain || is_name || is_uniform))
            .then_some(&rule.scopes)
    }

    /// The most specific rule when case is ignored, and whether it is for a whole name.
    fn closest(&self, name: &str) -> Option<(&Rule, bool)> {
        let folded = name.to_ascii_lowercase();
        let by_prefix =
            || self.lengths.iter().find_map(|&length| self.prefixes.get(folded.get(..length)?));
        self.names.get(&folded).map(|rule| (rule, true)).or_else(|| Some((by_prefix()?, false)))
    }
}

fn has_empty_segment(uri: &str) -> bool {
    uri.split_once(':')
        .map_or(uri, |(_, rest)| rest.strip_prefix("//").unwrap_or(rest))
        .contains("//")
}

/// Whether resolving a decoded URI, or decoding it again, could change it. The query counts too,
/// because some servers take all that follows the scheme for a path.
fn may_climb(uri: &str) -> bool {
    uri.contains('\\')
        || uri.split(['/', '?', '#']).any(|segment| matches!(segment, "." | ".."))
        || percent_decode_str(uri).ne(uri.bytes())
}
