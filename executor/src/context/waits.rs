//! Durable functions in Rust: the waits of a [`Context`].

use std::{num::NonZeroU32, time::Duration};

use baton_shared::{
    Failure, Json, Label, Stage, TaskSpec,
    api::{NewEvent, Topic},
    wire::{self, Settled, StepWait},
};
use serde::de::DeserializeOwned;

use super::{Context, steps::read};
use crate::steps::{Turn, cancelled, label};

/// One of the things that [`Context::first`] waits for.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Side<'a> {
    /// A message of this name.
    Message(&'a str),
    /// An event of this name, with this key or with any.
    Event(&'a str, Option<&'a str>),
    Timer(Duration),
    Task(&'a TaskSpec),
}

/// What [`Context::first`] gives.
#[derive(Debug, Clone, PartialEq)]
pub struct Won(wire::Won);

impl Won {
    /// That of the side that ended first.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The message, or the subtask's last result. For a timer it is null.
    pub fn value<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        self.0.value.decode().map_err(|error| misfit(self.name(), error))
    }
}

fn topic(name: &str, key: Option<&str>) -> Result<Topic, Failure> {
    Ok(Topic { name: label(name)?, key: key.map(label).transpose()? })
}

fn misfit(name: &str, error: impl std::fmt::Display) -> Failure {
    Failure::new(Failure::INVALID_MESSAGE, format!("the message `{name}` does not fit its type: {error}")).permanent()
}

