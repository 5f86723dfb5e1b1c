//! What is on the streams, and what the manager makes of it.

use baton_tests::prelude::*;

const STREAM: &str = "dev.app.executor";

on_both_databases!(
    an_executor_written_from_the_protocol_can_run_a_task,
    a_report_that_is_repeated_or_out_of_place_changes_nothing,
    only_a_window_of_the_backlog_is_on_the_stream,
);

async fn an_executor_written_from_the_protocol_can_run_a_task(world: World) {
    let manager = world.manager().start().await;
    let first = ScriptedExecutor::join(&world.redis, &manager, APP, "first").await;
    let stages = [echo("a"), echo("[0]")];
    let id = manager.submit(task(stages.clone()).with(json!({"kws": {"k": 1}, "max_exec_timeout": "2m"}))).await;

    let run = first.take().await;
    assert_fields(&run, json!({"task_id": id, "job_id": manager.task(&id).await["job_id"], "attempt": 1, "stage": 0}));
    assert_fields(&run, json!({"until": 2, "commands": stages, "kws": {"k": 1}, "budget": 120}));
    assert_eq!(run["reply_to"], MANAGER_STREAM);
    first.complete(&run, 0, json!("one"));
    first.send("suspend_executor", json!({}));

    let second = ScriptedExecutor::join(&world.redis, &manager, APP, "second").await;
    let run = second.take().await;
    assert_fields(&run, json!({"attempt": 2, "stage": 1, "results": ["one"]}));
    let report = json!({"task_id": id, "attempt": 2, "stage": 1, "executor_id": "second", "result": "two"});
    let both = ["execute_stage", "write_stage"].map(|m| json!({"jsonrpc": "2.0", "method": m, "params": report}));
    world.redis.send_text(MANAGER_STREAM, &json!(both).to_string());
    assert_fields(&manager.finished(&id).await, json!({"result": ["one", "two"], "restarts": 0}));
    assert!(!manager.has_executor("first").await);
}

async fn a_report_that_is_repeated_or_out_of_place_changes_nothing(world: World) {
    let manager = world.manager().start().await;
    let owner = ScriptedExecutor::join(&world.redis, &manager, APP, "owner").await;
    let rival = ScriptedExecutor::join(&world.redis, &manager, APP, "rival").await;
    let id = manager.submit(task([echo(0), echo(1), echo(2)])).await;
    let run = owner.take().await;

    owner.complete(&run, 0, json!("a"));
    owner.complete(&run, 0, json!("the same stage again"));
    owner.complete(&run, 2, json!("a stage too far"));
    rival.complete(&run, 1, json!("not its task"));
    owner.complete(&run.clone().with(json!({"attempt": 0})), 1, json!("an earlier attempt"));
    owner.complete(&run.clone().with(json!({"attempt": 2})), 1, json!("an attempt that never was"));
    owner.complete(&run.clone().with(json!({"task_id": "unknown"})), 0, json!("no such task"));
    owner.complete(&run, 1, json!("b"));
    owner.complete(&run, 2, json!("c"));
    owner.complete(&run, 3, json!("past the end"));

    world.redis.heard_by(&manager).await;
    assert_fields(&manager.task(&id).await, json!({"status": "FINISHED", "result": ["a", "b", "c"], "attempt": 1}));
    assert_eq!(manager.statuses(&id).await, ["IDLE", "QUEUED", "EXECUTED", "FINISHED"]);
}

async fn only_a_window_of_the_backlog_is_on_the_stream(world: World) {
    let manager = world.manager().start().await;
    manager.submit_all(vec![task([echo(1)]); 200]).await;
    manager.counts("QUEUED", 16).await;
    manager.counts("IDLE", 184).await;
    eventually("the window is on the stream", async || world.redis.messages(STREAM).len() == 16).await;
    for message in world.redis.messages(STREAM) {
        assert_fields(&message, json!({"jsonrpc": "2.0", "method": "run_task"}));
    }

    let _executor = world.executor(APP).spawn();
    manager.counts("FINISHED", 200).await;
}

#[tokio::test]
async fn quick_tasks_share_entries_and_cancelling_one_loses_none_of_the_others() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let executor = ScriptedExecutor::join(&world.redis, &manager, APP, "e").await;
    let ping = json!({"app_name": APP, "slots": 256, "methods": ["echo"], "version": "0", "interval": 3600});
    executor.send("ping", ping.with(json!({"takes_lists": true, "inbox": format!("{STREAM}.e")})));
    eventually("the ping is read", async || manager.executors().await[0]["slots"] == 256).await;
    let entries = || {
        let entries: Vec<(String, Vec<String>)> = world.redis.query(&["XRANGE", STREAM, "-", "+"]);
        Vec::from_iter(entries.iter().map(|(_, fields)| fields[1].parse::<Value>().unwrap()))
    };
    manager.submit_all(vec![task([echo(1)]); 812]).await;
    eventually("the window is on the stream", async || entries().len() == 512).await;

    // So many ends at once make the application a quick one, and leave room for the rest.
    let reports = entries().into_iter().map(|run| {
        let params =
            json!({"task_id": run["params"]["task_id"], "attempt": 1, "stage": 0, "executor_id": "e", "result": 1});
        [json!({"method": "execute_stage", "params": params}), json!({"method": "write_stage", "params": params})]
    });
    let reports = json!(Vec::from_iter(reports.flatten())).to_string();
    world.redis.query::<u32>(&["XTRIM", STREAM, "MAXLEN", "0"]);
    world.redis.send_text(MANAGER_STREAM, &reports);
    eventually("the rest are on the stream", async || world.redis.messages(STREAM).len() == 300).await;
    let lists = entries();
    assert_eq!((lists.len(), lists[0].as_array().unwrap().len()), (19, 16));

    let cancelled = lists[0][3]["params"]["task_id"].as_str().unwrap();
    manager.act(cancelled, "cancel").await.expect(200);
    eventually("all but that one are on the stream", async || {
        let messages = world.redis.messages(STREAM);
        messages.len() == 299 && messages.iter().all(|run| run["params"]["task_id"] != cancelled)
    })
    .await;
    let _executor = world.executor(APP).patient().spawn();
    manager.counts("FINISHED", 811).await;
    assert_eq!(manager.statuses(cancelled).await, ["IDLE", "QUEUED", "CANCELLED"]);
}

