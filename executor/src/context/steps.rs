//! Durable functions in Rust: the steps of a [`Context`].

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use baton_shared::{
    Failure, Json, Label, TaskSpec,
    api::LogLevel,
    lock,
    wire::{HIDDEN, RecordedStep},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};

use super::Context;
use crate::steps::{self, Ask, OLD_MANAGER, Replay, Suspension, Turn, cancelled, invalid_step};

const ENCODED_IN_KEYS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

tokio::task_local! {
    /// The name of the step whose code is running.
    static STEP: Label;
}

/// The handler is called from its start again after a crash, a retry or a wait, and then what has been recorded under a
/// name gives its result at once. A name that is used again counts on: `poll`, `poll#2`.
///
/// Outcomes come in the order in which they were recorded, so `join!` and `select!` do the same in every call. When all
/// that the handler awaits is waits that have not ended, it is dropped.
impl Context {
    /// Runs `work` and records its result, unless that has been done. A failure is recorded too, unless the handler
    /// ends with it.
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
            let begun = match self.begin(&name).await {
                Ok(begun) => begun,
                Err(outcome) => return read(&name, &outcome?),
            };
            let outcome = run::<T>(&name, async { work().await }).await;
            read(&name, &self.record(&name, begun, outcome).await?)
        }
    }

    /// Whether the run is to take the new code at this place. It is false if it went past here under code without this call.
    pub fn patched(&self, name: &str) -> bool {
        if self.0.test_steps.is_some() {
            return true;
        }
        match self.check_usable(name).and_then(|()| self.replay().patched(name)) {
            Ok((answer, marker)) => {
                marker.into_iter().for_each(|marker| self.note(marker, Ok(Json::of(&true))));
                answer
            }
            Err(failure) => self.replay().fail(failure).permanent,
        }
    }

    /// Begins again as the one stage of `task`, with no steps. The task keeps its id and its unread messages.
    /// It returns only an error.
    pub async fn continue_as_new<T>(&self, task: &TaskSpec) -> Result<T, Failure> {
        self.check_usable("continue_as_new")?;
        self.0.steps.suspend(Suspension::Continue(Json::of(task)));
        if self.0.test_steps.is_some() {
            return Err(Failure::new("continued", "the handler has continued as new").permanent());
        }
        self.replay().hear(steps::Notice::Suspend);
        std::future::pending().await
    }

    fn check_usable(&self, name: &str) -> Result<(), Failure> {
        if let Ok(outer) = STEP.try_with(Label::clone) {
            return Err(invalid_step(format!("`{name:.60}` is inside the step `{outer}`, and steps cannot be nested")));
        }
        let old = || self.0.steps.open.is_none().then(|| invalid_step(OLD_MANAGER));
        self.0.steps.refusal().or_else(old).map_or(Ok(()), Err)
    }

    /// Names are given out in the order of the calls, and not of the polls.
    pub(super) fn take_name(&self, name: &str) -> Result<Label, Failure> {
        self.check_usable(name)?;
        match &self.0.test_steps {
            Some(steps) => steps.take_name(name),
            None => self.replay().take_name(name),
        }
    }

    pub(super) fn replay(&self) -> &Replay {
        self.0.replay.get_or_init(|| {
            let (replay, log) = (Arc::new(Replay::new(&self.0.steps)), &self.0.steps);
            let listener = replay.clone();
            log.listen(|| move |notice| listener.hear(notice));
            lock(&self.0.driver).iter().for_each(|waker| replay.set_driver(waker));
            if self.has_cleanup() && log.earlier.is_empty() {
                self.note(Label::unchecked(HIDDEN), Ok(Json::null()));
            }
            replay
        })
    }

    /// Records something that the handler does not wait for.
    pub(super) fn note(&self, name: Label, outcome: Result<Json, Failure>) {
        self.add_step(record_of(name, outcome), Duration::ZERO);
    }

    /// Waits until the step may run. If it need not, this gives its outcome as the error.
    pub(super) async fn begin(&self, name: &Label) -> Result<Begun<'_>, Result<Json, Failure>> {
        if let Some(steps) = &self.0.test_steps {
            return steps.find(name).map_or(Ok(Begun { ask: None, at: Instant::now() }), Err);
        }
        self.0.steps.refusal().map_or(Ok(()), |refusal| Err(Err(refusal)))?;
        let ask = self.replay().ask(&self.0.steps, name.clone(), None);
        match ask.turn().await {
            Turn::Begin => Ok(Begun { ask: Some(ask), at: Instant::now() }),
            Turn::Outcome(outcome) => Err(self.given(name, outcome)),
        }
    }

    /// Records a step's outcome, and gives it back when its turn has come.
    pub(super) async fn record(
        &self,
        name: &Label,
        begun: Begun<'_>,
        outcome: Result<Json, Failure>,
    ) -> Result<Json, Failure> {
        let Some(ask) = begun.ask else {
            let recorded = self.0.test_steps.iter().zip(outcome.as_ref());
            recorded.for_each(|(steps, result)| steps.add(record_of(name.clone(), Ok(result.clone()))));
            return outcome;
        };
        let step = record_of(name.clone(), outcome);
        step.error.iter().for_each(|error| self.replay().note_failure(name, error, false, false));
        self.add_step(step, begun.at.elapsed());
        let Turn::Outcome(outcome) = ask.turn().await else { return Err(cancelled()) };
        self.given(name, outcome)
    }

    fn given(&self, name: &Label, outcome: Result<Json, Failure>) -> Result<Json, Failure> {
        outcome.inspect_err(|error| self.replay().note_failure(name, error, false, true))
    }

    /// Runs a handler until it returns or is suspended.
    pub(crate) async fn drive(&self, handler: impl Future<Output = Result<Json, Failure>>) -> Result<Json, Failure> {
        let on_waker = |waker: &std::task::Waker| {
            lock(&self.0.driver).get_or_insert_with(|| waker.clone());
        };
        let outcome = steps::drive(handler, &self.0.replay, &self.0.steps, on_waker).await;
        let passed_over = self.0.replay.get().map(|replay| replay.passed_over(&self.0.steps)).unwrap_or_default();
        if !passed_over.is_empty() {
            let names: Vec<_> = passed_over.iter().take(10).map(|name| format!("`{name}`")).collect();
            let advice = "If a step was renamed, its work has been done again";
            self.log(
                LogLevel::Warning,
                format!("a new step ran, and the code no longer asks for {}. {advice}", names.join(", ")),
            );
        }
        outcome
    }
}

