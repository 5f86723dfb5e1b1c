//! What commands need of a task file beyond its being valid.

use std::path::Path;

use baton_shared::{
    Invalid, TaskSpec,
    document::{self, TaskFile},
};

/// Reads a file that must hold at least one task.
pub fn load(path: &Path) -> Result<TaskFile, Invalid> {
    let file = TaskFile::load(path)?;
    if file.tasks.is_empty() {
        let cause = "holds no tasks; the smallest is `commands: [{method: echo}]`";
        return Err(document::in_file(path, Invalid::new(cause)));
    }
    Ok(file)
}

/// Refuses the first task that fails `check`, naming it by its id or else its position.
pub fn check_each(
    path: &Path,
    tasks: &[TaskSpec],
    check: impl Fn(&TaskSpec) -> Result<(), Invalid>,
) -> Result<(), Invalid> {
    tasks.iter().enumerate().try_for_each(|(index, task)| {
        check(task).map_err(|error| {
            let name = task.id.as_ref().map_or_else(|| format!("[{index}]"), |id| format!("`{id}`"));
            document::in_file(path, Invalid::at(format!("task {name}"), error))
        })
    })
}