impl Context {
    pub fn sleep(&self, name: &str, time: Duration) -> impl Future<Output = Result<(), Failure>> + use<'_> {
        self.wait(self.new_wait(name, |wait| wait.sleep = Some(time.into())))
    }

    /// Gives the oldest message of this name, or fails with the type `timeout`.
    pub fn receive<T: DeserializeOwned>(
        &self,
        name: &str,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<T, Failure>> + use<'_, T> {
        self.wait(self.new_wait(name, |wait| {
            (wait.message, wait.timeout) = (Some(Label::unchecked(name)), timeout.map(Into::into))
        }))
    }

    /// Gives the data of the next event of this name, with this key or with any, or fails with the type `timeout`. It may
    /// have been published at any time since the task was submitted.
    pub fn receive_event<T: DeserializeOwned>(
        &self,
        name: &str,
        key: Option<&str>,
        timeout: Option<Duration>,
    ) -> impl Future<Output = Result<T, Failure>> + use<'_, T> {
        let describe =
            |topic| self.new_wait(name, |wait| (wait.event, wait.timeout) = (Some(topic), timeout.map(Into::into)));
        self.wait(topic(name, key).and_then(describe))
    }

    /// Publishes an event once, however often the function is replayed.
    pub async fn publish(&self, name: &str, event: &NewEvent) -> Result<(), Failure> {
        let mut stage = Stage::new(Label::unchecked(Stage::PUBLISH), Some(Json::of(event)));
        stage.templates = Some(false);
        let mut task = TaskSpec::new([stage]);
        task.retention = Some(Duration::ZERO.into());
        self.call(name, &task).await.map(|_: Json| ())
    }

    /// Runs a subtask and gives its last result, or fails with the type `subtask_failed`.
    pub fn call<T: DeserializeOwned>(
        &self,
        name: &str,
        task: &TaskSpec,
    ) -> impl Future<Output = Result<T, Failure>> + use<'_, T> {
        self.wait(self.new_wait(name, |wait| wait.task = Some(Json::of(task))))
    }

    /// As [`call`](Self::call) for several, with at most `concurrency` of them at once. The results are in order.
    pub fn gather<T: DeserializeOwned>(
        &self,
        name: &str,
        tasks: &[TaskSpec],
        concurrency: Option<NonZeroU32>,
    ) -> impl Future<Output = Result<Vec<T>, Failure>> + use<'_, T> {
        self.wait(self.new_wait(name, |wait| (wait.tasks, wait.concurrency) = (Some(Json::of(&tasks)), concurrency)))
    }

    /// As [`gather`](Self::gather), but a subtask that does not finish gives a `subtask_failed` in its own place.
    pub fn gather_settled<T: DeserializeOwned>(
        &self,
        name: &str,
        tasks: &[TaskSpec],
        concurrency: Option<NonZeroU32>,
    ) -> impl Future<Output = Result<Vec<Result<T, Failure>>, Failure>> + use<'_, T> {
        let wait = self.new_wait(name, |wait| {
            (wait.tasks, wait.concurrency, wait.settled) = (Some(Json::of(&tasks)), concurrency, true)
        });
        async move {
            let name = wait.as_ref().map_err(Failure::clone)?.name.clone();
            let each = |settled| match settled {
                Settled::Result(result) => read(&name, &result).map(Ok),
                Settled::Failed(task) => {
                    let message = format!("a subtask of `{name}` did not finish");
                    Ok(Err(Failure::new(Failure::SUBTASK_FAILED, message).details(task).permanent()))
                }
            };
            self.wait::<Vec<Settled>>(wait).await?.into_iter().map(each).collect()
        }
    }

    /// Waits for whichever of these ends first. Of the others, a message stays unread and a subtask is cancelled.
    ///
    /// ```
    /// # use std::time::Duration;
    /// use baton_executor::{Context, Failure, Side};
    ///
    /// async fn approve((): (), ctx: Context) -> Result<bool, Failure> {
    ///     let sides = [("approved", Side::Message("approval")), ("late", Side::Timer(Duration::from_secs(3_600)))];
    ///     let won = ctx.first("gate", &sides).await?;
    ///     if won.name() == "approved" { won.value() } else { Ok(false) }
    /// }
    /// # #[tokio::main]
    /// # async fn main() { assert_eq!(approve((), baton_executor::testing::TestStage::new().context()).await, Ok(false)); }
    /// ```
    pub fn first(&self, name: &str, sides: &[(&str, Side)]) -> impl Future<Output = Result<Won, Failure>> + use<'_> {
        let side = |(name, side): &(&str, Side)| {
            let mut wait = StepWait::new(label(name)?);
            match side {
                Side::Message(message) => wait.message = Some(label(message)?),
                Side::Event(name, key) => wait.event = Some(topic(name, *key)?),
                Side::Timer(time) => wait.sleep = Some((*time).into()),
                Side::Task(task) => wait.task = Some(Json::of(task)),
            }
            Ok(wait)
        };
        let sides = sides.iter().map(side).collect::<Result<_, Failure>>();
        let outcome = self.wait(sides.and_then(|sides| self.new_wait(name, |wait| wait.first = Some(sides))));
        async move { outcome.await.map(Won) }
    }

    fn new_wait(&self, name: &str, describe: impl FnOnce(&mut StepWait)) -> Result<Box<StepWait>, Failure> {
        let mut wait = Box::new(StepWait::new(self.take_name(name)?));
        describe(&mut wait);
        wait.check().map(|()| wait)
    }

    pub(super) async fn wait<T: DeserializeOwned>(&self, wait: Result<Box<StepWait>, Failure>) -> Result<T, Failure> {
        let wait = wait?;
        let (name, is_message) = (wait.name.clone(), wait.takes_message());
        let outcome = match &self.0.test_steps {
            Some(steps) => steps.wait(&wait),
            None => {
                self.0.steps.refusal().map_or(Ok(()), Err)?;
                match self.replay().ask(&self.0.steps, name.clone(), Some(wait)).turn().await {
                    Turn::Outcome(outcome) => outcome,
                    Turn::Begin => Err(cancelled()),
                }
            }
        };
        let decode = |result: Json| {
            if is_message { result.decode().map_err(|it| misfit(&name, it)) } else { read(&name, &result) }
        };
        // Its error is permanent, since a retry would meet it again.
        let value = outcome.map_err(Failure::permanent).and_then(decode);
        value.inspect_err(|error| self.replay().note_failure(&name, error, true, true))
    }
}
