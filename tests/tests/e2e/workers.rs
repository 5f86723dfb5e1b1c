//! Pools of worker processes, and HTTP endpoints as methods.

use baton_tests::prelude::*;

/// It does what the method's name says. `broken` stops it from starting.
const UNRULY: &str = r#"
import json, os, sys, time
open("starts", "a").write("x")
if os.path.exists("broken"):
    sys.exit("no module named left_pad")
def say(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)
say(method="ready", params={"methods": ["pid", "crash", "hang", "babble", "flood"]})
for line in sys.stdin:
    call = json.loads(line)
    method = call["params"]["method"]
    if method == "crash":
        sys.exit("out of memory")
    if method == "hang":
        say(method="progress", params={"id": call["id"], "fraction": 0.5})
        time.sleep(600)
    if method == "babble":
        print("hello there", flush=True)
    print(json.dumps({"level": 30, "id": call["id"], "method": "GET", "msg": "as a logger writes"}), flush=True)
    while method == "flood":
        sys.stdout.write("x" * 65536)
    say(id=call["id"], result=os.getpid())
"#;

fn unruly(world: &World) -> ExecutorSetup<'_> {
    let pool = json!({"command": ["python3", world.write("unruly.py", UNRULY)], "processes": 1});
    world.executor(APP).binary("baton-executor").patient().setting("workers", [pool])
}

fn call(method: &str) -> Value {
    task([json!({"method": method})])
}

async fn pid(manager: &Api) -> u32 {
    manager.finished(&manager.submit(call("pid")).await).await["result"][0].as_u64().unwrap() as u32
}

#[tokio::test]
async fn one_task_runs_a_rust_a_python_and_a_node_stage() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let path = |path: &str| repository().join(path);
    let environment = json!({"PYTHONPATH": path("sdk/python/src"), "PYTHONDONTWRITEBYTECODE": "1"});
    let python =
        json!({"command": ["python3", path("tests/released/format-1/examples/python/tasks.py")], "env": environment});
    let node = json!({"command": ["node", path("examples/node/worker.mjs")]});
    let _executors = [
        world.executor("rust").patient().join(&manager).await,
        world.executor("python").binary("baton-executor").setting("workers", [python]).patient().join(&manager).await,
        world.executor("node").binary("baton-executor").setting("workers", [node]).patient().join(&manager).await,
    ];
    let stages = [
        probe(json!({"returns": {"n": 20}})).with(json!({"app_name": "rust"})),
        stage("add", json!({"a": "[0.n]", "b": 1})).with(json!({"app_name": "python"})),
        stage("multiply", json!({"a": "[1]", "b": 2})).with(json!({"app_name": "node"})),
    ];
    let id = manager.submit(json!({"commands": stages})).await;
    assert_eq!(manager.finished(&id).await["result"], json!([{"n": 20}, 21, 42]));
}

#[tokio::test]
async fn a_worker_that_misbehaves_costs_one_stage_and_is_replaced() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = unruly(&world).join(&manager).await;
    assert_eq!(pid(&manager).await, pid(&manager).await, "a process serves many calls");
    for (bad, kind, cause) in [
        (call("crash"), "worker_lost", "out of memory"),
        (call("babble"), "worker_lost", "hello there"),
        (call("flood"), "result_too_large", "4 MiB"),
        (task([json!({"method": "hang", "max_timeout": 0.3})]), "timeout", "max_timeout"),
        (call("hang"), "cancelled", "user"),
    ] {
        let before = pid(&manager).await;
        let id = manager.submit(bad).await;
        if kind == "cancelled" {
            manager.until(&id, "has begun", |task| task["progress"]["fraction"] == 0.5).await;
            manager.act(&id, "cancel").await.expect(200);
        }
        let after = pid(&manager).await;
        let error = manager.done(&id).await["error"].take();
        assert_eq!(error["type"], kind, "{error}");
        assert_contains(error["message"].as_str().unwrap(), cause);
        assert!(after != before && !is_running(before), "{kind}: the process lives on");
    }
}

#[tokio::test]
async fn a_worker_that_cannot_start_gives_its_standard_error_and_no_hot_loop() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = unruly(&world).join(&manager).await;
    world.write("broken", "");
    manager.run(call("crash")).await;
    executor.logged("left_pad").await;
    let waiting = manager.submit(call("pid")).await;
    manager.gets_past(now() + 1_500).await;
    let starts = std::fs::read(world.path("starts")).unwrap().len();
    assert!(starts < 10, "it was started {starts} times");

    let refusal = unruly(&world).spawn().refused().await;
    ["workers[0]", "left_pad"].iter().for_each(|part| assert_contains(&refusal, part));
    std::fs::remove_file(world.path("broken")).unwrap();
    assert_fields(&manager.finished(&waiting).await, json!({"retries": 0, "restarts": 0}));
}

#[tokio::test]
async fn an_http_method_posts_its_params_and_retries_only_what_may_pass() {
    let (world, mut server) = (World::any().await, Receiver::down());
    let manager = world.manager().start().await;
    let http = json!({"url": server.url("/hooks/s3cret-path"), "headers": {"Authorization": "Bearer s3cret-token"}});
    let executor =
        world.executor(APP).setting("methods", json!({"post": {"http": http}})).patient().join(&manager).await;
    let post = || task([stage("post", json!({"n": 1}))]).with(json!({"max_retries": 1, "retry_delay": 0}));
    assert_fields(&manager.run(post()).await, json!({"retries": 1, "error": {"type": "http"}}));

    for (status, retries) in [(400, 0), (404, 0), (302, 0), (408, 1), (429, 1), (500, 1)] {
        server.answer(status, &[], "no /hooks/s3cret-path for s3cret-token").await;
        let failed = manager.run(post()).await;
        assert_fields(&failed, json!({"retries": retries, "error": {"details": {"status": status}}}));
        assert!(!failed.to_string().contains("s3cret") && !executor.log().contains("s3cret"), "{failed}");
    }
    let tries = server.answered(500, 2).await;
    assert_eq!(tries[0].headers["idempotency-key"], tries[1].headers["idempotency-key"]);
    assert_eq!((&*tries[0].path, &*tries[0].text), ("/hooks/s3cret-path", r#"{"n":1}"#));
    assert_eq!(tries[0].headers["authorization"], "Bearer s3cret-token");

    server.answer(503, &[("retry-after", "3600")], "").await;
    let later = manager.reaches(&manager.submit(post()).await, "FAILED").await;
    assert!(later["done"] == false && millis(&later["next_run"]) > now() + 3_500_000, "{later}");
    for (kind, result) in [("application/json", json!([1])), ("text/plain", json!("[1]"))] {
        server.answer(200, &[("content-type", kind)], "[1]").await;
        assert_eq!(manager.run(post()).await["result"][0], result);
    }
}
