//! What the fuzz targets share.

pub mod json;

use std::{fs, path::Path, sync::LazyLock};

use scopegate_protocol::{
    Digest, Timestamp,
    key::{PrivateKey, VerifyingKey},
    pem,
};

/// Keys are fixed, so that a saved input means the same in every run.
pub static ED25519: LazyLock<PrivateKey> =
    LazyLock::new(|| key(b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"));
pub static ED25519_PUBLIC: LazyLock<VerifyingKey> =
    LazyLock::new(|| VerifyingKey::of(&*ED25519).unwrap());
pub static P256: LazyLock<PrivateKey> = LazyLock::new(|| {
    key(b"\x30\x41\x02\x01\x00\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
          \x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x04\x27\x30\x25\x02\x01\x01\x04\x20")
});

fn key(pkcs8_prefix: &[u8]) -> PrivateKey {
    PrivateKey::from_pem(&pem::encode("PRIVATE KEY", &[pkcs8_prefix, &[7; 32]].concat())).unwrap()
}

pub fn now() -> Timestamp {
    Timestamp::from_seconds(1_800_000_000)
}

/// Adds `seeds` to a target's corpus, which libFuzzer reads only after `init`.
pub fn plant(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for seed in seeds {
        fs::write(corpus.join(format!("seed-{:.16}", Digest::of(seed.as_ref()))), seed).unwrap();
    }
}
