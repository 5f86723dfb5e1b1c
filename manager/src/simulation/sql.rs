//! A real SQLite database beside the model, whose table `tasks` refuses some rows. It takes every commit and answers
//! every lookup, so the scheduler runs on the real SQL and on rows that are set aside.

use baton_shared::{
    TaskId,
    config::{DatabaseSettings, Secret},
};
use sqlx::{AssertSqlSafe, Connection, SqliteConnection, sqlite::SqliteConnectOptions};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::store::{Commit, Database, Lookup, Session, Storage, StoredRow};

/// The model decides who has the lease, so every write here is made under this one.
const EPOCH: i64 = 1;

pub struct Sql {
    /// Baton's connection, and that of the application which gets in its way.
    connections: Option<(Session, SqliteConnection)>,
    runtime: Runtime,
    _directory: TempDir,
}

impl Sql {
    pub fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let directory = tempfile::tempdir().unwrap();
        let (path, mut settings) = (directory.path().join("baton.db"), DatabaseSettings::default());
        settings.url = Secret::new(format!("sqlite://{}", path.display()));
        let connections = runtime.block_on(async {
            let database = Database::new(&settings).unwrap();
            database.migrate("manager", "dev").await.unwrap();
            let mut session = database.own_session().await.unwrap();
            assert_eq!(session.take_lease(0, "simulated", Default::default()).await.unwrap(), Some(EPOCH));
            (session, SqliteConnection::connect_with(&SqliteConnectOptions::new().filename(path)).await.unwrap())
        });
        let mut sql = Self { connections: Some(connections), runtime, _directory: directory };
        sql.meddle("PRAGMA synchronous = OFF; CREATE TABLE refused (pattern text, is_silent integer)");
        for (change, row) in [("INSERT", "NEW"), ("UPDATE", "OLD"), ("DELETE", "OLD")] {
            for (is_silent, refusal) in [(0, "ABORT, 'refused'"), (1, "IGNORE")] {
                sql.meddle(&format!(
                    "CREATE TRIGGER refuse_{change}_{is_silent} BEFORE {change} ON tasks
                     WHEN EXISTS (SELECT 1 FROM refused WHERE {row}.id LIKE pattern AND is_silent = {is_silent})
                     BEGIN SELECT RAISE({refusal}); END"
                ));
            }
        }
        sql
    }

    pub fn run<T>(&mut self, work: impl AsyncFnOnce(&mut Session) -> crate::store::Result<T>) -> T {
        self.runtime.block_on(work(&mut self.connections.as_mut().unwrap().0)).unwrap()
    }

    fn meddle(&mut self, script: &str) {
        let connection = &mut self.connections.as_mut().unwrap().1;
        self.runtime.block_on(sqlx::raw_sql(AssertSqlSafe(script)).execute(connection)).unwrap();
    }

    pub fn commit(&mut self, commit: &Commit) {
        self.run(async |session| session.write(EPOCH, commit).await);
    }

    pub fn row(&mut self, id: &TaskId) -> Option<StoredRow> {
        self.run(async |session| session.tasks(Lookup::Whole(std::slice::from_ref(id))).await).pop()
    }

    /// From now on, rows whose ids end in this digit cannot be written. With none, all can.
    pub fn refuse(&mut self, digit: Option<char>, is_silent: bool) {
        self.meddle("DELETE FROM refused");
        digit
            .into_iter()
            .for_each(|digit| self.meddle(&format!("INSERT INTO refused VALUES ('%{digit}', {is_silent})")));
    }

    /// Gives whether any row is still set aside.
    pub fn write_back(&mut self) -> bool {
        // The pauses between tries are on the real clock.
        self.meddle("UPDATE baton_set_aside SET retry_at = 0");
        self.run(async |session| session.write_back(EPOCH).await.map(|()| session.has_set_aside()))
    }
}

impl Drop for Sql {
    fn drop(&mut self) {
        // A pooled connection needs a runtime to be dropped in.
        self.runtime.block_on(async { drop(self.connections.take()) });
    }
}