/// A step that is running. In a test it has no ask.
pub(super) struct Begun<'a> {
    pub ask: Option<Ask<'a>>,
    at: Instant,
}

fn record_of(name: Label, outcome: Result<Json, Failure>) -> RecordedStep {
    let error = outcome.as_ref().err().cloned().map(Failure::bounded);
    RecordedStep { name, result: outcome.unwrap_or_default(), error }
}

/// Does a step's work, and gives its result as JSON.
pub(super) async fn run<T: Serialize + DeserializeOwned>(
    name: &Label,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<Json, Failure> {
    let result = Json::encode(&steps::outside_handler(STEP.scope(name.clone(), work)).await?);
    let result = result.map_err(|error| invalid_step(format!("the result of `{name}` is not JSON: {error}")))?;
    // One that cannot be read back would fail every replay.
    read::<T>(name, &result).map(|_| result)
}

pub(super) fn running_step() -> Option<Label> {
    STEP.try_with(Label::clone).ok()
}

/// The idempotency key of the step that is running, or else the stage's.
pub(super) fn own_key(stage_key: String) -> String {
    STEP.try_with(|name| format!("{stage_key}-{}", utf8_percent_encode(name, ENCODED_IN_KEYS))).unwrap_or(stage_key)
}

pub(super) fn read<T: DeserializeOwned>(name: &Label, result: &Json) -> Result<T, Failure> {
    result.decode().map_err(|error| invalid_step(format!("the result of `{name}` does not fit its type: {error}")))
}
