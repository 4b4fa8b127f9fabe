//! A database connection, and the values that cross it. Only this file knows the driver.

use std::{borrow::Cow, path::Path, time::Duration};

use rusqlite::{
    Connection, ErrorCode, OpenFlags, ToSql, params_from_iter,
    types::{Assign, ValueRef},
};
use scopegate_client::files::AtPath;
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

use crate::error::{Error, Result};

/// A connection. Values reach a query only as the parameters `?1`, `?2` and so on.
pub(crate) struct Sql(Connection);

impl Sql {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags).at(path)?;
        connection.busy_timeout(Duration::from_secs(5))?;
        connection.set_prepared_statement_cache_capacity(256);
        // What is erased must not linger in free pages.
        connection.execute_batch("PRAGMA secure_delete = ON")?;
        Ok(Self(connection))
    }

    pub(super) fn open_reader(path: &Path) -> Result<Self> {
        let sql = Self::open(path)?;
        sql.script("PRAGMA query_only = ON")?;
        Ok(sql)
    }

    pub(super) fn script(&self, statements: &str) -> Result<()> {
        Ok(self.0.execute_batch(statements)?)
    }

    pub(super) fn in_transaction(&self) -> bool {
        !self.0.is_autocommit()
    }

    /// Runs a statement, and returns how many rows it changed.
    pub(crate) fn execute(&self, statement: &str, params: &[&dyn ToValue]) -> Result<usize> {
        Ok(self.0.prepare_cached(statement)?.execute(bind(params))?)
    }

    /// Reads every row of a query.
    pub(crate) fn all<T>(
        &self,
        query: &str,
        params: &[&dyn ToValue],
        mut read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut statement = self.0.prepare_cached(query)?;
        let mut rows = statement.query(bind(params))?;
        let mut items = Vec::new();
        while let Some(row) = rows.next()? {
            items.push(read(&Row(row))?);
        }
        Ok(items)
    }

    /// Reads the row of a query that has at most one.
    pub(crate) fn optional<T>(
        &self,
        query: &str,
        params: &[&dyn ToValue],
        read: impl FnMut(&Row<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.all(query, params, read)?.pop())
    }

    /// Reads the single value of a query that always has one.
    pub(crate) fn value<T: FromValue>(&self, query: &str, params: &[&dyn ToValue]) -> Result<T> {
        self.optional(query, params, |row| row.at(0))?
            .ok_or_else(|| Error::store("a row is missing"))
    }
}

fn bind<'a>(params: &'a [&dyn ToValue]) -> impl rusqlite::Params + 'a {
    params_from_iter(params.iter().map(|param| param.to_value()))
}

impl ToSql for Value<'_> {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        }
        .to_sql(slot)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => Self::Store(format!(
                "{error}; the disk may be full, so free some space and try again"
            )),
            _ => Self::store(error),
        }
    }
}

/// One row of a result.
pub(crate) struct Row<'a>(&'a rusqlite::Row<'a>);

impl Row<'_> {
    pub(crate) fn get<T: FromValue>(&self, column: &str) -> Result<T> {
        self.at(self.0.as_ref().column_index(column)?)
    }

    pub(crate) fn at<T: FromValue>(&self, index: usize) -> Result<T> {
        let value = match self.0.get_ref(index)? {
            ValueRef::Null => Some(Value::Null),
            ValueRef::Integer(number) => Some(Value::Integer(number)),
            ValueRef::Text(text) => str::from_utf8(text).ok().map(|text| Value::Text(text.into())),
            ValueRef::Blob(bytes) => Some(Value::Bytes(bytes)),
            ValueRef::Real(_) => None,
        };
        value.and_then(T::from_value).ok_or_else(|| {
            let column = self.0.as_ref().column_name(index).unwrap_or_default();
            Error::Store(format!("column {column} holds an unexpected value"))
        })
    }
}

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

column!(AgentId, Digest, ScopeSet, Serial, Uuid, Version as Text: |it| it.to_string().into(), |text| text.parse().ok());
column!(
    Archetype, Check, Domain, Email, FindingState, Name, Principal, Profile, Reason, RevocationReason, Role, Standing,
    Status, String, Zone
    as Text: |it| it.as_str().into(), |text| text.parse().ok()
);
// A number too large to store is larger than any that is stored, so comparisons still hold.
column!(u64, usize as Integer: |it| (*it).try_into().unwrap_or(i64::MAX), |number| number.try_into().ok());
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
