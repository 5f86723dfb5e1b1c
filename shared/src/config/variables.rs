//! `[name]` and `[name:default]` in a config file.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap},
};

use crate::{Invalid, Json, document::Node, json, limits};

pub(super) struct Variables<'a> {
    pub set: &'a [(String, String)],
    pub environment: &'a dyn Fn(&str) -> Option<String>,
    /// From the file's `vars` and `main`.
    pub file: HashMap<String, Node>,
    /// Bytes put in so far. Variables that name each other can multiply as YAML aliases do.
    pub expanded: Cell<usize>,
    /// The names that have been asked for.
    pub read: RefCell<BTreeSet<String>>,
}

fn reference(text: &str) -> Option<(&str, Option<&str>)> {
    let inner = text.strip_prefix('[')?.strip_suffix(']')?;
    let (name, default) = inner.split_once(':').map_or((inner, None), |(name, default)| (name, Some(default)));
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
    (starts_well && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')).then_some((name, default))
}

impl Variables<'_> {
    pub fn get(&self, name: &str) -> Option<Node> {
        self.read.borrow_mut().insert(name.to_owned());
        let set = self.set.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.clone());
        let outside = set.or_else(|| (self.environment)(&format!("BATON_{}", name.to_uppercase())));
        outside.map(Node::Text).or_else(|| self.file.get(name).cloned())
    }

    /// A warning for each `--set` that has had no effect. Its value may be a secret.
    pub fn unread(&self) -> Vec<Invalid> {
        let read = self.read.borrow();
        let known = Vec::from_iter(read.iter().map(String::as_str)).join(", ");
        // `baton worker` passes these two on to its handlers.
        let unread = self.set.iter().filter(|(name, _)| !read.contains(name) && !["url", "token"].contains(&&**name));
        let cause = format!("nothing reads this variable. These are read: {known}. Other settings need a config file");
        unread.map(|(name, _)| Invalid::at(format!("--set {name:.100}"), &cause)).collect()
    }

    fn count(&self, value: &Json) -> Result<(), Invalid> {
        self.expanded.set(self.expanded.get() + value.text().len());
        if self.expanded.get() > limits::TASK_BYTES {
            return Err(Invalid::too_large("what the variables expand to", limits::TASK_BYTES));
        }
        json::check_depth(value.text())
    }

    /// Replaces each variable in `node`. Nothing under `tasks` is one, so that templates are safe.
    pub fn apply(&self, node: &mut Node) -> Result<(), Invalid> {
        match node {
            Node::Text(text) => {
                if let Some(quoted) =
                    text.strip_prefix('`').and_then(|t| t.strip_suffix('`')).filter(|t| reference(t).is_some())
                {
                    *text = quoted.to_owned();
                } else if let Some((name, default)) = reference(text) {
                    let default = default
                        .map(|text| if text == "null" { Node::Literal(Json::null()) } else { Node::Text(text.into()) });
                    *node = self.get(name).or(default).ok_or_else(|| undefined(name))?;
                    self.count(&node.to_json()?)?;
                }
                Ok(())
            }
            Node::List(items) => items
                .iter_mut()
                .enumerate()
                .try_for_each(|(i, item)| self.apply(item).map_err(|e| e.within(format!("[{i}]")))),
            Node::Map(members) => members
                .iter_mut()
                .filter(|member| member.key != "tasks")
                .try_for_each(|member| self.apply(&mut member.value).map_err(|error| error.within(&member.key))),
            Node::Literal(_) => Ok(()),
        }
    }
}

fn undefined(name: &str) -> Invalid {
    let upper = name.to_uppercase();
    Invalid::new(format!(
        "the variable `{name}` is not defined; give it with --set {name}=VALUE, BATON_{upper} or `vars`"
    ))
}
