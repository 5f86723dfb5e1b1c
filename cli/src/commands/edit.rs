//! Corrects the values of a task that is not running.

use std::path::PathBuf;

use anyhow::Result;
use baton_shared::{
    Invalid, Json, Stage, TaskId,
    api::{RetryOptions, Task, TaskPatch},
    document, json,
};

use crate::{exit::Exit, remote::Remote, show};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Edit {
    /// The task's id
    id: TaskId,
    /// Set one param of a stage. The value is text if the param is text now, or if it is not JSON
    #[arg(long, value_name = "NAME=VALUE", group = "change", value_parser = name_and_value)]
    param: Vec<(String, String)>,
    /// Replace all the params of a stage
    #[arg(long, value_name = "JSON", group = "change")]
    params: Option<Json>,
    /// The stage whose params change, counted from 0 [default: the one that it has reached]
    #[arg(long, value_name = "N")]
    stage: Option<u32>,
    /// Replace its stages with the list in this YAML or JSON file; `-` is standard input
    #[arg(long, value_name = "FILE", group = "change")]
    commands: Option<PathBuf>,
    /// Replace its kws
    #[arg(long, value_name = "JSON", group = "change")]
    kws: Option<Json>,
    /// Replace its meta
    #[arg(long, value_name = "JSON", group = "change")]
    meta: Option<Json>,
    /// Replace its description
    #[arg(long, value_name = "TEXT", group = "change")]
    description: Option<String>,
    /// Then retry it, and the tasks that were cancelled because it failed
    #[arg(long)]
    retry: bool,
    #[command(flatten)]
    remote: Remote,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("expected NAME=VALUE")
}

impl Edit {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let (mut commands, sets_params) = (None, self.params.is_some() || !self.param.is_empty());
        if self.stage.is_some() && !sets_params {
            return Err(Invalid::at("--stage", "it goes with --param or --params").into());
        }
        if let Some(file) = &self.commands {
            let (stages, warnings) = document::load::<Vec<Stage>>(file)?;
            warnings.iter().for_each(|warning| show::note(format_args!("warning: {warning}")));
            commands = Some(stages);
        }
        if sets_params {
            commands = Some(self.with_params(&client.get(&self.id).await?, commands)?);
        }
        let patch = TaskPatch {
            commands,
            kws: self.kws,
            meta: self.meta,
            description: self.description,
            ..TaskPatch::default()
        };
        let mut task = client.patch(&self.id, &patch).await?;
        if self.retry {
            let retried =
                client.retry_from(&self.id, &RetryOptions { dependents: true, ..RetryOptions::default() }).await;
            task = retried.inspect_err(|_| show::note("The changes were saved."))?;
        }
        super::act::print(&task, self.remote.json)?;
        Ok(Exit::Success)
    }

    fn with_params(&self, task: &Task, stages: Option<Vec<Stage>>) -> Result<Vec<Stage>, Invalid> {
        let mut stages = stages.unwrap_or_else(|| task.commands.to_vec());
        let (count, index) = (stages.len(), self.stage.unwrap_or(task.stage.min(task.stages.saturating_sub(1))));
        let stage = stages.get_mut(index as usize);
        let stage = stage.ok_or_else(|| Invalid::at("--stage", format!("the task has {count}, counted from 0")))?;
        let mut params = self.params.clone().unwrap_or_else(|| stage.params());
        for (name, text) in &self.param {
            if !params.is_object() {
                return Err(Invalid::at("--param", "the params have no names, so replace them with --params"));
            }
            let is_text = json::child(params.raw(), name).is_some_and(|old| old.get().starts_with('"'));
            let value = text.parse::<Json>().ok().filter(|_| !is_text).unwrap_or_else(|| Json::string(text));
            params = params.merged(&Json::of(&std::collections::BTreeMap::from([(name, value)])));
        }
        stage.params = Some(params);
        Ok(stages)
    }
}
