//! Names what is wrong with a PostgreSQL database as a home for Baton, before a query fails for it.

use super::{Database, Result, Session, StoreError, Warning};

pub const READ_ONLY: &str = "it is read-only, as a replica is; connect to the primary";

/// Baton's tables in the current schema, as `c`.
const TABLES: &str = "pg_class c JOIN pg_namespace n ON n.oid = relnamespace AND nspname = current_schema()
    AND relkind = 'r' AND (relname = 'tasks' OR starts_with(relname, 'baton_'))";

impl Session {
    async fn first_text(&mut self, sql: impl Into<String>) -> Result<Option<String>> {
        Ok(self.query(sql, &[]).await?.first().and_then(|row| row.maybe_text(0).map(str::to_owned)))
    }
}

impl Database {
    pub(super) async fn check_use(&self, session: &mut Session) -> Result<()> {
        let read_only = format!("SELECT $${READ_ONLY}$$ WHERE current_setting('transaction_read_only') = 'on'");
        let tables = format!(
            "SELECT format('the role %I lacks %s on the table %I; grant it', current_user, needed, relname)
             FROM {TABLES}, unnest(CASE relname
                 WHEN 'baton_migrations' THEN '{{SELECT}}'::text[] WHEN 'baton_lease' THEN '{{SELECT,UPDATE}}'
                 ELSE '{{SELECT,INSERT,UPDATE,DELETE}}' END) AS needed
             WHERE NOT has_table_privilege(c.oid, needed) AND to_regclass('baton_migrations') IS NOT NULL"
        );
        self.expect_nothing(session, [read_only, tables]).await
    }

    pub(super) async fn check_right_to_migrate(&self, session: &mut Session) -> Result<()> {
        let owner = format!(
            "SELECT format('the role %I must own the table %I to migrate it', current_user, relname)
             FROM {TABLES} WHERE NOT pg_has_role(relowner, 'USAGE') AND to_regclass('baton_migrations') IS NOT NULL"
        );
        self.expect_nothing(session, [self.schema_check(), owner]).await
    }

    /// Each query gives what is lacking, if anything. A grant or a promotion can mend that, so a manager waits.
    async fn expect_nothing(&self, session: &mut Session, checks: [String; 2]) -> Result<()> {
        for check in checks {
            if let Some(lack) = session.first_text(check).await? {
                return Err(StoreError::Unavailable(format!("{}: {lack}", self.name)));
            }
        }
        Ok(())
    }

    /// `current_schema()` passes over a schema that is missing, and one that the role may not use.
    fn schema_check(&self) -> String {
        let with_none = match self.schema {
            None => "ELSE format('the role %I can use no schema on its search_path; set `schema`', current_user)",
            Some(_) => {
                "WHEN to_regnamespace(current_setting('search_path')) IS NOT NULL THEN
                     format('the role %I lacks USAGE on the schema %s; grant it',
                         current_user, current_setting('search_path'))
                 WHEN NOT has_database_privilege(current_database(), 'CREATE') THEN
                     format('the role %I may not create the schema %s; create it for that role',
                         current_user, current_setting('search_path'))"
            }
        };
        format!(
            "SELECT CASE WHEN current_schema() IS NOT NULL THEN (
                 SELECT format('the role %I lacks CREATE on the schema %I; grant it', current_user, current_schema())
                 WHERE NOT has_schema_privilege(current_schema(), 'CREATE')
             ) {with_none} END"
        )
    }

    /// Refuses to start afresh where only a default `search_path` keeps this manager from its tasks.
    pub(super) async fn refuse_second_home(&self, session: &mut Session, name: &str, env: &str) -> Result<()> {
        if self.schema.is_some() {
            return Ok(());
        }
        let others = "SELECT quote_ident(nspname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
            WHERE relname = 'baton_lease' AND nspname IS DISTINCT FROM current_schema()
            AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
            AND (SELECT source FROM pg_settings WHERE name = 'search_path') <> 'client'";
        for schema in session.query(others, &[]).await?.iter().map(|row| row.text(0)) {
            let sql = format!("SELECT 1 FROM {schema}.baton_lease WHERE name = $1 AND env = $2");
            if !session.query(sql, &[name.into(), env.into()]).await?.is_empty() {
                return Err(StoreError::Refused(format!(
                    "{}: this manager's tasks are in the schema {schema}, which is not on the search_path; \
                     set `schema` to that one, or to another to start afresh",
                    self.name
                )));
            }
        }
        Ok(())
    }

    /// What works, but is unlikely to be what was meant. It changes nothing.
    pub async fn warnings(&self) -> Result<Vec<Warning>> {
        let mut warnings = self.url_warnings.clone();
        if self.is_sqlite() {
            return Ok(warnings);
        }
        let checks = [
            (
                "SELECT 'its encoding is SQL_ASCII, so it accepts tasks that are not UTF-8, which then fail'
                 WHERE current_setting('server_encoding') = 'SQL_ASCII'"
                    .to_owned(),
                "move to a database with the encoding UTF8",
            ),
            (
                // Supabase serves the schema `public` to these roles, and grants them each new table in it.
                format!(
                    "SELECT format('the role %I can reach Baton''s tables in the schema %I, so a web API such as '
                         'Supabase''s may let anyone read and add tasks', rolname, current_schema())
                     FROM pg_roles r WHERE rolname IN ('anon', 'authenticated') AND rolname <> current_user
                     AND has_schema_privilege(r.oid, current_schema(), 'USAGE')
                     AND CASE WHEN to_regclass('baton_migrations') IS NULL THEN current_schema() = 'public'
                     ELSE EXISTS (
                         SELECT FROM {TABLES} WHERE NOT relrowsecurity
                         AND has_table_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE, DELETE')
                     ) END"
                ),
                "give Baton a `schema` of its own before its first start, or revoke that role's rights on the tables",
            ),
            (
                format!(
                    "SELECT format('row security may hide rows of the table %I from the role %I', relname, current_user)
                     FROM {TABLES} WHERE row_security_active(c.oid)"
                ),
                "connect as the table's owner, or give the role BYPASSRLS",
            ),
        ];
        let mut session = self.session().await?;
        for (check, fix) in checks {
            warnings.extend(session.first_text(check).await?.map(|detail| Warning::new(detail, fix)));
        }
        Ok(warnings)
    }
}
