//! Durable functions in Rust: the steps and waits of a [`Context`].

use std::{
    num::NonZeroU32,
    time::{Duration, Instant},
};

use baton_shared::{
    Failure, Json, Label, TaskSpec,
    wire::{RecordedStep, StepWait},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::oneshot;

use super::{
    Context,
    step_log::{Reply, Suspension, cancelled, invalid_step},
};

const ENCODED_IN_KEYS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

tokio::task_local! {
    /// The name of the step whose code is running.
    static STEP: Label;
}

/// The handler is called from its start again after a crash, a retry or a wait, and then what has been recorded under a
/// name gives its result at once. A name that is used again counts on: `poll`, `poll#2`.
///
/// A wait that has not been recorded does not return. The handler is dropped as soon as no step of it is running.
impl Context {
    /// Runs `work` and records its result, unless that has been done. A failure is not recorded.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use baton_executor::{Context, Failure};
    ///
    /// async fn checkout(order: u32, ctx: Context) -> Result<String, Failure> {
    ///     let charge = ctx.step("charge", || charge_card(order, ctx.idempotency_key())).await?;
    ///     let approved: bool = ctx.receive("approval", Some(Duration::from_secs(3 * 86_400))).await?;
    ///     Ok(if approved { charge } else { "refused".to_owned() })
    /// }
    /// # async fn charge_card(order: u32, _key: String) -> Result<String, Failure> { Ok(format!("ch_{order}")) }
    /// # #[tokio::main]
    /// # async fn main() {
    /// # let stage = baton_executor::testing::TestStage::builder().step("approval", true).build();
    /// # assert_eq!(checkout(7, stage.context()).await.unwrap(), "ch_7");
    /// # }
    /// ```
    pub fn step<T, F, W>(&self, name: &str, work: W) -> impl Future<Output = Result<T, Failure>> + use<'_, T, F, W>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T, Failure>>,
        W: FnOnce() -> F,
    {
        let name = self.take_name(name);
        async move {
            let name = name?;
            if let Some(outcome) = self.recorded(&name) {
                return outcome;
            }
            if self.0.replay.is_stopping() {
                return self.0.replay.block(Suspension::HandBack).await;
            }
            let (_running, began) = (self.0.replay.begin_step(), Instant::now());
            let result = Json::encode(&STEP.scope(name.clone(), async { work().await }).await?);
            let result =
                result.map_err(|error| invalid_step(format!("the result of `{name}` is not JSON: {error}")))?;
            // One that cannot be read back would fail every replay.
            read::<T>(&name, &result)?;
            self.record(&name, &result, began.elapsed()).await?;
            read(&name, &result)
        }
    }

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

    fn new_wait(&self, name: &str, describe: impl FnOnce(&mut StepWait)) -> Result<Box<StepWait>, Failure> {
        let mut wait = Box::new(StepWait::new(self.take_name(name)?));
        describe(&mut wait);
        Ok(wait)
    }

    async fn wait<T: DeserializeOwned>(&self, wait: Result<Box<StepWait>, Failure>) -> Result<T, Failure> {
        let wait = wait?;
        if let Some(outcome) = self.recorded(&wait.name) {
            return outcome;
        }
        match &self.0.test_steps {
            Some(steps) => outcome_of(&steps.wait(&wait)?),
            None => self.0.replay.block(Suspension::Wait(wait)).await,
        }
    }

    /// Names are given out in the order of the calls, and not of the polls.
    fn take_name(&self, name: &str) -> Result<Label, Failure> {
        if let Ok(outer) = STEP.try_with(Label::clone) {
            return Err(invalid_step(format!("`{name:.60}` is inside the step `{outer}`, and steps cannot be nested")));
        }
        self.0.replay.take_name(name)
    }

    /// Or the reason why it could not be recorded now, so that its work is not done in vain.
    fn recorded<T: DeserializeOwned>(&self, name: &Label) -> Option<Result<T, Failure>> {
        let found = match &self.0.test_steps {
            Some(steps) => steps.find(name).as_ref().map(outcome_of),
            None => self.0.replay.find(&self.0.steps.earlier, name).map(outcome_of),
        };
        found.or_else(|| self.0.steps.refusal().map(Err))
    }

    async fn record(&self, name: &Label, result: &Json, duration: Duration) -> Result<(), Failure> {
        if let Some(steps) = &self.0.test_steps {
            steps.add(RecordedStep { name: name.clone(), result: result.clone(), error: None });
            return Ok(());
        }
        let (tell, outcome) = oneshot::channel();
        self.0.steps.add(name.clone(), result.clone(), duration, Reply::new(|outcome| drop(tell.send(outcome))));
        if outcome.await.map_err(|_| cancelled())??.stopping {
            self.0.replay.note_stopping();
        }
        Ok(())
    }

    /// Runs a handler until it returns or has to wait.
    pub(crate) async fn until_suspended(
        &self,
        handler: impl Future<Output = Result<Json, Failure>>,
    ) -> Result<Json, Failure> {
        // In this order, a step that follows another at once has begun before the handler is looked at.
        tokio::select! {
            biased;
            outcome = handler => outcome,
            suspension = self.0.replay.stalled() => {
                self.0.steps.suspend(suspension);
                Ok(Json::null())
            }
        }
    }
}

/// The idempotency key of the step that is running, or else the stage's.
pub(super) fn own_key(stage_key: String) -> String {
    STEP.try_with(|name| format!("{stage_key}-{}", utf8_percent_encode(name, ENCODED_IN_KEYS))).unwrap_or(stage_key)
}

/// A wait's error is permanent, since a retry would meet it again.
fn outcome_of<T: DeserializeOwned>(step: &RecordedStep) -> Result<T, Failure> {
    step.error.clone().map_or_else(|| read(&step.name, &step.result), |error| Err(error.permanent()))
}

fn read<T: DeserializeOwned>(name: &Label, result: &Json) -> Result<T, Failure> {
    result.decode().map_err(|error| invalid_step(format!("the result of `{name}` does not fit its type: {error}")))
}
