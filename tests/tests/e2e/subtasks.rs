//! Spawned subtasks, and `_MAP_`.

use baton_tests::prelude::*;

on_both_databases!(
    a_map_gives_results_in_item_order_and_one_callback_for_any_number_of_items,
    a_map_keeps_to_its_concurrency_through_a_restart,
    nested_fan_outs_complete_on_one_slot,
    a_retry_runs_only_the_subtasks_that_did_not_finish,
    cancelling_a_parent_stops_its_tree,
    overall_results_are_those_of_the_marked_tasks_in_spawn_order,
);

fn map(items: impl serde::Serialize, commands: impl IntoIterator<Item = Value>) -> Value {
    stage("_MAP_", json!({"items": items, "commands": Vec::from_iter(commands)}))
}

async fn subtasks(manager: &Api, id: &str) -> Vec<Value> {
    manager.list(&format!("/v1/tasks?parent_id={id}"), "tasks").await
}

async fn a_map_gives_results_in_item_order_and_one_callback_for_any_number_of_items(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    // The later items end first.
    for items in [&[][..], &[0.0], &[0.3, 0.2, 0.1, 0.0]] {
        let each = [probe(json!({"sleep": "[item]", "returns": "[index]"})), echo(["[0]", "[item]", "[kws.tag]"])];
        let group = format!("callback-{}", items.len());
        let callback = task([echo("[kws.parent.result.1]")]).with(json!({"group": group}));
        let fields = json!({"kws": {"tag": "t"}, "on_success": callback});
        let id = manager.submit(task([echo(items), map("[0]", each)]).with(fields)).await;

        let expected = Value::from_iter(items.iter().enumerate().map(|(index, item)| json!([index, item, "t"])));
        assert_eq!(manager.finished(&id).await["result"][1], expected);
        assert_eq!(subtasks(&manager, &id).await.len(), items.len());
        let callbacks = manager.list(&format!("/v1/tasks?group={group}"), "tasks").await;
        assert_eq!(callbacks.len(), 1);
        assert_eq!(manager.finished(id_of(&callbacks[0])).await["result"][0], expected);
    }
}

#[tokio::test]
async fn a_map_of_100000_items_keeps_their_order_and_lets_other_tasks_through() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().setting("lease", "30s").start().await;
    let _executor = world.executor(APP).setting("concurrency", 64).patient().join(&manager).await;
    let items = Vec::from_iter((0..100_000).rev());
    let id = manager.submit(task([map(&items, [echo("[item]")])])).await;
    eventually("it has a backlog", async || manager.count("IDLE").await > 1_000).await;
    assert_eq!(manager.run(task([echo(1)])).await["status"], "FINISHED");
    assert!(manager.count("FINISHED").await < 50_000, "the other task waited for the fan-out");

    eventually_within(10 * PATIENCE, "all have finished", async || manager.count("FINISHED").await == 100_002).await;
    assert!(manager.finished(&id).await["result"][0] == json!(items), "the results are not the items in order");
}

async fn a_map_keeps_to_its_concurrency_through_a_restart(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 8).patient().join(&manager).await;
    let each = probe(json!({"wait_for": "gate", "sleep": "20ms", "returns": "[item]"}));
    let items = Vec::from_iter(0..12);
    let id =
        manager.submit(task([stage("_MAP_", json!({"items": items, "commands": [each], "concurrency": 3}))])).await;
    manager.counts("EXECUTED", 3).await;
    manager.restart().await;
    world.open("gate");

    assert_eq!(manager.finished(&id).await["result"][0], json!(items));
    assert_eq!((most_at_once(&world.records()), subtasks(&manager, &id).await.len()), (3, 12));
}

async fn nested_fan_outs_complete_on_one_slot(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 1).patient().join(&manager).await;
    let spawns = probe(json!({"spawn": [task([echo("leaf")])], "returns": "[item]"}));
    let id = manager.submit(task([map(json!([[1, 2], [], [3]]), [map("[item]", [spawns])]), echo("[0]")])).await;
    assert_eq!(manager.finished(&id).await["result"][1], json!([[1, 2], [], [3]]));
    assert_eq!(manager.count("FINISHED").await, 1 + 3 + 3 + 3);
}

async fn a_retry_runs_only_the_subtasks_that_did_not_finish(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let flaky = |times: Value| probe(json!({"fail_times": times, "returns": "ok"}));
    let spawn = probe(json!({"spawn": [task([flaky(json!(0))]), task([flaky(json!(1))])], "returns": "spawned"}));
    for (fan_out, result) in [(spawn, json!("spawned")), (map([0, 1], [flaky(json!("[item]"))]), json!(["ok", "ok"]))] {
        let id = manager.submit(task([fan_out, echo("[0]")])).await;
        let error = json!({"type": "subtask_failed", "stage": 0, "message": "1 of 2 subtasks did not finish"});
        assert_fields(&manager.done(&id).await, json!({"status": "FAILED", "exit_code": 1, "error": error}));

        manager.act(&id, "retry").await.expect(200);
        assert_eq!(manager.finished(&id).await["result"][1], result);
        let calls =
            Vec::from_iter(subtasks(&manager, &id).await.iter().map(|task| world.stages_begun(id_of(task)).len()));
        assert_eq!(calls, [2, 1], "the newest is first");
    }
}

async fn cancelling_a_parent_stops_its_tree(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([map([1, 2], [map([1, 2], [probe(json!({"wait_for": "never"}))])])])).await;
    manager.counts("EXECUTED", 4).await;
    manager.act(&id, "cancel").await.expect(200);

    assert_fields(&manager.done(&id).await, json!({"status": "CANCELLED", "exit_code": 130}));
    assert_eq!(manager.count("CANCELLED").await, 7);
    let stopped = || world.records().iter().filter(|record| record.event == Event::Stop).count();
    eventually("the four stages have stopped", async || stopped() == 4).await;
}

async fn overall_results_are_those_of_the_marked_tasks_in_spawn_order(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let marked = |script| task([probe(script)]).with(json!({"is_result": true}));
    let middle = task([probe(json!({"spawn": [marked(json!({"returns": "second"}))]}))]);
    let spawn = [marked(json!({"sleep": "200ms", "returns": "first"})), middle, marked(json!({"returns": "third"}))];
    for (spawn, expected) in [(json!(spawn), json!(["first", "second", "third"])), (json!([]), json!(["own"]))] {
        let root = manager.run(task([probe(json!({"spawn": spawn})), echo("own")])).await;
        let path = format!("/v1/tasks/{}/overall_results", id_of(&root));
        assert_eq!(json!(manager.list(&path, "overall_results").await), expected);
    }
}

#[tokio::test]
async fn a_parent_does_not_finish_by_spawning_a_task_that_has_already_failed() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let subtask = task([stage("fail", json!({"message": "no"}))]).with(json!({"id": "kid"}));
    let again = json!({"restart_policy": "FIRST", "max_retries": 1, "retry_delay": 0});
    let parent = manager.run(task([probe(json!({"spawn": [subtask]}))]).with(again)).await;
    assert_contains(parent["error"]["message"].as_str().unwrap(), "`kid` exists already, and is FAILED");
}
