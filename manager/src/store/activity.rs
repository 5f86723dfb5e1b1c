//! The rows of `baton_activity`, from which charts are drawn.

use baton_shared::{
    AppName, Label, Timestamp,
    api::{Counts, MethodCounts, Point, Range},
};

use super::{
    Result, Session,
    session::{Row, Value},
    statement::{Action, Statement},
};

type Column = (&'static str, fn(&Counts) -> u64);

const COUNTS: [Column; 6] = [
    ("finished", |counts| counts.finished),
    ("failed", |counts| counts.failed),
    ("started", |counts| counts.started),
    ("waited_ms", |counts| counts.waited_ms),
    ("ended", |counts| counts.ended),
    ("ran_ms", |counts| counts.ran_ms),
];
/// Stands for all of an application's methods, and as an application for all of them, so that no chart adds up many rows.
pub const ALL: &str = "\x1f";
const MOST_METHODS: usize = 1_000;

/// All that one leader has counted of a method in one period.
pub struct ActivityRow {
    pub range: Range,
    pub at: Timestamp,
    pub app: AppName,
    pub method: Label,
    pub counts: Counts,
}

fn period(range: Range) -> i64 {
    range.periods().0.as_secs() as i64
}

fn sums() -> String {
    COUNTS.map(|(name, _)| format!("CAST(sum({name}) AS bigint)")).join(", ")
}

fn counts(row: &Row, first: usize) -> Counts {
    let [finished, failed, started, waited_ms, ended, ran_ms] =
        std::array::from_fn(|index| row.int(first + index) as u64);
    Counts { finished, failed, started, waited_ms, ended, ran_ms }
}

impl Session {
    pub async fn write_activity(&mut self, epoch: i64, rows: &[ActivityRow]) -> Result<()> {
        let mut columns = vec![
            ("period", Value::ints(rows.iter().map(|row| period(row.range)))),
            ("app_name", Value::texts(rows.iter().map(|row| row.app.as_str()))),
            ("at", Value::ints(rows.iter().map(|row| row.at.millis()))),
            ("method", Value::texts(rows.iter().map(|row| row.method.as_str()))),
            ("epoch", Value::ints(rows.iter().map(|_| epoch))),
        ];
        let key = columns.len();
        columns.extend(
            COUNTS.map(|(name, get)| (name, Value::ints(rows.iter().map(|row| get(&row.counts).min(1 << 50) as i64)))),
        );
        self.run(epoch, "5s", vec![Statement { table: "baton_activity", action: Action::Upsert(key), columns }]).await
    }

    pub async fn prune_activity(&mut self, now: Timestamp) -> Result<()> {
        for range in Range::ALL {
            let values = [period(range).into(), range.start(now).millis().into()];
            self.query("DELETE FROM baton_activity WHERE period = $1 AND at < $2", &values).await?;
        }
        Ok(())
    }

    /// The points of each of these applications, which may be [`ALL`], for one method or for all.
    pub async fn points(
        &mut self,
        range: Range,
        now: Timestamp,
        apps: &[&str],
        method: Option<&str>,
    ) -> Result<Vec<(String, Point)>> {
        let sql = format!(
            "SELECT app_name, at, {} FROM baton_activity WHERE period = $1 AND at >= $2 AND app_name {} AND method = $4
             GROUP BY app_name, at ORDER BY at",
            sums(),
            self.among(3)
        );
        let apps = Value::texts(apps.iter().copied());
        let values = [period(range).into(), range.start(now).millis().into(), apps, method.unwrap_or(ALL).into()];
        let point = |row: &Row| (row.text(0), Point { at: Timestamp::from_millis(row.int(1)), counts: counts(row, 2) });
        Ok(self.query(sql, &values).await?.iter().map(point).collect())
    }

    /// The totals of each method of these applications, busiest first.
    pub async fn method_totals(&mut self, range: Range, now: Timestamp, apps: &[&str]) -> Result<Vec<MethodCounts>> {
        let sql = format!(
            "SELECT app_name, method, {} FROM baton_activity WHERE period = $1 AND at >= $2 AND app_name {} AND method <> $4
             GROUP BY app_name, method ORDER BY sum(started + finished + failed) DESC LIMIT {MOST_METHODS}",
            sums(),
            self.among(3)
        );
        let values =
            [period(range).into(), range.start(now).millis().into(), Value::texts(apps.iter().copied()), ALL.into()];
        let totals = |row: &Row| MethodCounts { app_name: row.text(0), method: row.text(1), counts: counts(row, 2) };
        Ok(self.query(sql, &values).await?.iter().map(totals).collect())
    }
}
