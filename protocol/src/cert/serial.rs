//! Certificate serial numbers.

use std::{fmt, str::FromStr};

use crate::{InvalidValue, key};

/// A serial number of up to 20 bytes (RFC 5280 section 4.1.2.2).
///
/// It is written as lowercase hex. Capitals and colons, as OpenSSL prints them, are also read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serial([u8; 20]);

impl Serial {
    /// A positive 16-byte serial with 126 random bits.
    pub fn random() -> Self {
        let mut bytes = key::random::<20>();
        bytes[..4].fill(0);
        bytes[4] = bytes[4] & 0x3f | 0x40;
        Self(bytes)
    }

    /// Reads a big-endian number.
    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let bytes = significant(bytes);
        let mut serial = [0; 20];
        serial[20usize.checked_sub(bytes.len())?..].copy_from_slice(bytes);
        Some(Self(serial))
    }

    /// The big-endian number, without leading zeros.
    pub fn as_bytes(&self) -> &[u8] {
        significant(&self.0)
    }
}

fn significant(mut bytes: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = bytes
        && !rest.is_empty()
    {
        bytes = rest;
    }
    bytes
}

impl FromStr for Serial {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        hex::decode(text.replace(':', ""))
            .ok()
            .filter(|bytes| !bytes.is_empty())
            .and_then(|bytes| Self::from_bytes(&bytes))
            .ok_or_else(|| {
                InvalidValue::new("serial number", text, "use 1 to 20 pairs of hex digits")
            })
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.as_bytes()))
    }
}

impl fmt::Debug for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(Serial);
