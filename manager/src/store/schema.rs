//! Makes sure that the database is this manager's, and brings it up to date.

use super::{Database, Result, Session, StoreError, transaction::Purpose};

/// Any number will do; these are the letters of "baton".
const MIGRATION_LOCK: i64 = 0x62_61_74_6f_6e;

impl Database {
    /// All in one transaction, so a refusal or a crash changes nothing.
    pub async fn migrate(&self, name: &str, env: &str) -> Result<()> {
        let opened = self.own_session().await;
        let mut session = opened.map_err(|error| self.refuse_if_file(error))?;
        let lock = format!("SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock({MIGRATION_LOCK})");
        // A look without the lock first: SQLite's waits for any other writer, and most starts have nothing to do.
        if !self.pending(&mut session, name, env).await.map_err(|error| self.refuse_if_file(error))?.is_empty() {
            session.begin(Purpose::Write).await?;
            session.script(session.pick(lock.as_str(), "")).await?;
            let versions = self.apply(&mut session, name, env).await.map_err(|error| match error {
                StoreError::Rejected(cause) => StoreError::Rejected(format!(
                    "a migration could not be made, perhaps because a long transaction is using `tasks`: {cause}"
                )),
                other => other,
            })?;
            session.end_transaction().await?;
            versions.iter().for_each(|version| tracing::info!(version, "migrated the database"));
        }
        if self.is_sqlite() {
            session.script("PRAGMA journal_mode = WAL").await?;
        }
        Ok(())
    }

    /// How many migrations it lacks, changing nothing.
    pub async fn check(&self, name: &str, env: &str) -> Result<usize> {
        // Opening a file would create it.
        if let Some(file) = self.file().filter(|file| !file.exists()) {
            return match file.parent().filter(|directory| !directory.as_os_str().is_empty() && !directory.is_dir()) {
                Some(_) => Err(StoreError::Refused(format!("{}: its directory does not exist", self.name))),
                None => Ok(baton_migrations::SQLITE.len()),
            };
        }
        Ok(self.pending(&mut self.own_session().await?, name, env).await?.len())
    }

    /// A server may yet come up, but a file that cannot be opened will stay that way.
    fn refuse_if_file(&self, error: StoreError) -> StoreError {
        match error {
            StoreError::Unavailable(cause) if self.is_sqlite() => {
                StoreError::Refused(format!("{}: {cause}", self.name))
            }
            other => other,
        }
    }

    async fn apply(&self, session: &mut Session, name: &str, env: &str) -> Result<Vec<usize>> {
        if let Some(schema) = &self.schema
            && session.query("SELECT 1 WHERE current_schema() IS NOT NULL", &[]).await?.is_empty()
        {
            session.script(format!("CREATE SCHEMA {schema}")).await?;
        }
        let pending = self.pending(session, name, env).await?;
        for &(version, migration) in &pending {
            session.script(migration).await?;
            if version == 1 {
                session.script("CREATE TABLE baton_migrations (version bigint PRIMARY KEY)").await?;
                session
                    .query("INSERT INTO baton_lease (name, env) VALUES ($1, $2)", &[name.into(), env.into()])
                    .await?;
            }
            session.query("INSERT INTO baton_migrations VALUES ($1)", &[version.into()]).await?;
        }
        Ok(pending.iter().map(|(version, _)| *version).collect())
    }

    async fn pending(&self, session: &mut Session, name: &str, env: &str) -> Result<Vec<(usize, &'static str)>> {
        let refuse = |why: String| Err(StoreError::Refused(format!("{}: {why}", self.name)));
        let migrations = session.pick(baton_migrations::POSTGRES, baton_migrations::SQLITE);
        let encoding =
            session.query(session.pick("SELECT current_setting('server_encoding')", "SELECT 'UTF8'"), &[]).await?;
        let encoding = encoding.first().map(|row| row.text(0)).unwrap_or_default();
        let tables = session.pick(
            "SELECT relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
             WHERE nspname = current_schema() AND relname IN ('tasks', 'baton_migrations')",
            "SELECT lower(name) FROM sqlite_master WHERE lower(name) IN ('tasks', 'baton_migrations')",
        );
        let tables: Vec<_> = session.query(tables, &[]).await?.iter().map(|row| row.text(0)).collect();
        let is_ours = tables.iter().any(|table| table == "baton_migrations");
        // The first release accepted SQL_ASCII, and what it stored there must still open.
        if encoding != "UTF8" && !(encoding == "SQL_ASCII" && is_ours) {
            return refuse(format!(
                "its encoding is {encoding}, which is not safe for every task; create a database with UTF8"
            ));
        }
        let (mut version, is_postgres) = (0, !self.is_sqlite());
        if is_postgres {
            self.check_use(session).await?;
        }
        if is_ours {
            version = session
                .query("SELECT max(version) FROM baton_migrations", &[])
                .await?
                .first()
                .map_or(0, |row| row.int(0)) as usize;
            if version > migrations.len() {
                let known = migrations.len();
                return refuse(format!(
                    "its schema is version {version}, newer than this manager's {known}; upgrade baton-manager"
                ));
            }
            let owner = session.query("SELECT name, env FROM baton_lease", &[]).await?;
            let (its_name, its_env) = owner.first().map(|row| (row.text(0), row.text(1))).unwrap_or_default();
            if (its_name.as_str(), its_env.as_str()) != (name, env) {
                return refuse(format!(
                    "it belongs to the manager `{its_name}` of env `{its_env}`, and this is `{name}` of env `{env}`; \
                     correct `main`, or give this manager its own database or schema"
                ));
            }
        } else if !tables.is_empty() {
            return refuse(
                "it has a `tasks` table that Baton did not create; give Baton its own database or `schema`".to_owned(),
            );
        } else if is_postgres {
            self.refuse_second_home(session, name, env).await?;
        }
        if is_postgres && version < migrations.len() {
            self.check_right_to_migrate(session).await?;
        }
        Ok((1..).zip(migrations.iter().copied()).skip(version).collect())
    }
}
