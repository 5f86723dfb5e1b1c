//! Drives the real rules and scheduler through seeded faults, on a virtual clock.
//!
//! `SIM_SEED=17` replays one seed and prints each change of status; `SIM_SEEDS=100000` runs more.

mod calls;
mod checks;
mod executor;
mod functions;
mod network;
mod output;
mod patterns;
mod sql;
mod step_checks;
mod storage;
mod timing_checks;
mod users;
mod world;

const SEEDS: u64 = 2_000;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a whole number"))
}

#[test]
fn no_fault_breaks_a_guarantee() {
    if let Some(seed) = setting("SIM_SEED") {
        return world::run(seed, true);
    }
    let (seeds, threads) = (setting("SIM_SEEDS").unwrap_or(SEEDS), 2);
    let first_failure = |thread| {
        (thread..seeds).step_by(threads).find(|seed| std::panic::catch_unwind(|| world::run(*seed, false)).is_err())
    };
    let failed = std::thread::scope(|scope| {
        let runs: Vec<_> = (0..threads as u64).map(|thread| scope.spawn(move || first_failure(thread))).collect();
        runs.into_iter().filter_map(|run| run.join().unwrap()).min()
    });
    if let Some(seed) = failed {
        panic!("replay it with: SIM_SEED={seed} cargo test --workspace --lib simulation -- --nocapture");
    }
}
