//! Amounts of data in configuration.

use std::{fmt, str::FromStr};

use crate::InvalidValue;

const UNITS: [(&str, u64); 8] = [
    ("TiB", 1 << 40),
    ("GiB", 1 << 30),
    ("MiB", 1 << 20),
    ("KiB", 1 << 10),
    ("GB", 1_000_000_000),
    ("MB", 1_000_000),
    ("kB", 1_000),
    ("B", 1),
];

/// A number of bytes, written like `64KiB` or `10MB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit = UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()));
        (unit.zip(number.parse::<u64>().ok()))
            .and_then(|((_, bytes), number)| number.checked_mul(*bytes).map(Self))
            .ok_or_else(|| {
                InvalidValue::new(
                    "size",
                    text,
                    "give a whole number and a unit, such as 512B, 64KiB or 10MiB",
                )
            })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, bytes) = UNITS
            .iter()
            .find(|(_, bytes)| self.0 >= *bytes && self.0.is_multiple_of(*bytes))
            .unwrap_or(&("B", 1));
        write!(f, "{}{name}", self.0 / bytes)
    }
}

serde_as_text!(Size);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_needs_a_whole_number_and_a_unit() {
        assert_eq!(
            ["64KiB", "10 mb", "0B"].map(|text| text.parse().ok()),
            [65_536, 10_000_000, 0].map(|bytes| Some(Size(bytes)))
        );
        for bad in ["", "64", "1.5MiB", "-1B", "1M", "99999999999TiB"] {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
        assert_eq!(Size(3 << 20).to_string(), "3MiB");
    }
}
