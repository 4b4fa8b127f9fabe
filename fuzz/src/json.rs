//! Mutations that leave JSON well-formed. Changing bytes seldom gives a member another type.

use fastrand::Rng;
use serde_json::{Deserializer, Value, json};

/// A libFuzzer mutator for inputs that are `prefix` bytes and then JSON values.
pub fn mutate(data: &mut [u8], size: usize, max_size: usize, seed: u32, prefix: usize) -> usize {
    let mut rng = Rng::with_seed(seed.into());
    let mutated = data[..size].get(prefix..).filter(|_| rng.bool());
    match mutated.and_then(|text| reshape(text, &mut rng)) {
        Some(text) if prefix + text.len() <= max_size => {
            data[prefix..][..text.len()].copy_from_slice(text.as_bytes());
            prefix + text.len()
        }
        _ => libfuzzer_sys::fuzzer_mutate(data, size, max_size),
    }
}

fn reshape(text: &[u8], rng: &mut Rng) -> Option<String> {
    let mut all: Value =
        Deserializer::from_slice(text).into_iter::<Value>().collect::<Result<_, _>>().ok()?;
    let (name, donor) = pick(&mut all, rng);
    let donor = donor.clone();
    match (rng.u8(..5), pick(&mut all, rng).1) {
        (0, Value::Object(members)) => _ = members.insert(name, donor),
        (0, Value::Array(items)) => items.push(donor),
        (1, Value::Object(members)) => members.retain(|_, _| rng.u8(..4) > 0),
        (1, Value::Array(items)) => items.retain(|_| rng.u8(..4) > 0),
        (2, node) => *node = donor,
        (3, node) => (0..1 << rng.u8(..7)).for_each(|_| *node = vec![node.take()].into()),
        (_, node) => *node = oddity(rng, &donor),
    }
    Some(all.as_array()?.iter().map(|value| format!("{value}\n")).collect())
}

/// A random node, and the name of the nearest member that holds it.
fn pick<'a>(mut node: &'a mut Value, rng: &mut Rng) -> (String, &'a mut Value) {
    let mut name = String::new();
    while rng.u8(..6) > 0 {
        let length = node.as_array().map(Vec::len).or(node.as_object().map(|it| it.len()));
        let Some(length @ 1..) = length else { break };
        let place = rng.usize(..length);
        node = match node {
            Value::Object(members) => {
                let (found, value) = members.iter_mut().nth(place).unwrap();
                name.clone_from(found);
                value
            }
            items => &mut items[place],
        };
    }
    (name, node)
}

fn oddity(rng: &mut Rng, donor: &Value) -> Value {
    let text = donor.to_string();
    // serde_json reads the last as the JSON inside its string.
    let all = json!([null, true, 0, -1, u64::MAX, 1e300, "", [], {}, text, { "$serde_json::private::RawValue": text }]);
    rng.choice(all.as_array().unwrap()).unwrap().clone()
}
