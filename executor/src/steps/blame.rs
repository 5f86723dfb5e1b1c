//! Works out which records a Rust handler has failed by.

use baton_shared::{Failure, Label, wire::Forget};

#[derive(Default)]
pub struct Blame {
    failures: Vec<Failed>,
    /// How many steps and waits the handler has asked for.
    asked: u64,
}

struct Failed {
    name: Label,
    error: Failure,
    is_wait: bool,
    /// What `asked` was when the handler was given it.
    given_at: Option<u64>,
}

impl Blame {
    pub fn note_ask(&mut self) {
        self.asked += 1;
    }

    pub fn note_failure(&mut self, name: &Label, error: &Failure, is_wait: bool, is_given: bool) {
        let given_at = is_given.then_some(self.asked);
        match self.failures.iter_mut().rfind(|failed| failed.name == *name) {
            Some(failed) => failed.given_at = given_at,
            None => self.failures.push(Failed { name: name.clone(), error: error.clone(), is_wait, given_at }),
        }
    }

    /// An error is a value, so the cause of one is known by its text.
    pub fn for_error(&self, error: &Failure) -> Forget {
        let is_same = |failed: &&Failed| (&failed.error.kind, &failed.error.message) == (&error.kind, &error.message);
        let is_quoted =
            |failed: &&Failed| !failed.error.message.is_empty() && error.message.contains(&failed.error.message);
        let cause = self.failures.iter().rfind(is_same).or_else(|| self.failures.iter().rfind(is_quoted));
        let is_cause = |failed: &Failed| cause.is_some_and(|cause| cause.name == failed.name);
        let names = |keep: &dyn Fn(&Failed) -> bool| {
            self.failures.iter().filter(|failed| keep(failed)).map(|failed| failed.name.clone()).collect()
        };
        Forget {
            steps: names(&|it| !it.is_wait && (is_cause(it) || it.given_at.is_none_or(|at| at == self.asked))),
            waits: names(&|it| it.is_wait && is_cause(it)),
        }
    }
}
