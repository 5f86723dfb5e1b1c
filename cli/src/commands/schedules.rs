//! The command for schedules.

use std::path::PathBuf;

use anyhow::Result;
use baton_client::{Client, ScheduleFilter};
use baton_shared::{
    TaskId,
    api::{NewSchedule, Schedule},
    document,
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("action").args(["set", "cron", "pause", "resume", "trigger", "delete"]).multiple(true).requires("id"))]
pub struct Schedules {
    /// The schedule to show or change; with none, all are shown
    id: Option<TaskId>,
    /// Make it run the task in this YAML or JSON file; `-` is standard input
    #[arg(long, value_name = "FILE")]
    set: Option<PathBuf>,
    /// When it runs, as in '0 9 * * 1'
    #[arg(long, value_name = "EXPR")]
    cron: Option<String>,
    /// The time zone of --cron [default: the one that it has, or UTC]
    #[arg(long, requires = "cron", value_name = "TZ")]
    timezone: Option<String>,
    /// Start no more runs; one that is under way ends as usual
    #[arg(long, conflicts_with_all = ["set", "cron", "resume", "trigger", "delete"])]
    pause: bool,
    /// Go on from its next time
    #[arg(long, conflicts_with_all = ["set", "cron", "trigger", "delete"])]
    resume: bool,
    /// Run it once now, and print the id of that task
    #[arg(long, conflicts_with_all = ["set", "cron", "delete"])]
    trigger: bool,
    /// Delete it
    #[arg(long, conflicts_with_all = ["set", "cron"])]
    delete: bool,
    /// Only those of this application
    #[arg(long, alias = "app-name", value_name = "NAME", conflicts_with = "id")]
    app: Option<String>,
    /// Only those of this group
    #[arg(long, conflicts_with = "id")]
    group: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Schedules {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let schedules = match self.id.as_deref() {
            None => self.all(&client).await?,
            Some(id) if self.delete => return Ok(client.delete_schedule(id).await.map(|()| Exit::Success)?),
            Some(id) if self.trigger => {
                let task = client.trigger_schedule(id).await?;
                if self.remote.json {
                    show::json(&task)?
                } else {
                    show::print(&text::line(&task.id))?
                }
                return Ok(Exit::Success);
            }
            Some(id) if self.pause => vec![client.pause_schedule(id).await?],
            Some(id) if self.resume => vec![client.resume_schedule(id).await?],
            Some(id) if self.set.is_some() || self.cron.is_some() => vec![self.put(&client, id).await?],
            Some(id) => vec![client.schedule(id).await?],
        };
        let row = |schedule: &Schedule| {
            let next = if schedule.paused { "paused".to_owned() } else { text::or_dash(schedule.next_run) };
            let last =
                text::or_dash(schedule.last_run.as_ref().map(|run| format!("{} {}", run.status, run.finished_at)));
            let [app, group] = [schedule.app_name.as_deref(), schedule.group.as_deref()].map(text::or_dash);
            [schedule.id.to_string(), app, group, format!("{} {}", schedule.cron, schedule.timezone), next, last]
        };
        let header = ["ID", "APP", "GROUP", "SCHEDULE", "NEXT RUN", "LAST RUN"];
        let hint = "There are no schedules. Make one with `baton schedules ID --set FILE --cron EXPR`.";
        self.remote.list(&schedules, &header, schedules.iter().map(row), hint)
    }

    async fn all(&self, client: &Client) -> Result<Vec<Schedule>> {
        let (mut filter, mut all) = (ScheduleFilter::default(), Vec::new());
        (filter.app_name, filter.group, filter.limit) = (self.app.clone(), self.group.clone(), Some(1_000));
        loop {
            let page = client.schedules(&filter).await?;
            all.extend(page.schedules);
            let Some(next) = page.next else { return Ok(all) };
            filter.cursor = Some(next);
        }
    }

    /// What is not given stays as it is.
    async fn put(&self, client: &Client, id: &str) -> Result<Schedule> {
        let old = match client.schedule(id).await {
            Err(error) if error.status() == Some(404) => None,
            found => Some(found?),
        };
        let loaded = self.set.as_deref().map(document::load).transpose()?;
        loaded.iter().for_each(|(_, warnings)| crate::task_file::warn(warnings));
        let missing =
            || baton_shared::Invalid::new(format!("there is no schedule `{id}` yet, so give both --set and --cron"));
        let mut task = loaded.map(|(task, _)| task).or(old.as_ref().map(|old| old.task.clone())).ok_or_else(missing)?;
        let cron =
            self.cron.clone().or(task.cron.take()).or(old.as_ref().map(|old| old.cron.clone())).ok_or_else(missing)?;
        let timezone = self.timezone.clone().or(task.timezone.take()).or(old.map(|old| old.timezone));
        let mut schedule = NewSchedule::new(task, cron);
        schedule.timezone = timezone;
        Ok(client.put_schedule(id, &schedule).await?)
    }
}
