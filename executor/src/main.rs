use std::process::ExitCode;

use baton_executor::program;
use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// With no Rust handlers, this runtime only waits for the executor's own threads.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    program::main(program::Flags::parse().daemon).await
}
