//! Clocks that differ, and clocks that step.

use baton_shared::Timestamp;
use baton_tests::prelude::*;

use crate::faults::*;

on_both_databases!(clocks_that_differ_and_step_expel_and_time_out_nothing);

async fn clocks_that_differ_and_step_expel_and_time_out_nothing(world: World) {
    let (managers_clock, executors_clock) = (FakeClock::ahead_by(10), FakeClock::ahead_by(-10));
    let manager = world.manager().clock(&managers_clock).start().await;
    let _executor = world.executor(APP).clock(&executors_clock).setting("ping_interval", "1s").join(&manager).await;
    let id = manager.submit(gated("gate")).await;
    let began = world.began(&id, 1).await;
    assert!(Timestamp::now().millis() - began.at >= 600_000, "the executor's clock is not behind");

    for minutes in [120, -120] {
        managers_clock.step_to(minutes);
        executors_clock.step_to(-minutes);
        silence_is_judged(&world, &manager, 0.3).await;
        all_finish(&world, &manager, &load(&manager, 12).await).await;
    }
    world.open("gate");
    assert_fields(&manager.finished(&id).await, json!({"attempt": 1, "restarts": 0, "retries": 0}));
}

#[tokio::test]
async fn a_manager_whose_clock_is_ahead_takes_no_lease_and_starts_no_task_early() {
    let world = World::new(Backend::Postgres).await;
    let clock = FakeClock::ahead_by(120);
    let mut leader = world.manager().setting("lease", "1h").start().await;
    let ahead = world.manager().clock(&clock).start().await;
    let _executor = world.executor(APP).patient().join(&ahead).await;
    let later = ahead.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
    assert_eq!(epoch(&world).await, 1);

    leader.process.stop().await;
    ahead.process.logged("epoch=2").await;
    all_finish(&world, &ahead, &load(&ahead, 1).await).await;
    assert_eq!(ahead.task(&later).await["status"], "IDLE");
}

#[tokio::test]
async fn a_task_that_is_due_in_six_hours_runs_once() {
    // With SQLite, the manager's clock is the database's too.
    let world = World::new(Backend::Sqlite).await;
    let clock = FakeClock::ahead_by(0);
    let manager = world.manager().clock(&clock).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([probe(json!({}))]).with(json!({"delay": "6h"}))).await;
    for (hour, status) in [(1, "IDLE"), (5, "IDLE"), (7, "FINISHED"), (13, "FINISHED")] {
        // This one runs when the manager has seen the step.
        let witness = manager.submit(task([echo(1)]).with(json!({"delay": "50m"}))).await;
        clock.step_to(hour * 60);
        manager.finished(&witness).await;
        manager.reaches(&id, status).await;
    }
    assert_eq!(world.stages_begun(&id), [0]);
}
