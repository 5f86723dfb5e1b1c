//! Waiting for a condition.

use std::time::{Duration, Instant};

/// How long anything may take. It is generous because it only matters when a test is about to fail.
pub const PATIENCE: Duration = Duration::from_secs(45);

/// A `bool` or an `Option`; or a `Result`, whose last error is shown if the wait fails.
pub trait Check {
    type Found;

    fn found(self) -> Result<Self::Found, String>;
}

impl Check for bool {
    type Found = ();

    fn found(self) -> Result<(), String> {
        self.then_some(()).found()
    }
}

impl<T> Check for Option<T> {
    type Found = T;

    fn found(self) -> Result<T, String> {
        self.ok_or_else(String::new)
    }
}

impl<T, E: std::fmt::Display> Check for Result<T, E> {
    type Found = T;

    fn found(self) -> Result<T, String> {
        self.map_err(|error| format!("; last seen: {:.4000}", error.to_string()))
    }
}

/// Repeats `check` until it holds, and returns what it found. `what` completes "gave up waiting until ...".
pub async fn eventually<C: Check>(what: &str, check: impl AsyncFnMut() -> C) -> C::Found {
    eventually_within(PATIENCE, what, check).await
}

pub async fn eventually_within<C: Check>(limit: Duration, what: &str, mut check: impl AsyncFnMut() -> C) -> C::Found {
    let start = Instant::now();
    loop {
        match check().await.found() {
            Ok(found) => return found,
            Err(seen) => assert!(start.elapsed() < limit, "gave up waiting until {what}{seen}"),
        }
        tokio::time::sleep((start.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(100))).await;
    }
}
