//! Lists of scopes, against a plain model. A line feed parts two lists.

#![no_main]

use std::collections::BTreeSet;

use libfuzzer_sys::fuzz_target;
use scopegate_protocol::{Scope, ScopeSet};

const SEEDS: [&str; 2] =
    ["payments:confirm, a-1:b_2,,\tbooking:*\nbooking:create,a-1:b_2", "*:a:b\n"];

fuzz_target!(init: scopegate_fuzz::plant("scope", SEEDS), |data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    let (left, right) = text.split_once('\n').unwrap_or((&text, ""));
    if let (Some((left, left_model)), Some((right, right_model))) = (read(left), read(right)) {
        assert!(names(&left.beyond(&right)).eq(&left_model - &right_model));
        assert!(names(&left.within(&right)).eq(&left_model & &right_model));
        for token in right_model {
            assert_eq!(left.contains(token.as_bytes()), left_model.contains(token));
        }
    }
});

fn read(list: &str) -> Option<(ScopeSet, BTreeSet<&str>)> {
    let model: BTreeSet<_> =
        list.split(',').map(str::trim_ascii).filter(|token| !token.is_empty()).collect();
    let is_valid = model.iter().all(|token| is_scope(token))
        && model.len() <= ScopeSet::MAX_SCOPES
        && model.iter().map(|token| token.len() + 1).sum::<usize>() <= ScopeSet::MAX_BYTES;
    let set = list.parse::<ScopeSet>().ok();
    assert_eq!(set.is_some(), is_valid);

    let set = set?;
    assert!(names(&set).eq(model.iter().copied()));
    assert_eq!(set.to_string().parse().as_ref(), Ok(&set));
    assert_eq!(serde_json::from_value::<ScopeSet>(serde_json::json!(set)).unwrap(), set);
    Some((set, model))
}

fn is_scope(token: &str) -> bool {
    let is_letter = |c| "abcdefghijklmnopqrstuvwxyz0123456789-_".contains(c);
    let is_word = |part: &str| !part.is_empty() && part.chars().all(is_letter);
    token.len() <= 128
        && token.split(':').count() >= 2
        && token.split(':').all(|part| part == "*" || is_word(part))
}

fn names(set: &ScopeSet) -> impl Iterator<Item = &str> {
    set.iter().map(Scope::as_str)
}
