//! Threads with a runtime of their own, which go on whatever the application's threads are doing.

use anyhow::Context;
use tokio::sync::oneshot;

/// Runs `work`, then `afterwards`, on a new thread. Tasks that `work` has spawned end with it.
pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl Future<Output = T> + Send + 'static,
    afterwards: impl FnOnce() + Send + 'static,
) -> anyhow::Result<oneshot::Receiver<T>> {
    let (done, outcome) = oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let thread = runtime.and_then(|runtime| {
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let output = runtime.block_on(work);
            // A DNS lookup that hangs is not worth waiting for.
            runtime.shutdown_background();
            let _ = done.send(output);
            afterwards();
        })
    });
    thread.map(|_| outcome).with_context(|| format!("cannot start the {name} thread"))
}
