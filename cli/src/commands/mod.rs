//! The commands. Each is a struct of its flags, with an `execute`.

mod access;
mod act;
mod check;
mod completions;
mod cron;
mod dev;
mod doctor;
mod edit;
mod events;
mod find;
mod fleet;
mod inspect;
mod output;
mod records;
mod run;
mod schedules;
mod settings;
mod submit;
mod worker;

use std::process::ExitCode;

use baton_client::Client;
use baton_shared::{
    Invalid, Json,
    daemon::{DaemonArgs, OptionalConfig},
};

use crate::exit;

const EXAMPLES: &str = "\
Examples:
  baton dev shop:app               run an application's tasks, with the dashboard and no servers
  baton worker shop:app            run them for a manager, on Redis
  baton manager                    run that manager, on Redis and SQL
  baton run tasks.yaml             run a file of tasks to its end, with no servers
  baton submit tasks.yaml --wait   send it to a manager and wait for the results
  baton errors                     see what goes wrong most
  baton list -q 1042               find the tasks that mention something";

/// Runs background tasks, and operates a Baton manager
#[derive(clap::Parser)]
#[command(name = "baton", version, after_help = format!("{EXAMPLES}\n\n{}", exit::HELP))]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a task file to its end in this process, with no servers; exit 0 only if all finished
    #[command(after_help = "Examples:
  baton run examples/archive.yaml
  baton run tasks.yaml --json | jq '.[].result'
  baton run tasks.yaml --data state    if interrupted, the same command resumes")]
    Run(run::Run),
    /// Run a manager, an executor and an application's workers until stopped, on SQLite, and print the API's URL
    #[command(after_help = "Examples:
  baton dev shop:app --reload
  baton dev shop:app web.ts
  baton dev tasks.yaml --data state --listen 127.0.0.1:8000")]
    Dev(dev::Dev),
    /// Run an executor and an application's workers until stopped, on Redis
    #[command(after_help = "Examples:
  BATON_REDIS_URL=redis://127.0.0.1 baton worker shop:app
  baton worker dist/shop.js --processes 2 --concurrency 500
  baton worker shop:app --set max_calls=10000 --set max_memory=1GB")]
    Worker(worker::Worker),
    /// Replay an application's unfinished tasks against this code, running no step; exit 1 if any would go wrong
    #[command(after_help = "Examples:\n  baton check shop:app\n  baton check dist/shop.js --json")]
    Check(check::Check),
    /// Run a manager: it keeps tasks in SQL, sends due ones to executors, and serves the API and the dashboard
    #[command(
        version,
        after_help = "Examples:
  BATON_REDIS_URL=redis://127.0.0.1 BATON_DATABASE_URL=postgres://localhost/baton baton manager
  baton manager --config manager.yaml --set retention=30d"
    )]
    Manager(OptionalConfig),
    /// Run an executor with the methods and workers of a config, on Redis
    #[command(version, after_help = "Example:\n  baton executor --config executor.yaml --set main_name=billing")]
    Executor(DaemonArgs),
    /// Send the tasks of a file to a manager, all or none, and print their ids
    #[command(after_help = "Examples:
  baton submit tasks.yaml
  baton submit tasks.yaml --wait --json | jq '.[].result'
  echo '{\"commands\": [{\"method\": \"echo\"}]}' | baton submit -")]
    Submit(submit::Submit),
    /// Show one task: its status, params, steps, results, error and failed subtasks
    #[command(after_help = "Examples:\n  baton get invoice-1042\n  baton get invoice-1042 --wait --json")]
    Get(inspect::Get),
    /// List tasks, newest first
    #[command(after_help = "Examples:
  baton list -q order-1042
  baton list --method charge --error-type TimeoutError --after 2h
  baton list --status failed,cancelled --app billing
  baton list --limit 5000 --json | jq -r '.[].id'")]
    List(find::List),
    /// Count failures by application, method and error type, commonest first
    #[command(after_help = "Examples:\n  baton errors\n  baton errors --app billing --after 1d")]
    Errors(find::Errors),
    /// Print what a task's handlers have logged
    #[command(after_help = "Examples:\n  baton logs invoice-1042\n  baton logs invoice-1042 --follow")]
    Logs(records::Logs),
    /// Follow what a task emits, until it ends
    #[command(after_help = "Examples:\n  baton stream chat-7\n  baton stream chat-7 --json")]
    Stream(output::Stream),
    /// Print the last state that a task has set
    #[command(after_help = "Example:\n  baton state chat-7")]
    State(output::State),
    /// List the last runs of a cron task, newest first
    #[command(after_help = "Example:\n  baton runs nightly-report")]
    Runs(records::Runs),
    /// Show the tasks that a task depends on and holds up, each after all that it waits for
    #[command(after_help = "Example:\n  baton graph publish-report")]
    Graph(inspect::Graph),
    /// Show a task's changes of status, oldest first
    #[command(after_help = "Example:\n  baton history invoice-1042")]
    History(inspect::History),
    /// Show every step that a task's function has recorded, oldest first
    #[command(after_help = "Example:\n  baton steps order-7")]
    Steps(inspect::Steps),
    /// Stop tasks for good, with their subtasks
    #[command(after_help = "Example:\n  baton cancel invoice-1042 invoice-1043")]
    Cancel(act::Act),
    /// Hold tasks until they are resumed; a running stage finishes first
    #[command(after_help = "Example:\n  baton pause nightly-report")]
    Pause(act::Act),
    /// Let paused tasks go on
    #[command(after_help = "Example:\n  baton resume nightly-report")]
    Resume(act::Act),
    /// Run failed tasks again from their current stage, or any task from a step or stage
    #[command(after_help = "Examples:
  baton retry invoice-1042
  baton retry order-7 --from-step ship
  baton retry extract --dependents")]
    Retry(act::Retry),
    /// Correct the params or other values of a task that is not running
    #[command(after_help = "Examples:
  baton edit invoice-1042 --param email=ada@example.com --retry
  baton edit invoice-1042 --stage 2 --params '{\"copies\": 1}'
  baton edit invoice-1042 --commands stages.yaml")]
    Edit(edit::Edit),
    /// Retry, cancel, pause, resume or delete all tasks that match; it counts them and asks first
    #[command(after_help = "Examples:
  baton bulk retry --method charge --error-type TimeoutError
  baton bulk cancel --app billing --status idle --dry-run
  baton bulk delete --status failed --before 30d --yes")]
    Bulk(find::Bulk),
    /// Start a new run of tasks from their first stage
    #[command(after_help = "Example:\n  baton reset invoice-1042")]
    Reset(act::Act),
    /// Send a task the message that its function or its _MESSAGE_ stage waits for
    #[command(after_help = "Examples:
  baton message order-7 '{\"approved\": true}'
  baton message order-7 --name approval true
  baton message order-7 - < answer.json")]
    Message(act::Message),
    /// Publish an event, which starts its subscribers and ends the waits for it
    #[command(after_help = "Example:\n  baton publish document.uploaded '{\"pages\": 3}' --key doc-7")]
    Publish(events::Publish),
    /// List the events that have been published, newest first
    #[command(after_help = "Examples:\n  baton published\n  baton published document.uploaded --key doc-7 --json")]
    Published(events::Published),
    /// Show, make, change, pause, trigger or delete schedules
    #[command(after_help = "Examples:
  baton schedules --group acme
  baton schedules digest:acme --set digest.yaml --cron '0 9 * * 1' --timezone Asia/Tokyo
  baton schedules digest:acme --trigger")]
    Schedules(schedules::Schedules),
    /// Delete tasks that are done, but for cron and system tasks and those that a live task needs
    #[command(after_help = "Examples:
  baton purge --older-than 30d
  baton purge --older-than 0 --status finished --app billing")]
    Purge(settings::Purge),
    /// List the live executors
    #[command(after_help = "Example:\n  baton executors --url http://127.0.0.1:7420")]
    Executors(fleet::Executors),
    /// Have an executor finish what it has and take no more, or take tasks again
    #[command(after_help = "Examples:\n  baton drain EXECUTOR_ID --wait\n  baton drain EXECUTOR_ID --resume")]
    Drain(fleet::Drain),
    /// Show the throughput, failures, wait and duration of each method
    #[command(
        after_help = "Examples:\n  baton activity --range day\n  baton activity --app billing --method charge --json"
    )]
    Activity(records::Activity),
    /// Count tasks by application and status
    #[command(after_help = "Examples:\n  baton stats\n  baton stats --json | jq .tasks.FAILED")]
    Stats(fleet::Stats),
    /// Show or change the limits of applications
    #[command(after_help = "Examples:
  baton apps
  baton apps billing --pause
  baton apps billing --resume --max-concurrency 20 --rate-limit 100/1m")]
    Apps(settings::Apps),
    /// Show, set or delete types, which are named defaults for tasks
    #[command(after_help = "Examples:
  baton types
  echo '{app_name: mailer, max_retries: 5}' | baton types mail --set -
  baton types mail --delete")]
    Types(settings::Types),
    /// Make a temporary token with fewer rights; this needs the manager's own
    #[command(after_help = "Example:\n  baton token --scopes read,submit --apps billing --ttl 8h")]
    Token(access::Token),
    /// Show, make or revoke named keys, which are for programs
    #[command(after_help = "Examples:
  baton keys
  baton keys shop-web --scopes read,submit --apps shop
  baton keys shop-web --revoke")]
    Keys(access::Keys),
    /// Show or end the dashboard's sessions
    #[command(after_help = "Examples:\n  baton sessions\n  baton sessions ada@example.com --end")]
    Sessions(access::Sessions),
    /// Show who has changed what, newest first
    #[command(
        after_help = "Examples:\n  baton audit invoice-1042\n  baton audit --actor key:ci --action tasks.delete --json"
    )]
    Audit(access::Audit),
    /// Check a config and the servers and programs that it names, and say how to fix what is wrong
    #[command(after_help = "Examples:
  baton doctor --config manager.yaml
  baton doctor --config executor.yaml --set main_name=billing")]
    Doctor(doctor::Doctor),
    /// Print the next times of a cron schedule, in UTC
    #[command(after_help = "Examples:
  baton cron '*/15 * * * *'
  baton cron '30 2 * * *' --timezone America/New_York --after 2030-03-09T12:00:00Z --count 3")]
    Cron(cron::Cron),
    /// Print a shell's completion script
    #[command(after_help = "Examples:
  source <(baton completions bash)
  baton completions fish > ~/.config/fish/completions/baton.fish")]
    Completions(completions::Completions),
}

