use std::{collections::BTreeMap, path::Path};

use serde::{Deserialize, Deserializer, de::IgnoredAny};
use serde_json::value::RawValue;

use super::Reading;
use crate::{
    Invalid, TaskSpec,
    config::{MethodConfig, WorkerConfig, Workers},
    json, limits, task,
};

/// A file of tasks: each of its documents is one task, a list, or `{methods, workers, tasks}`.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct TaskFile {
    pub methods: BTreeMap<String, MethodConfig>,
    pub workers: Vec<WorkerConfig>,
    pub tasks: Vec<TaskSpec>,
    /// What was read in one way, but may have been meant in another.
    pub warnings: Vec<Invalid>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Bundle<'a> {
    #[serde(default)]
    methods: BTreeMap<String, MethodConfig>,
    #[serde(default)]
    workers: Workers,
    #[serde(default, borrow)]
    tasks: Option<&'a RawValue>,
}

/// Looks for its keys without keeping any, of which there may be millions.
fn is_bundle(value: &RawValue) -> bool {
    #[derive(Deserialize)]
    struct Keys {
        #[serde(default, deserialize_with = "present")]
        methods: bool,
        #[serde(default, deserialize_with = "present")]
        workers: bool,
        #[serde(default, deserialize_with = "present")]
        tasks: bool,
    }

    fn present<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
        IgnoredAny::deserialize(input).map(|_| true)
    }

    // One of them is there twice if this fails, and reading the bundle will say so.
    let has_any = |keys: Keys| keys.methods || keys.workers || keys.tasks;
    value.get().starts_with('{') && serde_json::from_str(value.get()).map_or(true, has_any)
}

impl TaskFile {
    pub fn load(path: &Path) -> Result<Self, Invalid> {
        super::read(path)
            .and_then(|text| Self::read(&text, Reading::of(path)))
            .map_err(|error| super::in_file(path, error))
    }

    pub fn parse(text: &str) -> Result<Self, Invalid> {
        Self::read(text, Reading::default())
    }

    fn read(text: &str, mut reading: Reading) -> Result<Self, Invalid> {
        let mut file = Self::default();
        for document in reading.documents(text)? {
            file.add(document.json.raw()).map_err(|error| document.locate(error))?;
            if file.tasks.len() > limits::REQUEST_TASKS {
                return Err(Invalid::new(format!(
                    "more than the limit of {} tasks in a request",
                    limits::REQUEST_TASKS
                )));
            }
        }
        Ok(Self { warnings: reading.warnings(), ..file })
    }

    fn add(&mut self, value: &RawValue) -> Result<(), Invalid> {
        if !is_bundle(value) {
            return self.add_tasks(value);
        }
        let bundle: Bundle = json::parse(value.get())?;
        for (name, method) in bundle.methods {
            if self.methods.insert(name.clone(), method).is_some() {
                return Err(Invalid::at(format!("methods.{name}"), "is already defined by an earlier document"));
            }
        }
        self.workers.extend(bundle.workers.0);
        bundle.tasks.map_or(Ok(()), |tasks| self.add_tasks(tasks).map_err(|error| error.within("tasks")))
    }

    fn add_tasks(&mut self, value: &RawValue) -> Result<(), Invalid> {
        if !value.get().starts_with('[') {
            self.tasks.push(TaskSpec::parse(value.get())?);
            return Ok(());
        }
        for (index, task) in task::split_batch(value.get())?.into_iter().enumerate() {
            self.tasks.push(TaskSpec::parse(task.get()).map_err(|error| error.within(format!("[{index}]")))?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_the_same_tasks() {
        let task = |id| format!(r#"{{"id": "{id}", "restart_policy": "FIRST", "commands": [{{"method": "echo"}}]}}"#);
        let expected = TaskFile::parse(&format!("[{}, {}]", task(1), task(2))).unwrap().tasks;
        assert_eq!(expected.len(), 2);
        for text in [
            format!("{}\r\n\r\n{}\r\n", task(1), task(2)),
            format!("---\n{}\n---\n- {}\n---\n", task(1), task(2)),
            "tasks:\r\n- &a {id: 1, restart_policy: first, commands: [{method: echo}]}\r\n\r\n- {<<: *a, id: 2}"
                .to_owned(),
        ] {
            assert_eq!(TaskFile::parse(&text).unwrap().tasks, expected, "{text}");
        }
    }

    #[test]
    fn an_error_names_its_line() {
        let error = |text| TaskFile::parse(text).unwrap_err().to_string();
        assert!(
            error("tasks:\n- commands:\n  - method: a\n    parms: 1")
                .starts_with("line 4: tasks[0].commands[0].parms: unknown")
        );
        assert!(error("{\"commands\":[{\"method\":\"a\"}]}\n\n{}").starts_with("line 3: commands:"));
        assert!(error("{\"commands\":[{\"method\":\"a\"}]}\n{\"id\" 1}").contains("line 2"));
    }
}
