//! Gives out the names of a Rust handler's steps, and notices where a replay could give them to other branches.

use std::collections::{HashMap, HashSet};

use baton_shared::{Failure, Label, limits};

use super::{driver, invalid_step};

#[derive(Default)]
pub struct Names {
    /// Each name that is taken, with the last number that was added to it and the Tokio task that took it first.
    taken: HashMap<String, (u32, Option<tokio::task::Id>)>,
    /// What the handler has asked for since it last settled, each with the first name that it got.
    recent: HashMap<String, Label>,
    /// Those that it has asked for while other outside work was under way.
    contested: HashSet<String>,
    /// For a branch that began beside another with the same name: the first of those names, and its own.
    twins: HashMap<Label, (Label, Label)>,
    /// The same for the branch that is reacting.
    reacting: Option<(Label, Label)>,
}

pub fn label(name: &str) -> Result<Label, Failure> {
    let fault = if name.is_empty() {
        "cannot be empty".to_owned()
    } else if name.chars().any(char::is_control) {
        format!("cannot have control characters, as {name:.60?} does")
    } else if name.len() > limits::NAME_BYTES {
        format!(
            "can be at most {} bytes, with anything that is added to it, and {name:.60?} is longer",
            limits::NAME_BYTES
        )
    } else {
        return Ok(Label::unchecked(name));
    };
    Err(invalid_step(format!("a step's name {fault}")))
}

pub fn raced(name: &str) -> Failure {
    invalid_step(format!(
        "two branches ask for `{name}` in no fixed order, so a replay could swap their results; give each its own name"
    ))
}

impl Names {
    /// Whether a replay could find another branch taking this name first.
    pub fn is_raced(&self, given: &str) -> bool {
        let is_elsewhere = self.taken.get(given).is_some_and(|(_, task)| *task != tokio::task::try_id());
        is_elsewhere || (driver::is_reaction() == Some(false) && self.contested.contains(given))
    }

    /// The name itself, or with `#2`, `#3` and so on if it has been used.
    pub fn take(&mut self, given: &str) -> Result<Label, Failure> {
        let (mut name, task) = (given.to_owned(), tokio::task::try_id());
        if let Some((mut count, first)) = self.taken.get(given).copied() {
            while self.taken.contains_key(&name) {
                count += 1;
                name = format!("{given}#{count}");
            }
            self.taken.insert(given.to_owned(), (count, first));
        }
        let label = label(&name)?;
        self.taken.insert(name, (1, task));
        let first = self.recent.entry(given.to_owned()).or_insert_with(|| label.clone()).clone();
        if first != label {
            self.twins.extend([first.clone(), label.clone()].map(|own| (own.clone(), (first.clone(), own))));
        } else {
            self.twins.extend(self.reacting.clone().map(|twin| (label.clone(), twin)));
        }
        Ok(label)
    }

    pub fn settle(&mut self, has_outside_work: bool) {
        self.contested.extend(self.recent.drain().map(|(given, _)| given));
        if !has_outside_work {
            self.contested.clear();
        }
        self.reacting = None;
    }

    /// The branch that asked for this is given its result.
    pub fn react_to(&mut self, name: &Label) {
        self.reacting = self.twins.remove(name);
    }

    /// The name that this branch began with, if its twin has just won a race. `select!` starts branches in a random order.
    pub fn lost_to_twin(&self, name: &Label) -> Option<&Label> {
        let ((first, own), (winners_first, winner)) = (self.twins.get(name)?, self.reacting.as_ref()?);
        (first == winners_first && own != winner).then_some(first)
    }
}
