//! Authority-Scope tokens and sets of them.
//!
//! Matching is literal, as CERT 5.2's set membership asks: `booking:*` is a token like any other,
//! and does not cover `booking:create`.

use std::{borrow::Borrow, collections::HashSet, fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::InvalidValue;

checked_text!(
    /// One permission: two or more segments joined by colons, such as `payments:confirm`.
    Scope,
    "scope",
    |text| {
        if text.len() > 128 {
            return Err("use at most 128 characters");
        }
        let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        let valid = |part: &str| part == "*" || (!part.is_empty() && part.bytes().all(allowed));
        if !text.contains(':') || !text.split(':').all(valid) {
            return Err("write it like payments:confirm, using a-z, 0-9, - and _ between colons");
        }
        Ok(())
    }
);

impl Scope {
    /// Splits a comma-separated list as `Authority-Scope` carries it. Empty elements are skipped
    /// (RFC 9110 section 5.6.1), and the tokens are not checked.
    pub fn split_list(list: &[u8]) -> impl Iterator<Item = &[u8]> {
        list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
    }
}

/// A bounded set of scopes with constant-time membership.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Vec<Scope>", into = "Vec<Scope>")]
pub struct ScopeSet {
    sorted: Vec<Scope>,
    index: HashSet<Box<[u8]>, foldhash::fast::RandomState>,
}

impl ScopeSet {
    /// The most scopes in a set.
    pub const MAX_SCOPES: usize = 1024;
    /// The longest commitment, which leaves a certificate chain inside one TLS handshake message.
    pub const MAX_BYTES: usize = 32 * 1024;

    /// Reads a certificate's commitment, which must be sorted and free of repeats and spaces.
    pub(crate) fn from_commitment(text: &str) -> Result<Self, InvalidValue> {
        let set: Self = text.parse()?;
        if set.join(",") != text {
            let rule = "scopes must be sorted, unique and joined by bare commas";
            return Err(InvalidValue::new("scope commitment", text, rule));
        }
        Ok(set)
    }

    /// Whether `token` is exactly one of the scopes.
    pub fn contains(&self, token: &[u8]) -> bool {
        self.index.contains(token)
    }

    /// The scopes that `allowed` lacks.
    pub fn beyond(&self, allowed: &Self) -> Self {
        let extra = self.iter().filter(|scope| !allowed.contains(scope.as_str().as_bytes()));
        Self::from_sorted(extra.cloned().collect())
    }

    /// The scopes that `allowed` also has.
    pub fn within(&self, allowed: &Self) -> Self {
        self.beyond(&self.beyond(allowed))
    }

    /// The scopes in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Scope> {
        self.sorted.iter()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.sorted.is_empty()
    }

    /// The scopes in order, with `separator` between them.
    pub fn join(&self, separator: &str) -> String {
        self.sorted.join(separator)
    }

    fn from_sorted(sorted: Vec<Scope>) -> Self {
        let index = sorted.iter().map(|scope| scope.as_str().as_bytes().into()).collect();
        Self { sorted, index }
    }
}

impl Borrow<str> for Scope {
    fn borrow(&self) -> &str {
        self.as_str()
    }
}

impl TryFrom<Vec<Scope>> for ScopeSet {
    type Error = InvalidValue;

    fn try_from(mut scopes: Vec<Scope>) -> Result<Self, InvalidValue> {
        scopes.sort_unstable();
        scopes.dedup();
        let bytes: usize = scopes.iter().map(|scope| scope.as_str().len() + 1).sum();
        if scopes.len() > Self::MAX_SCOPES || bytes > Self::MAX_BYTES {
            let (count, size) = (Self::MAX_SCOPES, Self::MAX_BYTES);
            let rule = format!("use at most {count} scopes and {size} bytes in all");
            return Err(InvalidValue::new("scope list", &scopes.join(","), rule));
        }
        Ok(Self::from_sorted(scopes))
    }
}

impl From<ScopeSet> for Vec<Scope> {
    fn from(set: ScopeSet) -> Self {
        set.sorted
    }
}

impl FromStr for ScopeSet {
    type Err = InvalidValue;

    fn from_str(list: &str) -> Result<Self, InvalidValue> {
        Scope::split_list(list.as_bytes())
            .map(|token| String::from_utf8_lossy(token).parse())
            .collect::<Result<Vec<Scope>, _>>()?
            .try_into()
    }
}

/// The form of an `Authority-Scope` header.
impl fmt::Display for ScopeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_token_grammar_is_enforced() {
        for good in ["a:b", "mcp:tools:execute", "booking:*", "*:query", "a-1:b_2"] {
            assert!(good.parse::<Scope>().is_ok(), "{good}");
        }
        for bad in ["", "a", "a:", ":b", "a::b", "A:b", "a:b c:d", "a:b*", "é:b", "a:b,c:d"] {
            assert!(bad.parse::<Scope>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_wildcard_matches_only_itself() {
        let set: ScopeSet = "booking:*".parse().unwrap();
        assert!(set.contains(b"booking:*"));
        assert!(!set.contains(b"booking:create"));
    }

    #[test]
    fn a_commitment_has_one_spelling() {
        assert!(ScopeSet::from_commitment("").unwrap().is_empty());
        assert!(ScopeSet::from_commitment("a:b,c:d").is_ok());
        for bad in ["c:d,a:b", "a:b,a:b", "a:b, c:d", "a:b,", ","] {
            assert!(ScopeSet::from_commitment(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_set_is_bounded_in_count_and_size() {
        let list = |count: usize, width: usize| {
            let scopes: Vec<_> = (0..count).map(|n| format!("s:{n:0width$}")).collect();
            scopes.join(",").parse::<ScopeSet>()
        };
        assert!(list(1024, 4).is_ok());
        assert!(list(1025, 4).is_err());
        assert!(list(400, 100).is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_set_holds_exactly_what_was_listed(
            scopes in prop::collection::vec("[a-c]{1,2}:[a-c*]", 0..12),
            separator in "[ \t]?,[ \t]?",
            probe in "[a-c]{1,2}:[a-c*]",
        ) {
            let set: ScopeSet = scopes.join(&separator).parse().unwrap();
            prop_assert_eq!(set.contains(probe.as_bytes()), scopes.contains(&probe));
            prop_assert_eq!(ScopeSet::from_commitment(&set.join(",")), Ok(set));
        }
    }
}
