//! The parts of a filter that no index serves. SQL passes over most tasks that do not fit, and the rest are checked here.

use std::fmt::Write;

use baton_shared::{ExecutorId, Label, Timestamp, json};

use super::TextSearch;
use crate::lifecycle::Task;

/// Only so many characters of each column are searched, so that large values cannot make a search slow.
const SEARCHED: usize = 65_536;

#[derive(Debug, Clone, Default)]
pub struct Conditions {
    pub method: Option<Label>,
    pub error_type: Option<Label>,
    pub user_id: Option<Label>,
    pub kind: Option<Label>,
    pub executor_id: Option<ExecutorId>,
    pub text: Option<Label>,
    /// Of submission. These two become a stretch of `seq`.
    pub after: Option<Timestamp>,
    pub before: Option<Timestamp>,
    pub failed_after: Option<Timestamp>,
}

impl Conditions {
    /// Whether tasks must be read to find those that fit.
    pub fn needs_scan(&self) -> bool {
        let labels = [&self.method, &self.error_type, &self.user_id, &self.kind, &self.text];
        labels.iter().any(|label| label.is_some()) || self.executor_id.is_some() || self.failed_after.is_some()
    }

    /// SQL that begins with `AND`, and its values, which it numbers from `{first}`. `find` is the function that gives
    /// the place of one text in another.
    pub(super) fn sql(&self, find: &str, first: usize) -> (String, Vec<String>) {
        let (mut sql, mut values) = (String::new(), Vec::new());
        let mut value = |text: String| {
            values.push(text);
            format!("{{{}}}", first + values.len() - 1)
        };
        for (wanted, column, key, or_else) in [
            // Large stages may be stored apart from the row.
            (self.method.as_deref(), "commands", "method", " OR shared IS NOT NULL"),
            (self.error_type.as_deref(), "error", "type", ""),
            (self.user_id.as_deref(), "options", "user_id", ""),
            (self.executor_id.as_deref(), "state", "by", ""),
        ] {
            if let Some(wanted) = wanted {
                let member = value(format!("\"{key}\":{}", json::to_text(&wanted)));
                let _ = write!(
                    sql,
                    " AND (octet_length({column}) > {SEARCHED} OR {find}({column}, {member}) > 0{or_else})"
                );
            }
        }
        if self.failed_after.is_some() {
            sql += " AND error IS NOT NULL";
        }
        if let Some(kind) = &self.kind {
            let _ = write!(sql, " AND coalesce(type_name, '') = {}", value(kind.to_string()));
        }
        if let Some(text) = &self.text {
            let columns = ["commands", "kws", "options", "error"]
                .map(|name| format!("coalesce(substr({name}, 1, {SEARCHED}), '')"));
            // With this collation only ASCII changes case, as in SQLite, and far more quickly.
            let collation = if find == "strpos" { " COLLATE \"C\"" } else { "" };
            let all = format!("lower((id || ' ' || {}){collation})", columns.join(" || "));
            let needles = TextSearch::new(text).needles.into_iter();
            let tests: Vec<_> = needles.map(|needle| format!("{find}({all}, {}) > 0", value(needle))).collect();
            let _ = write!(sql, " AND ({})", tests.join(" OR "));
        }
        (sql, values)
    }

    /// All but that on its text.
    pub(super) fn hold_for(&self, task: &Task) -> bool {
        let has_method = |method: &Label| match self.error_type {
            Some(_) => task.failed_method() == Some(method),
            None => task.spec.commands.iter().any(|stage| stage.method == *method),
        };
        self.method.as_ref().is_none_or(has_method)
            && self.error_type.as_ref().is_none_or(|kind| task.error.as_ref().is_some_and(|error| error.kind == **kind))
            && self.user_id.as_ref().is_none_or(|user| task.spec.user_id.as_ref() == Some(user))
            && self.executor_id.as_ref().is_none_or(|executor| task.executor_id.as_ref() == Some(executor))
            && self.after.is_none_or(|after| task.times.created >= after)
            && self.before.is_none_or(|before| task.times.created < before)
            && self.failed_after.is_none_or(|after| task.failed_at() >= Some(after))
    }
}
