//! The program behind `tests/chaos`.

use std::{path::PathBuf, process::ExitCode};

use baton_tests::chaos::{self, Options};
use clap::Parser;

/// Runs tasks on two managers and three executors while they, Redis and PostgreSQL fail, and checks that nothing is
/// lost or doubled. Then it runs handlers through both libraries while their processes are killed, and measures how soon work goes on after each kind of fault.
#[derive(Parser)]
#[command(name = "tests/chaos", after_help = "With --debug, tests/chaos builds and uses debug binaries.")]
struct Args {
    /// How many three-stage tasks to submit
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(100..))]
    tasks: u32,
    /// Decides the tasks, and the order and length of the faults [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Inject nothing, and check that no stage runs twice
    #[arg(long)]
    no_faults: bool,
    /// Save the logs, the handlers' record and the tasks in this directory
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    /// In place of the faults, do a rolling upgrade from the programs in this directory, as tests/upgrade does
    #[arg(long, value_name = "DIR", conflicts_with = "no_faults")]
    upgrade_from: Option<PathBuf>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Args { tasks, seed, no_faults, keep, upgrade_from } = Args::parse();
    let seed = seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    let options = Options { tasks: tasks as usize, seed, faults: !no_faults && upgrade_from.is_none(), keep };
    let report = match &upgrade_from {
        Some(released) => chaos::upgrade(released, &options).await,
        None => chaos::run(&options).await,
    };
    println!("\n{report}");
    let mut passed = report.passed();
    if options.faults {
        println!("Through the Python and TypeScript libraries:");
        let report = chaos::libraries::run(options.tasks / 2, seed).await;
        println!("\n{report}");
        passed &= report.passed();
        println!("Order keys, batches, events and schedules:");
        let report = chaos::patterns::run(options.tasks / 4, seed).await;
        println!("\n{report}");
        passed &= report.passed();
        println!("Time until work goes on:");
        chaos::measure().await.iter().for_each(|recovery| println!("  {recovery}"));
    }
    println!("\n{}", if passed { "PASSED" } else { "FAILED" });
    ExitCode::from(u8::from(!passed))
}
