//! Tasks that would keep `baton run` waiting for ever.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

use baton_shared::{Invalid, Stage, Status, TaskId, TaskSpec, api::Task, task::MapParams};

use crate::task_file;

pub fn refuse(path: &Path, tasks: &[TaskSpec]) -> Result<(), Invalid> {
    let looped = in_a_loop(tasks);
    task_file::check_each(path, tasks, |task| {
        if looped.is_some() && task.id.as_ref() == looped {
            return Err(endless("next_task", "leads back to this task, which so never ends"));
        }
        check(task)
    })
}

/// Whether a stored task is on its way to an end with no one's help.
pub fn will_end(task: &Task) -> bool {
    let needs_a_user = !task.enabled || task.status == Status::Paused || check_stages(&task.commands).is_err();
    !task.done && task.cron.is_none() && !needs_a_user
}

fn endless(place: &str, cause: &str) -> Invalid {
    Invalid::at(place, format!("{cause}, and `baton run` waits for every task to end; use `baton dev`, which stays up"))
}

fn check(task: &TaskSpec) -> Result<(), Invalid> {
    if task.cron.is_some() {
        return Err(endless("cron", "a task that repeats never ends"));
    }
    if !task.enabled() {
        return Err(endless("enabled", "a disabled task never runs"));
    }
    for (place, callback) in [("on_success", &task.on_success), ("on_failure", &task.on_failure)] {
        callback.as_deref().map_or(Ok(()), check).map_err(|error| error.within(place))?;
    }
    check_stages(&task.commands)
}

fn check_stages(stages: &[Stage]) -> Result<(), Invalid> {
    stages.iter().enumerate().try_for_each(|(index, stage)| {
        let checked = match stage.method.as_str() {
            Stage::MESSAGE if stage.max_timeout.is_none() => {
                Err(endless("", "nothing can send this stage its message"))
            }
            Stage::MAP => {
                let map = stage.params().decode::<MapParams>();
                map.and_then(|map| check_stages(&map.commands)).map_err(|error| error.within("params"))
            }
            _ => Ok(()),
        };
        checked.map_err(|error| error.within(format!("commands[{index}]")))
    })
}

/// A task that `next_task` leads back to.
fn in_a_loop(tasks: &[TaskSpec]) -> Option<&TaskId> {
    let mut next: HashMap<_, _> =
        tasks.iter().filter_map(|task| task.id.as_ref().zip(task.next_task.as_ref())).collect();
    tasks.iter().find_map(|task| {
        // Each link is followed once: a chain that joins one already walked has no loop either.
        let mut seen = HashSet::new();
        std::iter::successors(task.id.as_ref(), |id| next.remove(id)).find(|id| !seen.insert(*id))
    })
}

#[cfg(test)]
mod tests {
    use baton_shared::document::TaskFile;

    use super::*;

    fn verdict(yaml: &str) -> Result<(), String> {
        let tasks = TaskFile::parse(&yaml.replace("ECHO", "commands: [{method: echo}]")).unwrap().tasks;
        refuse(Path::new("f"), &tasks).map_err(|error| error.to_string())
    }

    #[test]
    fn each_way_of_never_ending_is_named() {
        for (yaml, place) in [
            ("[{ECHO}, {ECHO, cron: '@daily'}]", "f: task [1]: cron: "),
            ("{id: a, ECHO, enabled: false}", "f: task `a`: enabled: "),
            ("{ECHO, on_failure: {ECHO, cron: '@daily'}}", "f: task [0]: on_failure.cron: "),
            ("commands: [{method: echo}, {method: _MESSAGE_}]", "f: task [0]: commands[1]: "),
            (
                "commands: [{method: _MAP_, params: {items: [1], commands: [{method: _MESSAGE_}]}}]",
                "f: task [0]: commands[0].params.commands[0]: ",
            ),
            (
                "[{id: a, ECHO, next_task: b}, {id: b, ECHO, next_task: c}, {id: c, ECHO, next_task: b}]",
                "f: task `b`: next_task: ",
            ),
        ] {
            let error = verdict(yaml).unwrap_err();
            assert!(error.starts_with(place) && error.contains("baton dev"), "{error}");
        }
    }

    #[test]
    fn waits_and_chains_that_end_are_let_through() {
        assert_eq!(verdict("commands: [{method: _MESSAGE_, max_timeout: 1}]"), Ok(()));
        assert_eq!(verdict("[{id: a, ECHO, next_task: c}, {id: b, ECHO, next_task: a}, {id: c, ECHO}]"), Ok(()));
    }
}
