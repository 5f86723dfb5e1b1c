//! What commands need of a task file beyond its being valid.

use std::{collections::HashMap, path::Path};

use baton_shared::{
    Invalid, Json, TaskId, TaskSpec,
    document::{self, TaskFile},
};
use sha2::{Digest, Sha256};

/// Reads a file that must hold at least one task.
pub fn load(path: &Path) -> Result<TaskFile, Invalid> {
    let file = TaskFile::load(path)?;
    warn(&file.warnings);
    if file.tasks.is_empty() {
        let cause = "holds no tasks; the smallest is `commands: [{method: echo}]`";
        return Err(document::in_file(path, Invalid::new(cause)));
    }
    Ok(file)
}

pub fn warn(warnings: &[Invalid]) {
    warnings.iter().for_each(|warning| crate::show::note(format_args!("warning: {warning}")));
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

/// Names each task that has no id after its content, so that it is found again however the file around it changes.
pub fn give_lasting_ids(tasks: &mut [TaskSpec]) {
    let mut copies = HashMap::new();
    for task in tasks.iter_mut().filter(|task| task.id.is_none()) {
        let digest = Sha256::digest(Json::of(task).canonical());
        let hex: String = digest[..8].iter().map(|byte| format!("{byte:02x}")).collect();
        let copy = copies.entry(digest).and_modify(|copy| *copy += 1).or_insert(1);
        let suffix = if *copy == 1 { String::new() } else { format!("-{copy}") };
        task.id = Some(TaskId::unchecked(&format!("task-{hex}{suffix}")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(params: &[&str]) -> Vec<TaskId> {
        let yaml: String = params.iter().map(|p| format!("- commands: [{{method: echo, params: {p}}}]\n")).collect();
        let mut tasks = TaskFile::parse(&yaml).unwrap().tasks;
        give_lasting_ids(&mut tasks);
        tasks.into_iter().map(|task| task.id.unwrap()).collect()
    }

    #[test]
    fn an_id_outlasts_edits_elsewhere_and_the_order_of_keys() {
        assert_eq!(ids(&["{a: 1, b: 2}", "x"]), ids(&["new", "{b: 2, a: 1}", "x"])[1..]);
    }

    #[test]
    fn equal_tasks_stay_apart() {
        let ids = ids(&["x", "x", "y"]);
        assert!(ids[0] != ids[1] && ids[0] != ids[2] && ids[1] != ids[2]);
    }
}
