use std::process::ExitCode;

use baton_manager::{allocator::Allocator, program};
use clap::Parser;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

#[tokio::main]
async fn main() -> ExitCode {
    program::main(program::Flags::parse().daemon).await
}
