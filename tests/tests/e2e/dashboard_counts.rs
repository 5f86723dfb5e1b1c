//! The charts and the counts of errors agree with SQL.

use baton_tests::prelude::*;

use crate::dashboard::{failing, named, page};

on_both_databases!(errors_are_ranked_exactly_by_time_of_failure);

async fn assert_errors_agree(world: &World, api: &Api) {
    for kind in ["A", "B"] {
        let sql = format!("SELECT count(*) FROM tasks WHERE status = 'FAILED' AND error LIKE '%\"type\":\"{kind}\"%'");
        let stored = world.database.count(&sql).await;
        // A new leader takes a moment to count them, and says so until it has.
        let reply = eventually("it has counted them", async || {
            let reply = api.get("/v1/errors").await.expect(200);
            if reply["next"].is_null() { Ok(reply) } else { Err(reply) }
        });
        let groups = reply.await["errors"].take();
        let group = groups.as_array().unwrap().iter().find(|group| group["error_type"] == kind);
        assert_eq!(group.map_or(0, |group| group["count"].as_u64().unwrap()), stored, "{kind}");
        if let Some(example) = group.map(|group| &group["example"]) {
            assert_eq!(example["message"], format!("{kind} went wrong"));
            assert_eq!(api.task(example["task_id"].as_str().unwrap()).await["status"], "FAILED");
        }
    }
}

#[tokio::test]
async fn charts_and_errors_agree_with_sql_after_a_restart_and_a_handover_under_load() {
    let world = World::new(Backend::Postgres).await;
    let mut first = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 16).patient().join(&first).await;
    let slow = |last| task([stage("sleep", json!({"seconds": 0.02})), last]);
    let round = [slow(echo(1)), slow(echo(1)), slow(failing("A")), slow(failing("A")), slow(failing("B"))];
    first.submit_all(round.iter().cycle().take(3_000).cloned()).await;
    eventually("some have ended", async || first.count("FINISHED").await > 100).await;
    first.process.stop().await;
    first.restart().await;
    let second = world.manager().start().await;
    eventually("more have ended", async || first.count("FINISHED").await > 400).await;
    first.process.stop().await;
    second.counts("FINISHED", 1_200).await;
    second.counts("FAILED", 1_800).await;

    assert_errors_agree(&world, &second).await;
    for (field, status) in [("finished", "FINISHED"), ("failed", "FAILED")] {
        let stored = world.database.count(&format!("SELECT count(*) FROM tasks WHERE status = '{status}'")).await;
        eventually("the chart has them all", async || {
            let points = second.list("/v1/activity", "points").await;
            let drawn: u64 = points.iter().map(|point| point[field].as_u64().unwrap()).sum();
            if drawn == stored { Ok(()) } else { Err(format!("{field}: {drawn} of {stored}")) }
        })
        .await;
    }
}

async fn errors_are_ranked_exactly_by_time_of_failure(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 64).patient().join(&manager).await;
    let of = |kind: &str, count| vec![task([failing(kind)]).with(json!({"group": kind})); count];
    manager.submit_all([of("A", 2_500), of("B", 1_100)].concat()).await;
    manager.counts("FAILED", 3_600).await;
    let overview = page(&manager, "/").await;
    assert!(overview.find("2,500").unwrap() < overview.find("1,100").unwrap() && !overview.contains("partial"));

    // All of A failed two hours ago, and all of B was submitted before that.
    manager.process.stop().await;
    let earlier = now() - 2 * 3_600_000;
    let time = |name: &str, at: i64| {
        let find = if world.database.backend() == Backend::Postgres { "strpos" } else { "instr" };
        let place = format!("{find}(state, '\"{name}\":') + {}", name.len() + 3);
        format!("state = substr(state, 1, {place} - 1) || '{at}' || substr(state, {place} + 13)")
    };
    world.database.query(&format!("UPDATE tasks SET {}", time("made", earlier - 1))).await;
    world.database.query(&format!("UPDATE tasks SET {} WHERE group_name = 'A'", time("ended", earlier))).await;
    manager.restart().await;
    assert_errors_agree(&world, &manager).await;
    for range in ["/", "/?range=day"] {
        eventually("they are all counted", async || !page(&manager, range).await.contains("partial")).await;
    }
    let (hour, day) = (page(&manager, "/").await, page(&manager, "/?range=day").await);
    assert!(hour.contains("<strong>1,100") && !hour.contains("<strong>2,500") && day.contains("<strong>2,500"));
    assert_eq!(column(&json!(manager.list("/v1/errors?failed_after=1h", "errors").await), "error_type"), json!(["B"]));
    let counted = json!({"action": "retry", "filter": {"failed_after": "1h"}, "dry_run": true});
    assert_eq!(manager.post("/v1/bulk", counted).await.expect(200)["matched"], 1_100);

    // Tasks that leave are taken off, the example among them.
    manager.put(&format!("/v1/apps/{APP}"), json!({"paused": true})).await.expect(200);
    let example = manager.list("/v1/errors", "errors").await[0]["example"]["task_id"].take();
    manager.act(example.as_str().unwrap(), "retry").await.expect(200);
    manager.post("/v1/bulk", json!({"action": "delete", "filter": {"group": "B"}})).await.expect(200);
    assert_errors_agree(&world, &manager).await;
}

#[tokio::test]
async fn a_run_with_many_waits_has_its_whole_duration() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let waits = [stage("_TIMER_", json!({"timer": 0.02})), echo(1)];
    let stages = [probe(json!({}))].into_iter().chain(waits.iter().cycle().take(120).cloned());
    manager.submit(named("long", echo(1)).with(json!({"commands": Vec::from_iter(stages), "cron": "@yearly"}))).await;
    for count in 1..=2 {
        manager.patch("/v1/tasks/long", json!({"delay": 0})).await.expect(200);
        eventually("it has run", async || manager.list("/v1/tasks/long/runs", "runs").await.len() == count).await;
        let runs = manager.list("/v1/tasks/long/runs", "runs").await;
        let (began, oldest) = (millis(&runs[0]["started_at"]), millis(&manager.history("long").await[0]["at"]));
        let first_stage = world.records_of("long", Event::Begin)[count - 1].at;
        assert!(began < oldest && began - first_stage < oldest - began, "{first_stage} {began} {oldest}");
        assert!(runs.get(1).is_none_or(|last| millis(&last["finished_at"]) < began));
    }
}
