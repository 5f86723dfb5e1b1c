//! The application's runtime, on which its handlers run.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    time::Duration,
};

use tokio::{runtime::Handle, task::JoinHandle};

/// How long blocked threads get to come free after the executor has left.
const LAST_CHANCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct HandlerRuntime {
    runtime: OnceLock<Handle>,
    /// Each handler holds a clone until it is dropped.
    alive: Arc<()>,
    interrupted: AtomicBool,
}

impl HandlerRuntime {
    pub fn attach(&self, runtime: Handle) {
        self.runtime.get_or_init(|| runtime);
    }

    pub fn spawn<T: Send + 'static>(&self, handler: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        let alive = self.alive.clone();
        self.runtime.get_or_init(Handle::current).spawn(async move {
            let _alive = alive;
            handler.await
        })
    }

    pub fn note_interruption(&self) {
        self.interrupted.store(true, Ordering::Relaxed);
    }

    /// Ends the process if a stage that was stopped keeps the runtime from ending. It blocks, so it needs a thread.
    pub fn exit_if_blocked(&self) {
        let Some(runtime) = self.runtime.get().filter(|_| self.interrupted.load(Ordering::Relaxed)) else { return };
        std::thread::sleep(LAST_CHANCE);
        if Arc::strong_count(&self.alive) == 1 {
            // What a handler gave to `spawn_blocking` cannot be seen from here. So let the application finish, which
            // drops this task, and see whether the process then ends.
            let (held, dropped) = mpsc::channel::<()>();
            runtime.spawn(async move {
                let _held = held;
                std::future::pending::<()>().await;
            });
            let _ = dropped.recv();
            std::thread::sleep(LAST_CHANCE);
        }
        tracing::warn!("a stage that was stopped still blocks its thread; exiting without it");
        std::process::exit(0);
    }
}