/// Reads one of a few words, as the API does.
fn keyword<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, Invalid> {
    Json::string(text).decode()
}

impl Cli {
    pub async fn execute(self) -> ExitCode {
        let outcome = match self.command {
            Command::Manager(flags) => return baton_manager::program::main(flags).await,
            Command::Executor(flags) => return baton_executor::program::main(flags).await,
            Command::Run(command) => command.execute().await,
            Command::Dev(command) => command.execute().await,
            Command::Worker(command) => command.execute().await,
            Command::Submit(command) => command.execute().await,
            Command::Steps(command) => command.execute().await,
            Command::Get(command) => command.execute().await,
            Command::List(command) => command.execute().await,
            Command::Errors(command) => command.execute().await,
            Command::Logs(command) => command.execute().await,
            Command::Stream(command) => command.execute().await,
            Command::State(command) => command.execute().await,
            Command::Runs(command) => command.execute().await,
            Command::Graph(command) => command.execute().await,
            Command::Edit(command) => command.execute().await,
            Command::Bulk(command) => command.execute().await,
            Command::Drain(command) => command.execute().await,
            Command::Activity(command) => command.execute().await,
            Command::History(command) => command.execute().await,
            Command::Cancel(command) => command.execute(Client::cancel).await,
            Command::Pause(command) => command.execute(act::pause).await,
            Command::Resume(command) => command.execute(Client::resume).await,
            Command::Retry(command) => command.execute().await,
            Command::Reset(command) => command.execute(Client::reset).await,
            Command::Message(command) => command.execute().await,
            Command::Executors(command) => command.execute().await,
            Command::Stats(command) => command.execute().await,
            Command::Publish(command) => command.execute().await,
            Command::Published(command) => command.execute().await,
            Command::Schedules(command) => command.execute().await,
            Command::Purge(command) => command.execute().await,
            Command::Apps(command) => command.execute().await,
            Command::Types(command) => command.execute().await,
            Command::Token(command) => command.execute().await,
            Command::Keys(command) => command.execute().await,
            Command::Sessions(command) => command.execute().await,
            Command::Audit(command) => command.execute().await,
            Command::Check(command) => command.execute().await,
            Command::Doctor(command) => command.execute().await,
            Command::Cron(command) => command.execute(),
            Command::Completions(command) => command.execute(),
        };
        outcome.unwrap_or_else(|error| exit::report(&error)).into()
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_well_formed_and_has_an_example() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains(&format!("baton {}", command.get_name())), "{}", command.get_name());
        }
    }
}
