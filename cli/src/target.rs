//! An application's code, as `baton dev` and `baton worker` name it, and the workers that run it.

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use baton_shared::{
    Invalid,
    config::{Count, Secret, WorkerConfig},
};

pub const NODE_EXTENSIONS: [&str; 6] = ["js", "mjs", "cjs", "ts", "mts", "cts"];
/// Prints where the package that is installed for a file has its worker.
const FIND_NODE_WORKER: &str = "require('module').createRequire(process.argv[1]).resolve('baton-tasks/worker')";

/// The flags that `dev` and `worker` share.
#[derive(clap::Args)]
pub struct WorkerFlags {
    /// The most calls at once in each worker process [default: 32]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub concurrency: Option<u32>,
    /// How many worker processes to run [default: one for `dev`, and one for each core for `worker`]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub processes: Option<u32>,
}

pub enum Target {
    /// `module:app`, or `path.py:app`.
    Python(String),
    Node(PathBuf),
}

impl Target {
    /// None for anything else, which may be a task file.
    pub fn recognise(argument: &Path) -> Option<Self> {
        let extension = argument.extension().and_then(|extension| extension.to_str()).unwrap_or_default();
        if NODE_EXTENSIONS.contains(&extension) {
            return Some(Self::Node(argument.to_owned()));
        }
        let text = argument.to_str()?;
        let is_python = extension == "py" || (text.contains(':') && !argument.exists());
        is_python.then(|| Self::Python(text.to_owned()))
    }

    pub fn of_code(argument: &Path) -> Result<Self, Invalid> {
        let cause = "expected `module:app` for Python, or a .js, .mjs, .cjs or .ts file";
        Self::recognise(argument).ok_or_else(|| Invalid::at(argument.display(), cause))
    }

    /// `url` and `token` are the manager's, for handlers that enqueue.
    pub fn pool(&self, flags: &WorkerFlags, url: Option<&str>, token: Option<&str>) -> Result<WorkerConfig, Invalid> {
        let mut pool = WorkerConfig::new(match self {
            Self::Python(target) => vec![python(), "-m".into(), "baton_tasks".into(), target.clone()],
            Self::Node(file) => node_command(file)?,
        });
        (pool.concurrency, pool.processes) = (flags.concurrency.map(Count::new), flags.processes.map(Count::new));
        let given = [("BATON_URL", url), ("BATON_TOKEN", token)];
        pool.env.extend(given.into_iter().filter_map(|(name, value)| Some((name.to_owned(), Secret::new(value?)))));
        Ok(pool)
    }
}

/// That of the environment that this program was installed in, which need not be on PATH.
fn python() -> String {
    // The library has started this program, from an environment of its own.
    if let Ok(python) = std::env::var("_BATON_PYTHON") {
        return python;
    }
    let beside = std::env::current_exe().map(|program| program.with_file_name("python3"));
    let beside = beside.ok().filter(|python| python.is_file());
    beside.and_then(|python| python.into_os_string().into_string().ok()).unwrap_or_else(|| "python3".to_owned())
}

fn node_command(file: &Path) -> Result<Vec<String>, Invalid> {
    let refuse = |cause: String| Invalid::at(file.display(), cause);
    let path = file.canonicalize().map_err(|error| refuse(error.to_string()))?;
    let path = path.to_str().ok_or_else(|| refuse("its path is not UTF-8".to_owned()))?;
    let found = Command::new("node").args(["--print", FIND_NODE_WORKER, path]).stdin(Stdio::null()).output();
    let found = found.map_err(|error| refuse(format!("cannot start `node`: {error}")))?;
    // Modules that NODE_OPTIONS loads may print before it.
    match String::from_utf8_lossy(&found.stdout).lines().last().filter(|_| found.status.success()) {
        Some(worker) => Ok(["node", "--enable-source-maps", worker, path].map(str::to_owned).into()),
        None => Err(refuse("the package `baton-tasks` is not installed for it; add it with `npm install`".to_owned())),
    }
}
