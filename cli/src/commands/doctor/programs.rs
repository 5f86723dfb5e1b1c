//! Whether the programs of commands and workers exist.

use std::{
    collections::BTreeMap,
    env,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use baton_shared::config::{ExecutorSettings, MethodConfig, Secret};

use super::Findings;

pub fn check(executor: &ExecutorSettings, findings: &mut Findings) {
    let commands = executor.methods.iter().filter_map(|(name, method)| match method {
        MethodConfig::Command(method) => Some((format!("methods.{name}"), &method.command, &method.env, &method.cwd)),
        _ => None,
    });
    let pools = executor.workers.0.iter().enumerate();
    let pools = pools.map(|(index, pool)| (format!("workers[{index}]"), &pool.command, &pool.env, &pool.cwd));
    for (place, command, environment, cwd) in commands.chain(pools) {
        let (program, cwd) = (command.first().map_or("", String::as_str), cwd.as_deref().unwrap_or(Path::new(".")));
        match find(program, environment, cwd) {
            _ if !cwd.is_dir() => {
                findings.fault(
                    "methods",
                    format!("{place}: there is no directory {}", cwd.display()),
                    "create it, or correct `cwd`",
                );
            }
            Some(path) => findings.ok("methods", format!("{place} runs {}", path.display())),
            None => findings.fault(
                "methods",
                format!("{place}: there is no program `{program}` that can be run"),
                "install it, make it executable, or give its whole path",
            ),
        }
    }
}

/// As the system would: a name with a slash is a path, and any other is looked for on the program's own PATH.
fn find(program: &str, environment: &BTreeMap<String, Secret>, cwd: &Path) -> Option<PathBuf> {
    let path = environment.get("PATH").map(|path| path.expose().into()).or_else(|| env::var_os("PATH"));
    let directories = if program.contains('/') { vec![PathBuf::new()] } else { env::split_paths(&path?).collect() };
    let can_run =
        |path: &PathBuf| path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0);
    directories.iter().map(|directory| cwd.join(directory).join(program)).find(can_run)
}
