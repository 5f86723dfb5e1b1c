//! Short runs of what `tests/chaos` does.

use baton_tests::chaos::{self, Options};

#[tokio::test]
async fn nothing_is_lost_or_doubled_under_every_kind_of_fault() {
    let report = chaos::run(&Options { tasks: 1_000, seed: 1, faults: true, keep: None }).await;
    assert!(report.passed(), "{report}");
    assert_eq!(report.faults.len(), 12, "{report}");
}

#[tokio::test]
async fn with_no_faults_no_stage_runs_twice() {
    let report = chaos::run(&Options { tasks: 1_000, seed: 2, faults: false, keep: None }).await;
    assert!(report.passed() && report.stage_runs >= 3_000, "{report}");
    assert_eq!(report.run_again, 0);
}

#[tokio::test]
async fn through_the_libraries_nothing_is_lost_and_no_task_fails_for_a_neighbour() {
    let report = chaos::libraries::run(1_200, 3).await;
    assert!(report.passed() && report.run_again > 0, "{report}");
    assert_eq!(report.faults.len(), 6, "{report}");
}

#[tokio::test]
async fn order_batches_events_and_schedules_hold_under_faults() {
    let report = chaos::patterns::run(600, 4).await;
    assert!(report.passed() && report.run_again > 0, "{report}");
    assert_eq!(report.faults.len(), 6, "{report}");
}

/// `measure` fails if work does not go on. The times are only shown, since a loaded machine can miss any target.
#[tokio::test]
async fn work_goes_on_after_each_single_fault() {
    let recoveries = chaos::measure().await;
    recoveries.iter().for_each(|recovery| println!("{recovery}"));
    assert_eq!(recoveries.len(), 7);
}
