//! A step that has retries or a time limit of its own.

use std::time::Duration;

use baton_shared::{Failure, Json, Label, Span, wire::StepWait};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Context,
    steps::{read, run},
};
use crate::steps::label;

/// What [`Context::using`] gives.
///
/// ```
/// # use std::time::Duration;
/// # use baton_executor::{Context, Failure};
/// async fn quote(order: u32, ctx: Context) -> Result<u32, Failure> {
///     let patient = ctx.using().max_retries(5).timeout(Duration::from_secs(30));
///     patient.step("quote", || ask_bank(order)).await
/// }
/// # async fn ask_bank(order: u32) -> Result<u32, Failure> { Ok(order) }
/// # #[tokio::main]
/// # async fn main() { assert_eq!(quote(7, baton_executor::testing::TestStage::new().context()).await, Ok(7)); }
/// ```
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct StepOptions<'a> {
    context: &'a Context,
    max_retries: u32,
    retry_delay: Duration,
    retry_on: fn(&Failure) -> bool,
    timeout: Option<Duration>,
}

impl Context {
    /// For steps with options of their own. Their tries cost the task no retry, and share one idempotency key.
    pub fn using(&self) -> StepOptions<'_> {
        StepOptions {
            context: self,
            max_retries: 0,
            retry_delay: Duration::from_secs(1),
            retry_on: |_| true,
            timeout: None,
        }
    }
}

impl<'a> StepOptions<'a> {
    pub fn max_retries(self, max_retries: u32) -> Self {
        Self { max_retries, ..self }
    }

    /// It doubles with each retry, as a task's does.
    pub fn retry_delay(self, retry_delay: Duration) -> Self {
        Self { retry_delay, ..self }
    }

    /// Which failures are retried. A permanent one never is.
    pub fn retry_on(self, retry_on: fn(&Failure) -> bool) -> Self {
        Self { retry_on, ..self }
    }

    /// For each try. One that takes longer is dropped, and fails with the type `timeout`.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// As [`Context::step`].
    pub fn step<T, F, W>(self, name: &str, mut work: W) -> impl Future<Output = Result<T, Failure>> + use<'a, T, F, W>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T, Failure>>,
        W: FnMut() -> F,
    {
        let (context, name) = (self.context, self.context.take_name(name));
        async move {
            let name = name?;
            let mut tries = self.earlier_tries(&name)?;
            let mut asked_delay = None;
            loop {
                self.delay(&name, tries, asked_delay).await?;
                let begun = match context.begin(&name).await {
                    Ok(begun) => begun,
                    Err(outcome) => return read(&name, &outcome?),
                };
                let outcome = run::<T>(&name, self.within_time(&name, async { work().await })).await;
                let retried = |error: &&Failure| self.max_retries > 0 && !error.permanent && (self.retry_on)(error);
                if let Some(error) = outcome.as_ref().err().filter(retried) {
                    (tries, asked_delay) = (tries + 1, error.retry_after);
                    if begun.ask.is_some() {
                        context.note(numbered(&name, "try", tries)?, Err(error.clone()));
                    }
                    if self.retries_so_far(tries).is_some() {
                        begun.ask.into_iter().for_each(|ask| ask.withdraw());
                        continue;
                    }
                }
                return read(&name, &context.record(&name, begun, outcome).await?);
            }
        }
    }

    /// How many tries earlier calls have recorded.
    fn earlier_tries(&self, name: &Label) -> Result<u32, Failure> {
        if self.max_retries > 0 {
            numbered(name, "delay", self.max_retries)?;
        }
        let (replay, mut tries) = (self.context.replay(), 0);
        while replay.claim(&format!("{name} (try {})", tries + 1)) {
            tries += 1;
            replay.claim(&format!("{name} (delay {tries})"));
        }
        Ok(tries)
    }

    /// How many retries of this round have gone before the next try. It is none if that begins a round.
    fn retries_so_far(&self, tries: u32) -> Option<u32> {
        (tries % self.max_retries.saturating_add(1)).checked_sub(1)
    }

    async fn delay(&self, name: &Label, tries: u32, asked: Option<Span>) -> Result<(), Failure> {
        let Some(retries) = self.retries_so_far(tries) else { return Ok(()) };
        let (mut wait, replay) = (Box::new(StepWait::new(numbered(name, "delay", tries)?)), self.context.replay());
        if replay.is_recorded(name) || replay.is_recorded(&wait.name) {
            return Ok(());
        }
        (wait.sleep, wait.backoff) = (asked.or(Some(self.retry_delay.into())), asked.is_none().then_some(retries));
        self.context.wait::<Json>(Ok(wait)).await.map(drop)
    }

    async fn within_time<T>(&self, name: &Label, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let Some(limit) = self.timeout else { return work.await };
        let late = |_| {
            Failure::new(Failure::TIMEOUT, format!("the step `{name}` ran past its timeout of {}", Span::from(limit)))
        };
        tokio::time::timeout(limit, work).await.map_err(late)?
    }
}

fn numbered(name: &Label, what: &str, number: u32) -> Result<Label, Failure> {
    label(&format!("{name} ({what} {number})"))
}
