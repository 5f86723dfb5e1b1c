//! Many commands at once, under the usual limit on open files.

use baton_tests::prelude::*;

const TASKS: usize = 400;

/// Its commands wait until a lock on the file `gate` is released, and give their own limit on open files.
async fn executor(world: &World, manager: &Api, ulimit: &str) -> (Executor, std::fs::File) {
    let gate = std::fs::File::create(world.path("gate")).unwrap();
    gate.lock().unwrap();
    let methods = json!({"wait": {"command": ["flock", "--shared", "gate", "-c", "ulimit -Sn"]}});
    let own = world.executor(APP).patient().settings(json!({"concurrency": TASKS, "methods": methods})).command();
    let mut shell = program("sh");
    shell.current_dir(world.path("")).args(["-c", &format!("ulimit {ulimit} 1024 && exec \"$@\""), "sh"]);
    shell.arg(own.get_program()).args(own.get_args());
    let mut executor = Executor(Process::spawn("executor", shell));
    executor.joined(manager).await;
    (executor, gate)
}

async fn run_together(ulimit: &str) -> (u64, String) {
    let world = World::any().await;
    let manager = world.manager().setting("lease", "30s").start().await;
    let (executor, gate) = executor(&world, &manager, ulimit).await;
    let slots = manager.executors().await[0]["slots"].as_u64().unwrap();
    let ids = manager.submit_all(vec![task([stage("wait", json!({}))]); TASKS]).await;
    eventually("every slot has its process", async || {
        let children =
            program("pgrep").args(["-c", "-x", "flock", "-P", &executor.pid().to_string()]).output().unwrap();
        String::from_utf8_lossy(&children.stdout).trim() == slots.to_string()
    })
    .await;
    gate.unlock().unwrap();
    for id in ids {
        assert_eq!(manager.finished(&id).await["result"], json!(["1024"]));
    }
    (slots, executor.log())
}

#[tokio::test]
async fn a_soft_limit_is_raised_for_the_executor_alone() {
    assert_eq!(run_together("-Sn").await.0, TASKS as u64);
}

#[tokio::test]
async fn under_a_hard_limit_tasks_wait_for_fewer_slots() {
    let (slots, log) = run_together("-n").await;
    assert_eq!(slots, 224);
    assert_contains(&log, "limit on open files");
}
