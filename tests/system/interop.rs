//! Tests against other people's programs and data. A missing one is a failure.

mod clients;
mod files;
mod log;
mod streams;
mod vectors;
mod wire;

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::Value;

/// A file among the test vectors, which lie beside the repository unless `SCOPEGATE_VECTORS` says.
fn vector(path: &str) -> PathBuf {
    let default = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/interop");
    let path = std::env::var_os("SCOPEGATE_VECTORS").map_or(default, PathBuf::from).join(path);
    assert!(path.exists(), "the test vector {} is missing", path.display());
    path
}

fn vector_json(path: &str) -> Value {
    serde_json::from_slice(&fs::read(vector(path)).unwrap()).unwrap()
}

/// One of the Python programs beside these tests.
fn script(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/interop").join(name)
}
