//! Exit codes, and the errors that lead to each.

use std::process::ExitCode;

use baton_client::Error;
use baton_shared::{Invalid, Status, api::Task};

use crate::show;

pub const HELP: &str = "\
Exit codes:
  0    success; for a command that waits, every task finished
  1    a task failed or was cancelled, `doctor` or `check` found a fault, or you answered no
  2    a bad argument, file or task
  3    the manager cannot be reached or started, or another fault of the system
  4    no such task or type
  5    the task's status forbids it, or its id belongs to a different task
  6    the token is missing, wrong or not allowed to do it
  130  interrupted";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    Success = 0,
    Unfinished = 1,
    BadInput = 2,
    Unavailable = 3,
    NotFound = 4,
    Conflict = 5,
    Denied = 6,
    Interrupted = 130,
}

impl Exit {
    pub fn of_tasks<'a>(tasks: impl IntoIterator<Item = &'a Task>) -> Self {
        if tasks.into_iter().all(|task| task.status == Status::Finished) { Self::Success } else { Self::Unfinished }
    }

    pub fn of_error(error: &anyhow::Error) -> Self {
        match error.downcast_ref() {
            Some(Error::Setup(_)) => Self::BadInput,
            Some(Error::Refused(problem)) => match problem.status {
                400 | 413 | 422 => Self::BadInput,
                401 | 403 => Self::Denied,
                404 => Self::NotFound,
                409 => Self::Conflict,
                _ => Self::Unavailable,
            },
            _ if error.is::<Invalid>() => Self::BadInput,
            _ => Self::Unavailable,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// Tells the user of an error, and what to do where the command line has a remedy.
pub fn report(error: &anyhow::Error) -> Exit {
    show::note(format_args!("error: {error:#}"));
    match error.downcast_ref() {
        Some(Error::Unreachable { .. }) => {
            show::note("Name the manager with --url or BATON_URL, or start one here with `baton dev`.");
        }
        Some(Error::Refused(problem)) if problem.status == 401 => {
            show::note("Give the manager's token with --token or BATON_TOKEN.");
        }
        _ => {}
    }
    Exit::of_error(error)
}

#[cfg(test)]
mod tests {
    use baton_shared::api::Problem;

    use super::*;

    #[test]
    fn context_does_not_hide_the_kind_of_an_error() {
        let problem = Problem { kind: "about:blank".into(), title: String::new(), status: 409, detail: String::new() };
        assert_eq!(Exit::of_error(&anyhow::Error::new(Error::Refused(problem)).context("a.yaml")), Exit::Conflict);
        assert_eq!(Exit::of_error(&anyhow::Error::new(Invalid::new("bad")).context("a.yaml")), Exit::BadInput);
        assert_eq!(Exit::of_error(&anyhow::anyhow!("disk full")), Exit::Unavailable);
    }
}
