//! The values that cross a database connection.

use std::borrow::Cow;

use scopegate_protocol::{
    AgentId, Archetype, Digest, Email, Name, Principal, ScopeSet, Status, Tier, Timestamp, Zone,
    ans::{
        Domain, Uuid, Version,
        event::Standing,
        integrity::{Check, FindingState},
    },
    api::{Profile, Reason, RevocationReason, Role},
    cert::Serial,
};
use serde::{Serialize, de::DeserializeOwned};

/// The types that every database we support has.
pub(crate) enum Value<'a> {
    Null,
    Integer(i64),
    Text(Cow<'a, str>),
    Bytes(&'a [u8]),
}

pub(crate) trait ToValue {
    fn to_value(&self) -> Value<'_>;
}

pub(crate) trait FromValue: Sized {
    fn from_value(value: Value<'_>) -> Option<Self>;
}

/// Stores `$type` as the `$variant` that `$to` makes, and reads it back with `$from`.
macro_rules! column {
    ($($type:ty),+ as $variant:ident: |$this:ident| $to:expr, |$stored:ident| $from:expr) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Value<'_> {
                let $this = self;
                Value::$variant($to)
            }
        }

        impl FromValue for $type {
            fn from_value(value: Value<'_>) -> Option<Self> {
                match value {
                    Value::$variant($stored) => $from,
                    _ => None,
                }
            }
        }
    )+};
}

column!(
    AgentId, Digest, ScopeSet, Serial, Uuid, Version
    as Text: |it| it.to_string().into(), |text| text.parse().ok()
);
column!(
    Archetype, Check, Domain, Email, FindingState, Name, Principal, Profile, Reason,
    RevocationReason, Role, Standing, Status, String, Zone
    as Text: |it| it.as_str().into(), |text| text.parse().ok()
);
// A number too large to store is larger than any that is stored, so comparisons still hold.
column!(
    u64, usize
    as Integer: |it| (*it).try_into().unwrap_or(i64::MAX), |number| number.try_into().ok()
);
column!(u32 as Integer: |it| (*it).into(), |number| number.try_into().ok());
column!(bool as Integer: |it| (*it).into(), |number| Some(number != 0));
column!(Tier as Integer: |it| (*it).into(), |number| number.try_into().ok());
column!(
    Timestamp as Integer: |it| it.millis().cast_signed(),
    |millis| millis.try_into().ok().map(Self::from_millis)
);
column!(Vec<u8> as Bytes: |it| it, |bytes| Some(bytes.to_vec()));

impl ToValue for str {
    fn to_value(&self) -> Value<'_> {
        Value::Text(self.into())
    }
}

impl ToValue for [u8] {
    fn to_value(&self) -> Value<'_> {
        Value::Bytes(self)
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Value<'_> {
        T::to_value(self)
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: Value<'_>) -> Option<Self> {
        match value {
            Value::Null => Some(None),
            value => T::from_value(value).map(Some),
        }
    }
}

/// A value stored as JSON text.
pub(crate) struct Json<T>(pub(crate) T);

impl<T: Serialize> ToValue for Json<T> {
    fn to_value(&self) -> Value<'_> {
        Value::Text(
            serde_json::to_string(&self.0).expect("stored types have only string keys").into(),
        )
    }
}

impl<T: DeserializeOwned> FromValue for Json<T> {
    fn from_value(value: Value<'_>) -> Option<Self> {
        match value {
            Value::Text(json) => serde_json::from_str(&json).ok().map(Self),
            _ => None,
        }
    }
}

impl ToValue for Value<'_> {
    fn to_value(&self) -> Value<'_> {
        match self {
            Self::Null => Value::Null,
            Self::Integer(number) => Value::Integer(*number),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Bytes(bytes) => Value::Bytes(bytes),
        }
    }
}
