//! Reads rows of tasks: the query's columns, and the [`StoredRow`] that is made of them.

use baton_shared::{AppName, Label, TaskId, limits};

use super::{
    Definition, Extent, NO_SHELF, Place, Result, Session, StoredRow, TaskRow,
    session::{Row, Value},
};

/// A row of up to this many bytes comes whole from any lookup.
pub const SMALL_ROW: usize = 4_096;
/// The columns that can be large. Neither database has to read a value to give its length.
const VALUES: [&str; 9] = ["commands", "kws", "cron", "options", "state", "result", "error", "task", "shared"];

impl Session {
    /// The start of a query whose rows `stored_row` reads. Results in `baton_results` come in the same snapshot.
    pub(super) fn select_tasks(&self, extent: Extent) -> String {
        let values = VALUES.map(|name| match (extent, name) {
            (Extent::Outline, _) | (Extent::Brief, "kws" | "result") => {
                format!("CASE WHEN octet_length({name}) <= {SMALL_ROW} THEN {name} END")
            }
            _ => name.to_owned(),
        });
        let lengths = VALUES.map(|name| format!("coalesce(octet_length({name}), 0)")).join(" + ");
        let of_results = |what| format!("(SELECT {what} FROM baton_results r WHERE r.task_id = tasks.id)");
        let spilled = match extent {
            Extent::Whole => {
                format!("CASE WHEN spilled > 0 THEN {} END", of_results("string_agg(r.result, ',' ORDER BY r.stage)"))
            }
            _ => "CAST(NULL AS text)".to_owned(),
        };
        format!(
            "SELECT id, app_name, status, CAST(exit_code AS bigint), due, queue, wake_at, permit, unique_key, next_task,
                CAST(shelf AS bigint), seq, CAST(priority AS text), CAST(max_retries AS text),
                CASE WHEN state IS NULL THEN {next_run} END, spilled, {spilled},
                CAST({lengths} + CASE WHEN spilled > 0 THEN {spilled_size} ELSE 0 END AS bigint), {values},
                steps_size
             FROM {tasks}",
            next_run = self.pick("extract(epoch FROM next_run)::text", "next_run"),
            spilled_size = of_results("coalesce(sum(octet_length(r.result)), 0)"),
            values = values.join(", "),
            tasks = self.all_tasks(),
        )
    }

    /// Large rows come as outlines.
    pub(super) async fn find(&mut self, condition: &str, values: &[Value<'_>]) -> Result<Vec<StoredRow>> {
        self.find_with(Extent::Outline, condition, values).await
    }

    async fn find_with(&mut self, extent: Extent, condition: &str, values: &[Value<'_>]) -> Result<Vec<StoredRow>> {
        let rows = self.query(format!("{} WHERE {condition}", self.select_tasks(extent)), values).await?;
        Ok(rows.into_iter().filter_map(|row| stored_row(&row, extent)).collect())
    }

    /// As `find`, once for each row of `columns`.
    pub(super) async fn find_each(&mut self, condition: &str, columns: &[Value<'_>]) -> Result<Vec<StoredRow>> {
        let sql = format!("{} WHERE {condition}", self.select_tasks(Extent::Outline));
        Ok(self
            .query_each(&sql, columns)
            .await?
            .into_iter()
            .filter_map(|row| stored_row(&row, Extent::Outline))
            .collect())
    }

    pub(super) async fn find_among(&mut self, extent: Extent, column: &str, keys: Value<'_>) -> Result<Vec<StoredRow>> {
        match keys.len() {
            0 => Ok(Vec::new()),
            1 => self.find_with(extent, &format!("{column} = $1"), &[keys.at(0)]).await,
            _ => self.find_with(extent, &format!("{column} {} AND {column} IS NOT NULL", self.among(1)), &[keys]).await,
        }
    }
}

/// None for a row whose id is not text, which nothing could name.
fn stored_row(row: &Row, asked: Extent) -> Option<StoredRow> {
    let text = |column| row.maybe_text(column).map(str::to_owned);
    // What is not a whole number is made too large, and so refused with the name of its column.
    let number = |column| row.maybe_text(column).map_or(0, |text| text.parse().unwrap_or(i64::MAX));
    let (has_spilled, size) = (row.int(15) > 0, row.int(17) as usize);
    let steps_size = usize::try_from(row.int(18 + VALUES.len())).unwrap_or(0).min(2 * limits::ALL_RESULTS_BYTES);
    let extent = if asked == Extent::Outline && size <= SMALL_ROW && !has_spilled { Extent::Whole } else { asked };
    let [commands, kws, cron, options, state, result, error, whole, shared] =
        std::array::from_fn(|index| (extent != Extent::Outline).then(|| text(18 + index))?);
    let definition = Definition {
        seq: row.int(11),
        commands: commands.unwrap_or_default(),
        kws,
        cron,
        priority: number(12),
        max_retries: number(13),
        options,
        ..Definition::default()
    };
    let place = Place {
        app_name: row.maybe_text(1).map(AppName::unchecked),
        due: row.int(4),
        queue: text(5),
        wake_at: row.maybe_int(6),
        permit: row.maybe_text(7).map(Label::unchecked),
        unique_key: row.maybe_text(8).map(Label::unchecked),
        next_task: row.maybe_text(9).map(TaskId::unchecked),
        shelf: row.maybe_int(10).unwrap_or(NO_SHELF),
    };
    let task = TaskRow {
        id: TaskId::unchecked(row.maybe_text(0)?),
        definition: Some(Box::new(definition)),
        place,
        has_moved: false,
        status: row.maybe_text(2).and_then(|status| status.parse().ok()).unwrap_or_default(),
        exit_code: row.maybe_int(3),
        error,
        result,
        spilled: 0,
        steps_size,
        state: state.unwrap_or_default(),
        shared,
    };
    Some(StoredRow { row: task, next_run: text(14), spilled: text(16), whole, size: size + steps_size, extent })
}
