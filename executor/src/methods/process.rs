//! Starting the programs of commands and workers, and saying how they ended.

use std::{collections::BTreeMap, io, path::Path, process::ExitStatus, time::Duration};

use baton_shared::config::Secret;
pub use baton_system::{Group, ProcessTree, resident_bytes, signals::was_asked_to_stop};
use tokio::process::Command;

/// How much of the end of standard error goes into a failure's message.
pub const STDERR_BYTES: usize = 4096;
/// With the group dead, the pipes close at once, unless a process that has left the group holds them.
pub const PIPES_CLOSE_WITHIN: Duration = Duration::from_millis(500);
/// Ample time to find and kill a process's descendants.
pub const KILL_WITHIN: Duration = Duration::from_secs(2);

/// A program with the executor's environment, less what is Baton's own.
pub fn command(program: &str, env: &BTreeMap<String, Secret>, cwd: Option<&Path>) -> Command {
    let mut command = Command::new(program);
    // Any of these may set a variable of the config, such as a token or a URL with a password.
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"BATON_")) {
        command.env_remove(name);
    }
    command.env_remove("TRACEPARENT").envs(env.iter().map(|(name, value)| (name, value.expose())));
    if let Some(directory) = cwd {
        command.current_dir(directory);
    }
    command
}

pub fn cannot_start(program: &str, cwd: Option<&Path>, error: &io::Error) -> String {
    let place = cwd.map(|cwd| format!(" in {}", cwd.display())).unwrap_or_default();
    format!("cannot start `{program}`{place}: {error}")
}

/// Completes "the program ...".
pub fn ending(status: ExitStatus) -> String {
    status.code().map_or_else(|| format!("was ended by {status}"), |code| format!("exited with code {code}"))
}
