//! The stock executor: the built-in methods, and those of its config.

use std::process::ExitCode;

use baton_executor::Executor;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// With no Rust handlers, this runtime only waits for the executor's own threads.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match async { Executor::from_args()?.run().await }.await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
