//! Which database a control plane's directory uses, and moving all its rows to another.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use scopegate_os::{
    files,
    files::{Access, AtPath},
};
use scopegate_protocol::Timestamp;

use super::{
    Sql, ToValue, marks,
    postgres::{Postgres, Server, with_absolute_paths},
    schema,
    sqlite::Sqlite,
};
use crate::error::{Error, Result};

const FILE: &str = "registry.db";
/// The database's URL may hold a password, so it is not in the configuration.
const URL: &str = "database.url";

#[derive(Clone)]
pub(crate) enum Location {
    File(PathBuf),
    Postgres(Arc<Server>),
}

impl Location {
    pub(crate) fn of(dir: &Path) -> Result<Self> {
        match files::read_text(&dir.join(URL), files::MAX_BYTES) {
            Ok(url) => Ok(Self::Postgres(Server::parse(&url).at(&dir.join(URL))?.into())),
            Err(error) if error.is_not_found() => Ok(Self::File(dir.join(FILE))),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether other processes write to it, and it can fail over while this one runs.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    pub(super) fn connect(&self, writes: bool) -> Result<Sql> {
        Ok(Sql(match self {
            Self::File(path) if writes => Box::new(Sqlite::open(path)?.for_writing()?),
            Self::File(path) => Box::new(Sqlite::open(path)?.for_reading()?),
            Self::Postgres(server) => Box::new(Postgres::new(server.clone())?),
        }))
    }

    /// Makes a new, empty database. Opening never does, so a lost one cannot pass for a fresh one.
    pub(super) fn create(&self) -> Result<Sql> {
        if let Self::File(path) = self {
            files::create(path, [], Access::Private)?;
        }
        let sql = self.connect(true)?;
        let version = sql.0.version()?;
        if version > 0 {
            sql.0.begin(false)?;
            // A move that failed leaves only empty tables.
            if marks::deployment(&sql)?.is_some() {
                return Err(Error::Invalid(
                    "that database already holds a deployment, and nothing is ever overwritten; \
                     use an empty one"
                        .into(),
                ));
            }
            sql.0.roll_back()?;
        }
        schema::migrate(&sql, version).map(|()| sql)
    }

    /// Brings its schema up to date. A newer one is refused untouched.
    pub(super) fn open(&self) -> Result<Sql> {
        let open = || {
            let sql = self.connect(true)?;
            match sql.0.version()? {
                0 => Err(Error::Invalid(
                    "the database holds no deployment; check that it is the right one".into(),
                )),
                version => schema::migrate(&sql, version).map(|()| sql),
            }
        };
        open().map_err(|error| match (self, error) {
            (Self::File(path), error @ (Error::Invalid(_) | Error::Store(_))) => {
                files::FileError::new(path, error).into()
            }
            (_, error) => error,
        })
    }

    /// Copies one state of this database, which may be in use, to a new one.
    fn copy_to(&self, target: &Self) -> Result<()> {
        let from = self.connect(false)?;
        if from.0.version()? != schema::VERSION {
            return Err(Error::Invalid(
                "the database is of another release; use the scopegate that serves it".into(),
            ));
        }
        let to = target.create()?;
        from.0.begin(false)?;
        to.0.begin(true)?;
        for table in schema::tables() {
            let (mut insert, mut has_ids) = (None, false);
            from.0.scan(table, &mut |row| {
                let columns = 0..row.0.count();
                let insert = insert.get_or_insert_with(|| {
                    format!(
                        "INSERT INTO {table} VALUES ({})",
                        columns
                            .clone()
                            .map(|index| format!("?{}", index + 1))
                            .collect::<Vec<_>>()
                            .join(", ")
                    )
                });
                let values = columns
                    .map(|index| row.0.value(index))
                    .collect::<Option<Vec<_>>>()
                    .ok_or_else(|| Error::Store(format!("{table} holds an unexpected value")))?;
                has_ids = row.0.name(0) == "id";
                to.execute(insert, &Vec::from_iter(values.iter().map(|it| it as &dyn ToValue)))
                    .map(drop)
            })?;
            if has_ids {
                to.0.continue_ids(table)?;
            }
        }
        to.0.commit()
    }
}

/// The database of a control plane's directory. Each call blocks, so none may be made from async
/// code.
#[derive(Clone, Copy, Debug)]
pub struct Database<'a>(pub &'a Path);

impl Database<'_> {
    /// The embedded database's name in the directory.
    pub const FILE: &'static str = FILE;

    /// Whether `name`, in the directory, is part of the database or says where it is.
    pub fn owns(name: &str) -> bool {
        name == URL || name.starts_with(FILE)
    }

    /// Has a deployment that is about to be created use PostgreSQL.
    pub fn choose(self, url: &str) -> Result<()> {
        Server::parse(url)?;
        files::create_private_dir(self.0)?;
        Ok(files::create(&self.0.join(URL), with_absolute_paths(url)? + "\n", Access::Private)?)
    }

    /// Writes one state of it as the SQLite file `path`, while it may be in use.
    pub fn copy_to(self, path: &Path) -> Result<()> {
        Location::of(self.0)?.copy_to(&Location::File(path.to_owned()))
    }

    /// Has each control plane that starts on it ask the gateways what it lacks, before any change.
    #[doc(hidden)]
    pub fn mark_restored(self) -> Result<()> {
        let sql = Location::of(self.0)?.open()?;
        sql.0.begin(true)?;
        marks::set_restored(&sql, Timestamp::now())?;
        sql.0.commit()
    }

    /// Moves a stopped control plane from SQLite to the empty database at `url`.
    pub fn move_to(self, url: &str) -> Result<()> {
        let _lock = files::lock(self.0)?;
        let target = Location::Postgres(Server::parse(url)?.into());
        let source @ Location::File(path) = &Location::of(self.0)? else {
            return Err(Error::Invalid(
                "it is already on PostgreSQL; to move it, back it up and restore it \
                 with --database"
                    .into(),
            ));
        };
        drop(source.open()?);
        source.copy_to(&target)?;
        self.choose(url)?;
        Sqlite::open(path)?.checkpoint()?;
        Ok(fs::rename(path, path.with_added_extension("moved")).at(path)?)
    }
}
