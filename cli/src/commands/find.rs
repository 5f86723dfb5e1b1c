//! The commands that work on all tasks that match a filter.

use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::Result;
use baton_client::{Client, TaskFilter};
use baton_shared::{
    ExecutorId, Invalid, Label, Status, TaskId, Timestamp,
    api::{self, BulkAction, BulkOutcome, ErrorGroup, Past, Task, TaskQuery},
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

/// Further groups of errors are not counted, since anybody who writes a handler can make up types.
const MOST_GROUPS: usize = 10_000;

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
struct Filters {
    /// Text in the id, params, kws, meta, description or error
    #[arg(short, long, value_name = "TEXT", allow_hyphen_values = true)]
    q: Option<Label>,
    /// One of these statuses: idle, queued, executed, suspended, waiting, paused, finished, failed, cancelled
    #[arg(long, value_delimiter = ',')]
    status: Vec<Status>,
    /// Of this application
    #[arg(long, alias = "app-name", value_name = "NAME")]
    app: Option<String>,
    /// With a stage of this method; beside --error-type, the stage that failed
    #[arg(long, value_name = "NAME")]
    method: Option<Label>,
    /// With an error of this type
    #[arg(long, value_name = "TYPE")]
    error_type: Option<Label>,
    /// Submitted since this time, or this long ago, as in 2h
    #[arg(long, value_name = "WHEN")]
    after: Option<Past>,
    /// Submitted before this time, or more than this long ago
    #[arg(long, value_name = "WHEN")]
    before: Option<Past>,
    /// Failed since this time, or this long ago
    #[arg(long, value_name = "WHEN")]
    failed_after: Option<Past>,
    /// Of this group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// The subtasks of this task
    #[arg(long, alias = "parent-id", value_name = "ID")]
    parent: Option<TaskId>,
    /// Of this user
    #[arg(long, alias = "user-id", value_name = "ID")]
    user: Option<Label>,
    /// Of this type
    #[arg(long = "type", value_name = "NAME")]
    kind: Option<Label>,
    /// Last run by this executor
    #[arg(long, alias = "executor-id", value_name = "ID")]
    executor: Option<ExecutorId>,
}

impl Filters {
    fn query(self) -> TaskQuery {
        let mut query = TaskQuery::default();
        [query.app_name, query.group] = [self.app, self.group].map(|name| name.as_deref().map(Label::unchecked));
        (query.status, query.q, query.method, query.error_type) = (self.status, self.q, self.method, self.error_type);
        (query.after, query.before, query.parent_id) = (self.after, self.before, self.parent);
        (query.user_id, query.kind, query.executor_id) = (self.user, self.kind, self.executor);
        query.failed_after = self.failed_after;
        query
    }
}

fn show_search(found: u64, looked_back_to: Option<Timestamp>) {
    if let Some(time) = looked_back_to {
        show::status(&format!("{found} so far, among the tasks submitted since {time}"));
    }
}

#[derive(clap::Args)]
pub struct List {
    /// The most tasks to list
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    limit: u32,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    filters: Filters,
}

impl List {
    pub async fn execute(self) -> Result<Exit> {
        let (client, mut filter, mut tasks) = (self.remote.client()?, TaskFilter::default(), Vec::new());
        (filter.query, filter.brief) = (self.filters.query(), !self.remote.json);
        let mut printed = None;
        loop {
            filter.limit = Some((self.limit - tasks.len() as u32).min(TaskFilter::MAX_LIMIT));
            let page = client.list(&filter).await?;
            tasks.extend(page.tasks);
            filter.cursor = page.next;
            if filter.cursor.is_none() || tasks.len() >= self.limit as usize {
                break;
            }
            // A long search shows what it has found as it goes.
            if !self.remote.json && page.looked_back_to.is_some() && tasks.len() > printed.unwrap_or(0) {
                print_from(&tasks, printed.replace(tasks.len()))?;
            }
            show_search(tasks.len() as u64, page.looked_back_to);
        }
        show::status("");
        match printed {
            Some(_) => print_from(&tasks, printed)?,
            None => drop(self.remote.list(&tasks, &COLUMNS, tasks.iter().map(row), "No tasks found.")?),
        }
        if filter.cursor.is_some() {
            show::note(format_args!("These are the newest {}; raise --limit for more.", tasks.len()));
        }
        Ok(Exit::Success)
    }
}

const COLUMNS: [&str; 7] = ["ID", "APP", "STATUS", "STAGES", "AGE", "CALL", "NOTE"];

fn print_from(tasks: &[Task], printed: Option<usize>) -> Result<()> {
    let (table, skipped) = (show::table(&COLUMNS, tasks.iter().map(row)), printed.map_or(0, |rows| rows + 1));
    show::status("");
    table.lines().skip(skipped).try_for_each(show::print)
}

fn row(task: &Task) -> [String; 7] {
    [
        task.id.to_string(),
        text::or_dash(task.app_name.as_ref()),
        task.status.to_string(),
        format!("{}/{}", show::task::completed_stages(task), task.stages),
        text::age(task.created_at),
        show::task::call(task),
        text::cut(&show::task::remark(task), 60),
    ]
}

#[derive(clap::Args)]
pub struct Errors {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    filters: Filters,
}

impl Errors {
    pub async fn execute(self) -> Result<Exit> {
        let (client, query) = (self.remote.client()?, self.filters.query());
        let mut all = client.errors(&query, None).await?;
        while all.next.is_some() && all.errors.len() < MOST_GROUPS {
            show_search(all.errors.iter().map(|group| group.count).sum(), all.looked_back_to);
            let older = client.errors(&query, all.next.as_deref()).await?;
            (all.next, all.looked_back_to) = (older.next, older.looked_back_to);
            all.add(older.errors);
        }
        show::status("");
        if let Some(time) = all.looked_back_to {
            show::note(format_args!("There are too many kinds to count more than the tasks submitted since {time}."));
        }
        let row = |group: &ErrorGroup| {
            let ErrorGroup { count, error_type, method, app_name, example, .. } = group.clone();
            let [first, last] = [group.first_at, group.last_at].map(|at| format!("{} ago", text::age(at)));
            let message = text::cut(&example.message, 80);
            [count.to_string(), error_type, method, app_name, first, last, example.task_id.to_string(), message]
        };
        let header = ["COUNT", "ERROR TYPE", "METHOD", "APP", "FIRST", "LAST", "EXAMPLE", "MESSAGE"];
        self.remote.list(
            &all.errors,
            &header,
            all.errors.iter().map(row),
            if query == TaskQuery::default() { "Nothing has failed." } else { "No failure matches." },
        )
    }
}

#[derive(clap::Args)]
pub struct Bulk {
    /// retry, cancel, pause, resume or delete
    #[arg(value_parser = super::keyword::<BulkAction>)]
    action: BulkAction,
    /// Only count the tasks
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    filters: Filters,
}

impl Bulk {
    pub async fn execute(self) -> Result<Exit> {
        let (client, verb, asks) = (self.remote.client()?, self.action.as_str(), !self.yes && !self.dry_run);
        let mut bulk = api::Bulk { action: self.action, filter: self.filters.query(), dry_run: self.dry_run || asks };
        let would = |outcome: &BulkOutcome| {
            format!(
                "This would {verb} {}{}.{}",
                tasks(outcome.matched),
                others(outcome),
                outcome.side_effects.in_words()
            )
        };
        let mut outcome = to_the_end(&client, &bulk, None).await?;
        if asks {
            if outcome.matched > 0 && !agrees(&would(&outcome))? {
                show::note("Nothing was changed.");
                return Ok(Exit::Unfinished);
            }
            // A task that comes to match while the question is up is left alone.
            bulk.dry_run = false;
            outcome = match &outcome.first {
                Some(first) => to_the_end(&client, &bulk, Some(first.clone())).await?,
                None => BulkOutcome { changed: Some(0), ..outcome },
            };
        }
        match (self.remote.json, outcome.changed) {
            (true, _) => show::json(&outcome)?,
            (_, None) => show::print(&would(&outcome))?,
            (_, Some(changed)) => show::print(&format!(
                "{verb}: {} matched, and {changed} changed{}.{}",
                tasks(outcome.matched),
                others(&outcome),
                outcome.side_effects.in_words()
            ))?,
        }
        Ok(Exit::Success)
    }
}

fn tasks(count: u64) -> String {
    format!("{count} task{}", if count == 1 { "" } else { "s" })
}

fn others(outcome: &BulkOutcome) -> String {
    let over = if outcome.has_more_others { "over " } else { "" };
    match (outcome.others, outcome.has_more_others) {
        (0, false) => String::new(),
        (count, _) => format!(", and with them {over}{count} of their subtasks and dependents"),
    }
}

async fn to_the_end(client: &Client, bulk: &api::Bulk, cursor: Option<String>) -> Result<BulkOutcome> {
    let mut all = BulkOutcome { next: cursor, ..BulkOutcome::default() };
    loop {
        let part = client.bulk(bulk, all.next.as_deref(), Duration::from_secs(1)).await?;
        all.changed = part.changed.map(|changed| changed + all.changed.unwrap_or(0));
        (all.others, all.has_more_others) = (all.others + part.others, all.has_more_others || part.has_more_others);
        all.side_effects = all.side_effects.and(part.side_effects);
        (all.matched, all.first, all.next) = (all.matched + part.matched, all.first.or(part.first), part.next);
        if all.next.is_none() {
            show::status("");
            return Ok(all);
        }
        show::status(&format!(
            "{} {} so far",
            if bulk.dry_run { "counted" } else { "changed" },
            all.changed.unwrap_or(all.matched)
        ));
    }
}

fn agrees(statement: &str) -> Result<bool> {
    if !io::stdin().is_terminal() {
        return Err(Invalid::new(format!("{statement} There is no terminal to ask on, so add --yes.")).into());
    }
    let mut answer = String::new();
    write!(io::stderr(), "{statement} Go on? [y/N] ")?;
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
