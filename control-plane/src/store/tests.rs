use futures_util::future::join_all;

use super::*;

impl CommitHook for () {
    fn before_commit(&mut self, _: &Sql) -> Result<()> {
        Ok(())
    }

    fn after_commit(&mut self) {}
}

impl Sql {
    pub(crate) fn in_memory() -> Self {
        let path = Path::new(":memory:");
        let sql = Self::open(path).unwrap();
        schema::migrate(&sql, path).unwrap();
        sql
    }
}

fn add_gateway(sql: &Sql, name: &str) -> Result<()> {
    sql.execute("INSERT INTO gateways (name, hosts) VALUES (?1, '[]')", &[&name]).map(drop)
}

async fn names(store: &Store) -> Vec<String> {
    store
        .read(|sql| sql.all("SELECT name FROM gateways ORDER BY id", &[], |row| row.at(0)))
        .await
        .unwrap()
}

#[tokio::test]
async fn a_failed_change_leaves_nothing_and_spares_its_group() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let store = Store::create(&path, ()).unwrap();
    let results = join_all(["a", "b", "c"].map(|name| {
        store.write(move |sql| {
            add_gateway(sql, name)?;
            if name == "b" { Err(Error::Invalid("no".into())) } else { Ok(()) }
        })
    }))
    .await;
    assert!(matches!(results[..], [Ok(()), Err(Error::Invalid(_)), Ok(())]));

    drop(store);
    assert_eq!(names(&Store::open(&path, ()).unwrap()).await, ["a", "c"]);
}

#[tokio::test]
async fn nothing_is_acknowledged_when_the_commit_fails() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::create(&dir.path().join("db"), ()).unwrap();
    let failed = store.write(|sql| {
        add_gateway(sql, "lost")?;
        // This breaks a foreign key, which is noticed only at the commit.
        sql.script("PRAGMA defer_foreign_keys = ON")?;
        sql.execute(
            "INSERT INTO tokens (secret_hash, created_by, expires_at) VALUES ('', '', 0)",
            &[],
        )
    });
    assert!(matches!(failed.await, Err(Error::Store(_))));

    store.write(|sql| add_gateway(sql, "kept")).await.unwrap();
    assert_eq!(names(&store).await, ["kept"]);
}

#[tokio::test]
async fn a_reader_cannot_write() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::create(&dir.path().join("db"), ()).unwrap();
    assert!(store.read(|sql| add_gateway(sql, "a")).await.is_err());
}

#[test]
fn a_missing_or_newer_database_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    assert!(Store::open(&path, ()).is_err());
    assert!(!path.exists());

    drop(Store::create(&path, ()).unwrap());
    Sql::open(&path).unwrap().script("PRAGMA user_version = 1000").unwrap();
    let before = std::fs::read(&path).unwrap();
    let error = Store::open(&path, ()).err().unwrap().to_string();
    assert!(error.contains("format 1000") && error.contains("newer scopegate"), "{error}");
    assert_eq!(std::fs::read(&path).unwrap(), before);
}
