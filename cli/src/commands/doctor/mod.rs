//! Checks a config and all that it names. It runs no method, and changes nothing unless it is told to mend.

mod programs;
mod redis;
mod rows;

use std::{fmt::Display, path::PathBuf};

use anyhow::Result;
use baton_manager::Manager;
use baton_shared::{config::Config, daemon};
use serde::Serialize;

use crate::{
    exit::Exit,
    show::{self, text},
};

#[derive(clap::Args)]
pub struct Doctor {
    /// A manager's or an executor's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Give a variable of the config a value; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = daemon::assignment)]
    set: Vec<(String, String)>,
    /// Have the running manager correct any count that differs from the rows
    #[arg(long)]
    mend: bool,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Fault,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    detail: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, verdict: Verdict::Ok, detail: detail.to_string(), fix: None });
    }

    fn warn(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        self.0.push(Finding {
            check,
            verdict: Verdict::Warning,
            detail: detail.to_string(),
            fix: Some(fix.to_string()),
        });
    }

    fn fault(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        self.0.push(Finding { check, verdict: Verdict::Fault, detail: detail.to_string(), fix: Some(fix.to_string()) });
    }
}

impl Doctor {
    pub async fn execute(self) -> Result<Exit> {
        let mut findings = Findings::default();
        match self.load().await {
            Ok(config) => examine(&config, self.mend, &mut findings).await,
            Err(error) => findings.fault("config", format!("{error:#}"), "correct it, or give a variable with --set"),
        }
        if self.json {
            show::json(&findings.0)?;
        } else {
            show::print(&findings.0.iter().map(describe).collect::<Vec<_>>().join("\n"))?;
        }
        Ok(if findings.0.iter().any(|finding| finding.verdict == Verdict::Fault) {
            Exit::Unfinished
        } else {
            Exit::Success
        })
    }

    async fn load(&self) -> Result<Config> {
        let config = Config::load(&self.config, &self.set)?;
        if config.executor.is_some() {
            config.for_executor()?;
        }
        if config.manager.is_some() || config.executor.is_none() {
            Manager::new(config.clone()).check_config().await?;
        }
        Ok(config)
    }
}

async fn examine(config: &Config, mend: bool, findings: &mut Findings) {
    let roles = [config.manager.as_ref().map(|_| "a manager"), config.executor.as_ref().map(|_| "an executor")];
    let roles = roles.into_iter().flatten().collect::<Vec<_>>().join(" and ");
    findings.ok("config", format!("{roles} named `{}`, in env `{}`", config.name, config.env));
    for warning in &config.warnings {
        findings.warn("config", warning, "write it so that it can be read in only one way");
    }
    redis::check(config, findings).await;
    if config.manager.is_some() {
        findings.ok("zones", format!("time zone data {}", baton_shared::zones::describe_data()));
        let manager = Manager::new(config.clone());
        let checked = manager.check_database().await;
        if checked.is_ok() {
            for warning in manager.database_warnings().await.unwrap_or_default() {
                findings.warn("database", warning.detail, warning.fix);
            }
        }
        match checked {
            Ok((name, 0)) => {
                findings.ok("database", format!("{name} is up to date"));
                rows::check(config, mend, findings).await;
            }
            Ok((name, count)) => findings
                .ok("database", format!("{name} lacks {count} of its migrations, which the manager applies at start")),
            Err(error) => {
                findings.fault(
                    "database",
                    format!("{error:#}"),
                    "make DatabaseService.url name this manager's own database, and see that it can be written to",
                );
            }
        }
    }
    if let Some(executor) = &config.executor {
        programs::check(executor, findings);
    }
}

fn describe(Finding { check, verdict, detail, fix }: &Finding) -> String {
    let verdict = match verdict {
        Verdict::Ok => "ok",
        Verdict::Warning => "warning",
        Verdict::Fault => "FAULT",
    };
    let fix = fix.as_ref().map(|fix| format!("\n{:19}fix: {}", "", text::line(fix)));
    format!("{verdict:9}{check:10}{}{}", text::line(detail), fix.unwrap_or_default())
}
