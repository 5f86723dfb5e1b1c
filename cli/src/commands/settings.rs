//! The commands for applications' limits, types and purging.

use std::{collections::BTreeMap, path::PathBuf, str::FromStr};

use anyhow::Result;
use baton_shared::{
    AppName, Invalid, Json, Label, Span, Status,
    api::{self, AppLimits, AppSettings, RateLimit},
    document,
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

/// A limit, or `none`.
#[derive(Clone)]
struct Limit<T>(Option<T>);

fn count(text: &str) -> Result<u32, Invalid> {
    text.parse().ok().filter(|count| *count > 0).ok_or_else(|| Invalid::new("expected a whole number above 0"))
}

impl FromStr for Limit<u32> {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (text != "none").then(|| count(text)).transpose().map(Self)
    }
}

impl FromStr for Limit<RateLimit> {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let read = || {
            let (most, per) =
                text.split_once('/').ok_or_else(|| Invalid::new("expected COUNT/PERIOD, as in 100/1m"))?;
            Ok(RateLimit {
                count: count(most)?,
                per: per.parse().or_else(|error| format!("1{per}").parse().map_err(|_| error))?,
            })
        };
        (text != "none").then(read).transpose().map(Self)
    }
}

#[derive(clap::Args)]
pub struct Apps {
    /// The application to show or change; with none, all are shown
    name: Option<AppName>,
    /// Start none of its tasks
    #[arg(long, requires = "name", conflicts_with = "resume")]
    pause: bool,
    /// Start them again
    #[arg(long, requires = "name")]
    resume: bool,
    /// The most tasks at once across all its executors, or `none`
    #[arg(long, requires = "name", value_name = "N")]
    max_concurrency: Option<Limit<u32>>,
    /// The most starts in a period, as in 100/1m, or `none`
    #[arg(long, requires = "name", value_name = "COUNT/PERIOD")]
    rate_limit: Option<Limit<RateLimit>>,
    /// The most tasks of any one group at once, or `none`
    #[arg(long, requires = "name", value_name = "N")]
    group_concurrency: Option<Limit<u32>>,
    #[command(flatten)]
    remote: Remote,
}

impl Apps {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let apps: BTreeMap<_, _> = match self.name {
            None => {
                let apps = client.stats().await?.apps.into_iter().filter(|(name, _)| name.parse::<AppName>().is_ok());
                apps.map(|(name, app)| (name, app.settings())).collect()
            }
            Some(name) => {
                let old = client.app_settings(&name).await?;
                let limits = AppLimits {
                    paused: self.pause || (old.paused && !self.resume),
                    max_concurrency: self.max_concurrency.map_or(old.max_concurrency, |limit| limit.0),
                    rate_limit: self.rate_limit.map_or(old.rate_limit, |limit| limit.0),
                };
                let new =
                    AppSettings::new(limits, self.group_concurrency.map_or(old.group_concurrency, |limit| limit.0));
                [(name.to_string(), if new == old { old } else { client.set_app_settings(&name, &new).await? })].into()
            }
        };
        let row = |(name, limits): (&String, &AppSettings)| {
            let rate = limits.rate_limit.map(|rate| format!("{}/{}", rate.count, rate.per));
            [
                name.clone(),
                if limits.paused { "yes" } else { "no" }.to_owned(),
                text::or_dash(limits.max_concurrency),
                text::or_dash(rate),
                text::or_dash(limits.group_concurrency),
            ]
        };
        let header = ["APP", "PAUSED", "MAX CONCURRENCY", "RATE LIMIT", "GROUP CONCURRENCY"];
        self.remote.list(&apps, &header, apps.iter().map(row), "No application has a task, an executor or a limit.")
    }
}

#[derive(clap::Args)]
pub struct Types {
    /// The type to show or change; with none, all are shown
    name: Option<Label>,
    /// Create or replace it with the fields in a YAML or JSON file; `-` is standard input
    #[arg(long, requires = "name", value_name = "FILE", conflicts_with = "delete")]
    set: Option<PathBuf>,
    /// Delete it, unless a task has it
    #[arg(long, requires = "name")]
    delete: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Types {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let types = match (self.name, self.set) {
            (None, _) => client.types().await?,
            (Some(name), _) if self.delete => return Ok(client.delete_type(&name).await.map(|()| Exit::Success)?),
            (Some(name), Some(file)) => {
                let (defaults, warnings) = document::load(&file)?;
                crate::task_file::warn(&warnings);
                [(name.to_string(), client.put_type(&name, &defaults).await?)].into()
            }
            (Some(name), None) => [(name.to_string(), client.get_type(&name).await?)].into(),
        };
        let rows = types.iter().map(|(name, defaults)| [name.clone(), Json::of(defaults).to_string()]);
        self.remote.list(
            &types,
            &["TYPE", "DEFAULTS"],
            rows,
            "There are no types. Make one with `baton types NAME --set FILE`.",
        )
    }
}

#[derive(clap::Args)]
pub struct Purge {
    /// How long ago they must have ended, as in 30d; 0 for all
    #[arg(long, value_name = "DURATION")]
    older_than: Span,
    /// Only with this status: finished, failed or cancelled
    #[arg(long)]
    status: Option<Status>,
    /// Only of this application
    #[arg(long, alias = "app-name", value_name = "NAME")]
    app: Option<Label>,
    #[command(flatten)]
    remote: Remote,
}

impl Purge {
    pub async fn execute(self) -> Result<Exit> {
        let which = api::Purge { older_than: self.older_than, status: self.status, app_name: self.app };
        let deleted = self.remote.client()?.purge(&which).await?;
        match self.remote.json {
            true => show::json(&api::Purged { deleted })?,
            false => show::print(&format!("Deleted {deleted} task{}.", if deleted == 1 { "" } else { "s" }))?,
        }
        Ok(Exit::Success)
    }
}