#[tokio::test]
async fn with_no_fault_executors_share_the_tasks_and_no_stage_runs_twice() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let executors = [(); 2].map(|()| world.executor(APP).patient().setting("concurrency", 3).spawn());
    let ids = manager.submit_all(vec![task([json!({"wait_for": "gate"}), json!({})].map(probe)); 300]).await;
    manager.counts("EXECUTED", 6).await;
    eventually("six stages have begun", async || world.records().len() == 6).await;
    for executor in &executors {
        assert_eq!(world.records().iter().filter(|record| record.pid == executor.pid()).count(), 3);
    }

    world.open("gate");
    manager.counts("FINISHED", 300).await;
    let begun = world.records().into_iter().filter(|record| record.event == Event::Begin);
    let mut begun = Vec::from_iter(begun.map(|record| (record.task, record.stage)));
    let mut expected = Vec::from_iter(ids.into_iter().flat_map(|id| [(id.clone(), 0), (id, 1)]));
    begun.sort();
    expected.sort();
    assert_eq!(begun, expected);
}

#[tokio::test]
async fn at_rest_redis_holds_nothing_of_past_tasks_or_executors() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut leaving = world.executor(APP).join(&manager).await;
    let mut dying = world.executor(APP).join(&manager).await;
    manager.submit_all(vec![task([echo(1), echo(2)]); 100]).await;
    manager.counts("FINISHED", 100).await;
    leaving.stop().await;
    dying.kill();

    eventually("only two empty streams are left", async || {
        let mut keys: Vec<String> = world.redis.query(&["KEYS", "*"]);
        keys.sort();
        let consumers: Vec<redis::Value> = world.redis.query(&["XINFO", "CONSUMERS", STREAM, APP]);
        let mut messages = [STREAM, MANAGER_STREAM].map(|stream| world.redis.messages(stream)).concat();
        messages.retain(|message| message["method"] != "tick");
        let is_clean = keys == [STREAM, MANAGER_STREAM] && consumers.is_empty() && messages.is_empty();
        if is_clean { Ok(()) } else { Err(format!("{keys:?} {consumers:?} {messages:?}")) }
    })
    .await;
}

#[tokio::test]
async fn only_a_first_attempt_that_needs_no_report_of_its_start_may_begin_at_once() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = ScriptedExecutor::join(&world.redis, &manager, APP, "only").await;
    let careful = [
        json!({"max_restarts": 0}),
        json!({"concurrency_key": "k"}),
        json!({"order_key": "k"}),
        json!({"expires": "1h"}),
        json!({"commands": [{"method": "echo", "revert": {"method": "echo"}}]}),
    ];
    for fields in careful {
        manager.submit(task([echo(0)]).with(fields.clone())).await;
        let run = executor.take().await;
        assert_eq!(run["at_once"], Value::Null, "{fields}");
        executor.complete(&run, 0, json!(0));
    }
    manager.submit(task([echo(0)])).await;
    let first = executor.take().await;
    executor.report("release_task", &first, 0, json!({}));
    assert_eq!((&first["at_once"], &executor.take().await["at_once"]), (&json!(true), &Value::Null));
}

#[tokio::test]
async fn far_from_redis_a_stage_begins_before_its_report_arrives() {
    let world = World::any().await;
    let (manager, proxy) = (world.manager().start().await, Proxy::to(&world.redis.url));
    proxy.move_away();
    let _executor = world.executor(APP).patient().set("redis_url", &proxy.url).join(&manager).await;
    for number in 0..20 {
        manager.finished(&manager.submit(task([echo(number)])).await).await;
    }
    proxy.trap("execute_stage", Trap::Hold);
    let id = manager.submit(task([probe(json!({"wait_for": "go"}))])).await;
    world.began(&id, 0).await;
    proxy.sprung().await;
    assert_eq!(manager.task(&id).await["status"], "QUEUED");

    proxy.release();
    manager.reaches(&id, "EXECUTED").await;
    world.open("go");
    assert_fields(&manager.finished(&id).await, json!({"attempt": 1}));
}
