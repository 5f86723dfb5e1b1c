use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use baton_executor::check::{Checker, Finding};
use baton_shared::{
    AppName, Label, Status,
    config::{Config, Count, Secret},
    json,
};

use crate::{
    exit::Exit,
    progress,
    remote::Remote,
    show::{self, text},
    target::{Target, WorkerFlags},
};

/// With no terminal for a bar, a line is written so often.
const LINE_EVERY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Check {
    /// `module:app` for Python, or a .js, .mjs, .cjs or .ts file that exports `app`
    target: PathBuf,
    /// The application whose tasks to check [default: the one that the code names]
    #[arg(long, alias = "app-name", value_name = "NAME", env = "BATON_MAIN_NAME")]
    app: Option<AppName>,
    /// The queue of a Celery or Django project [default: its default queue]
    #[arg(short = 'Q', long, value_name = "NAME")]
    queue: Option<Label>,
    #[command(flatten)]
    remote: Remote,
}

impl Check {
    pub async fn execute(self) -> Result<Exit> {
        let (target, client) = (Target::of_code(&self.target)?, self.remote.client()?);
        let stats = client.stats().await?;
        let flags = WorkerFlags { concurrency: None, processes: None };
        let mut pool = target.pool(&flags, Some(&client.url()), self.remote.token())?;
        pool.env.extend(self.queue.map(|queue| ("BATON_QUEUE".to_owned(), Secret::new(queue.as_str()))));
        pool.concurrency = Some(Count::new(32));
        let mut checker = Checker::start(pool).await.context("cannot load the code")?;
        let app = self.app.or(checker.app_name().cloned()).unwrap_or_else(|| AppName::unchecked(Config::DEFAULT_NAME));
        // A key for other applications is refused here, and must not pass for an application that has no tasks.
        let mut page = client.replays(&app, None).await?;
        if !stats.apps.contains_key(app.as_str()) {
            show::note(format_args!("warning: the manager at {} has no task or worker of `{app}`", client.url()));
        }
        let counts = stats.apps.get(app.as_str()).into_iter().flat_map(|app| &app.tasks);
        let total = counts
            .filter(|(status, _)| !matches!(status, Status::Finished | Status::Cancelled))
            .map(|(_, count)| count)
            .sum();
        let bar = progress::bar(total, "{spinner} [{bar:24}] {pos}/{len} tasks, {eta} left");
        let (mut checked, mut found, mut written) = (0, 0, Instant::now());
        loop {
            checked += page.replays.len();
            let next = async {
                Ok(if let Some(cursor) = &page.next { Some(client.replays(&app, Some(cursor)).await?) } else { None })
            };
            let (findings, next) = tokio::try_join!(checker.check(page.replays), next)?;
            found += findings.len();
            bar.suspend(|| findings.iter().try_for_each(|finding| print(finding, self.remote.json)))?;
            bar.inc(page.seen);
            if bar.is_hidden() && written.elapsed() >= LINE_EVERY {
                show::note(format_args!("{}/{total} tasks", bar.position()));
                written = Instant::now();
            }
            let Some(next) = next else { break };
            page = next;
        }
        bar.finish_and_clear();
        checker.close().await;
        show::note(format_args!(
            "Checked {checked} unfinished task{} of `{app}`: {found} would go wrong.",
            if checked == 1 { "" } else { "s" }
        ));
        Ok(if found == 0 { Exit::Success } else { Exit::Unfinished })
    }
}

fn print(finding: &Finding, as_json: bool) -> Result<()> {
    let Finding { task_id, method, kind, message } = finding;
    show::print(&if as_json {
        json::to_text(finding)
    } else {
        text::line(&format!("{task_id} {method}: {kind}: {}", text::cut(message, 500)))
    })
}
