//! The name of a ready queue, and its form in the column `queue`.

use std::{fmt, str::FromStr};

use baton_shared::{AppName, Label, text};

use super::Task;

/// The tasks of one target, priority and share that are ready to run, served by due time and then order of submission.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Queue {
    pub target: Target,
    pub priority: i32,
    /// Queues of one target and priority take turns.
    pub share: Option<Label>,
}

/// What a queue waits for.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    /// Room in an application's window, or an owner on a board.
    App(AppName),
    /// A permit for a concurrency key.
    Key(Label),
    /// Room in the limit of a rate key.
    Rate(Label),
    /// Enough others for a batch, and then room in its application's window.
    Batch(BatchKind),
    /// An executor that has this method.
    Method(Label),
    /// The departure of this application's last executor that does not know steps.
    Steps(AppName),
    /// The same for one that takes only one wait at a time.
    Waits(AppName),
}

/// What tasks must have in common to share a call.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BatchKind {
    pub app: AppName,
    pub size: usize,
    pub wait_millis: i64,
    /// A digest of its method, its key and its time limits.
    rest: Label,
}

impl BatchKind {
    /// None if the task's next call is its own.
    pub(super) fn of(task: &Task, app: &AppName) -> Option<Self> {
        let batch = task.spec.batch.as_ref().filter(|_| task.reverting().is_none())?;
        let [stage] = &task.spec.commands[..] else { return None };
        let millis = |span: baton_shared::Span| span.get().as_millis() as i64;
        let limits = (millis(task.spec.max_exec_timeout()), stage.max_timeout.map(millis), task.alone);
        let rest = text::digest(&baton_shared::json::to_text(&(&stage.method, &batch.key, limits)));
        let (size, wait_millis) = (batch.size as usize, millis(batch.wait));
        Some(Self { app: app.clone(), size, wait_millis, rest: Label::unchecked(&rest) })
    }

    /// It comes before all others of the application.
    pub fn first_of(app: AppName) -> Self {
        Self { app, size: 0, wait_millis: 0, rest: Label::unchecked("") }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(' ');
        let (app, size) = (AppName::unchecked(parts.next()?), parts.next()?.parse().ok().filter(|size| *size > 0)?);
        Some(Self { app, size, wait_millis: parts.next()?.parse().ok()?, rest: Label::unchecked(parts.next()?) })
    }
}

/// No name holds a control character.
const SEPARATOR: char = '\x1f';

impl Queue {
    /// The application of its tasks, if they wait for a concurrency key or a rate key.
    pub fn held_app(&self) -> Option<&str> {
        let share = self.share.as_deref().unwrap_or_default();
        share.split(' ').next().filter(|_| matches!(self.target, Target::Key(_) | Target::Rate(_)))
    }

    /// It differs from any key.
    pub fn name(&self) -> Label {
        Label::unchecked(&self.to_string())
    }
}

impl Target {
    /// The application that its tasks are sent to next, if they wait for nothing but room there.
    pub fn app(&self) -> Option<&AppName> {
        match self {
            Self::App(app) | Self::Batch(BatchKind { app, .. }) => Some(app),
            _ => None,
        }
    }

    /// The text of each of its queues lies between these two, with the highest priority first.
    pub fn bounds(&self) -> (String, String) {
        (format!("{self}{SEPARATOR}"), format!("{self} "))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::App(app) => write!(f, "a{app}"),
            Self::Key(key) => write!(f, "k{key}"),
            Self::Rate(key) => write!(f, "r{key}"),
            Self::Batch(BatchKind { app, size, wait_millis, rest }) => write!(f, "b{app} {size} {wait_millis} {rest}"),
            Self::Method(method) => write!(f, "m{method}"),
            Self::Steps(app) => write!(f, "s{app}"),
            Self::Waits(app) => write!(f, "w{app}"),
        }
    }
}

impl fmt::Display for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rank = i32::MAX.abs_diff(self.priority);
        write!(f, "{}{SEPARATOR}{rank:08x}{}", self.target, self.share.as_deref().unwrap_or_default())
    }
}

impl FromStr for Queue {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (target, rest) = text.split_once(SEPARATOR).ok_or(())?;
        let target = match target.split_at_checked(1).ok_or(())? {
            ("a", app) => Target::App(AppName::unchecked(app)),
            ("k", key) => Target::Key(Label::unchecked(key)),
            ("r", key) => Target::Rate(Label::unchecked(key)),
            ("b", kind) => Target::Batch(BatchKind::parse(kind).ok_or(())?),
            ("m", method) => Target::Method(Label::unchecked(method)),
            ("s", app) => Target::Steps(AppName::unchecked(app)),
            ("w", app) => Target::Waits(AppName::unchecked(app)),
            _ => return Err(()),
        };
        let (rank, share) = rest.split_at_checked(8).ok_or(())?;
        let priority = i32::MAX.wrapping_sub_unsigned(u32::from_str_radix(rank, 16).map_err(drop)?);
        Ok(Self { target, priority, share: (!share.is_empty()).then(|| Label::unchecked(share)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_sorts_by_priority_and_reads_back() {
        let target = Target::App(AppName::unchecked("app"));
        let queue = |priority| Queue { target: target.clone(), priority, share: Some(Label::unchecked("é")) };
        let queues = [i32::MAX, 1, 0, -1, i32::MIN].map(queue);
        let texts = queues.each_ref().map(Queue::to_string);
        let (low, high) = target.bounds();
        assert!(texts.is_sorted() && low < texts[0] && texts[4] < high);
        assert_eq!(texts.map(|text| text.parse::<Queue>().unwrap()), queues);
    }
}
