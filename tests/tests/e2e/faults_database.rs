//! The database restarts, vanishes, fills up, and has other users.

use std::process::Command;

use baton_tests::prelude::*;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use tokio::task::JoinSet;

use crate::faults::*;

#[tokio::test]
async fn submissions_get_503_while_postgres_is_down_and_work_goes_on_after() {
    let mut world = World::with_own_postgres().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("ping_interval", "1s").join(&manager).await;
    let running = manager.submit(gated("gate")).await;
    world.began(&running, 1).await;
    let ids = [load(&manager, 40).await, vec![running]].concat();
    world.database.server().crash().await;
    world.open("gate");

    let late = task([echo(1)]).with(json!({"id": "late"}));
    let reply = manager.post("/v1/tasks", late.clone()).await;
    assert_eq!(reply.header("retry-after"), "1");
    reply.problem(503, &[]);
    eventually("the manager is not ready", async || !manager.is_ready().await).await;
    manager.get("/healthz").await.expect(200);

    world.database.server().restart().await;
    submit_until_accepted(&manager, &late).await.expect(201);
    all_finish(&world, &manager, &ids).await;
    manager.counts("FINISHED", 42).await;
    assert_no_stage_ran_twice(&world);
    assert_no_flood(&manager.process);
}

#[tokio::test]
async fn a_commit_whose_outcome_is_unknown_is_applied_once() {
    let world = World::new(Backend::Postgres).await;
    let proxy = Proxy::to(&world.database.url);
    let manager = world.manager().set("database_url", &proxy.url).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let stage = probe(json!({"wait_for": "gate", "result_bytes": 20, "spawn": [task([echo(1)])]}));
    let submission = task([stage]).with(json!({"id": "t", "description": "the submission"}));

    proxy.trap("the submission", Trap::LoseReply);
    manager.post("/v1/tasks", submission.clone()).await.problem(503, &["may or may not"]);
    submit_until_accepted(&manager, &submission).await.expect(200);
    manager.reaches("t", "EXECUTED").await;

    let result = "x".repeat(20);
    proxy.trap(&result, Trap::LoseReply);
    world.open("gate");
    proxy.sprung().await;
    assert_eq!(manager.finished("t").await["result"], json!([result]));
    manager.counts("FINISHED", 2).await;
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 2);
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn postgres_connections_that_die_in_silence_are_replaced() {
    let world = World::new(Backend::Postgres).await;
    let proxy = Proxy::to(&world.database.url);
    let manager = world.manager().set("database_url", &proxy.url).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(gated("gate")).await;
    // Enough readers at once to open every connection of the pool, and then to be caught on each.
    let read = async || {
        let readers = (0..32).map(|_| manager.request("GET", "/v1/tasks").try_send());
        JoinSet::from_iter(readers).join_all().await;
    };
    read().await;
    proxy.black_hole();
    world.open("gate");
    read().await;

    all_finish(&world, &manager, &[id]).await;
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn work_resumes_when_a_read_only_postgres_takes_writes_again() {
    let world = World::new(Backend::Postgres).await.without_pooler();
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(gated("gate")).await;
    manager.reaches(&id, "EXECUTED").await;
    let mut owner = world.database.session().await;
    let name = owner.query("SELECT current_database()").await.concat().concat();
    owner.query(&format!("ALTER DATABASE {name} SET default_transaction_read_only = on")).await;
    let managers = "pg_stat_activity WHERE datname = current_database() AND application_name = 'baton'";
    owner.query(&format!("SELECT pg_terminate_backend(pid, 40000) FROM {managers}")).await;
    world.open("gate");

    let late = task([echo(1)]).with(json!({"id": "late"}));
    let refusal = async || manager.post("/v1/tasks", late.clone()).await.text.contains("read-only");
    eventually("a submission is told the cause", refusal).await;
    manager.reaches(&id, "EXECUTED").await;

    // Sessions that are open stay read-only, as they would on a primary that has been replaced.
    owner.query(&format!("ALTER DATABASE {name} RESET default_transaction_read_only")).await;
    submit_until_accepted(&manager, &late).await.expect(201);
    all_finish(&world, &manager, &[id]).await;
    assert_no_flood(&manager.process);
}

#[tokio::test]
async fn work_resumes_when_a_full_disk_has_room() {
    const LARGE: usize = 3 << 20;
    let world = World::new(Backend::Sqlite).await;
    // With this signal ignored, a write past the limit on the size of files fails, as on a full disk.
    let (port, mut shell) = (Port::reserve(), Command::new("sh"));
    let command = world.manager().set("http_listen", &port.address()).command();
    shell.args(["-c", "trap '' XFSZ; exec \"$@\"", "sh"]).arg(command.get_program()).args(command.get_args());
    let mut manager = Manager { process: Process::spawn("manager", shell), api: Api::new(&port.address()), port };
    manager.ready().await;
    let pid = Pid::from_raw(manager.process.pid().cast_signed());
    let limit = |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([probe(json!({"wait_for": "gate", "result_bytes": LARGE}))])).await;
    manager.reaches(&id, "EXECUTED").await;

    limit(Some(2 << 20));
    let large = task([echo(1)]).with(json!({"id": "large", "description": "x".repeat(LARGE)}));
    manager.post("/v1/tasks", large.clone()).await.problem(503, &["disk"]);
    // Small writes still succeed, so the manager can take the lease, and fails only at this result.
    world.open("gate");
    let before = epoch(&world).await;
    eventually("the manager has tried several times", async || epoch(&world).await >= before + 10).await;
    let log = manager.process.log();
    assert_contains(&log, "disk");
    assert!(log.lines().filter(|line| !line.contains("migrated")).count() < 7, "each try is logged: {log}");

    limit(None);
    submit_until_accepted(&manager, &large).await.expect(201);
    assert_eq!(manager.finished(&id).await["result"][0].as_str().unwrap().len(), LARGE);
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn dead_rows_that_vacuum_cannot_remove_are_not_read_over_and_over() {
    const TASKS: u64 = 3_000;
    // Its own server, since a snapshot holds up vacuum for others too.
    let world = World::with_own_postgres().await.without_pooler();
    let mut manager = world.manager().start().await;
    let mut backup = world.database.session().await;
    backup.query("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM tasks").await;
    // Each passes through the index of sleeping tasks, and that of the backlog.
    manager.submit_all((0..TASKS).map(|n| task([echo(1)]).with(json!({"delay": format!("{}ms", n / 3 + 1)})))).await;
    let _executor = world.executor(APP).patient().spawn();
    manager.counts("FINISHED", TASKS).await;

    // A session hands in its statistics when it ends.
    manager.process.stop().await;
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'baton'";
    eventually("the manager's sessions have ended", async || world.database.count(sessions).await == 0).await;
    let reads = "SELECT seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'tasks')
                 FROM pg_stat_user_tables WHERE relname = 'tasks'";
    let reads = world.database.count(reads).await;
    assert!((TASKS..30 * TASKS).contains(&reads), "{reads} rows and index entries were read");
}

#[tokio::test]
async fn a_row_that_commits_long_after_later_ones_still_runs() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().spawn();
    let insert =
        |id| format!(r#"INSERT INTO tasks (id, app_name, commands) VALUES ('{id}', 'app', '[{{"method": "echo"}}]')"#);
    let mut slow = world.database.session().await;
    slow.query(&format!("BEGIN; {}", insert("a"))).await;
    for later in ["b", "c"] {
        world.database.query(&insert(later)).await;
        manager.finished(later).await;
    }
    slow.query("COMMIT").await;
    manager.finished("a").await;
}

#[tokio::test]
async fn requests_wait_for_another_process_that_writes_to_the_sqlite_file() {
    let world = World::new(Backend::Sqlite).await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let mut other = world.database.session().await;
    other.query("BEGIN IMMEDIATE; CREATE TABLE orders (id integer)").await;
    let submissions = (0..100).map(|_| manager.request("POST", "/v1/tasks").json(task([probe(json!({}))])).send());
    let submissions = JoinSet::from_iter(submissions);
    // Longer than the lease, and than the 5 s after which SQLite's clients usually give up.
    tokio::time::sleep(Duration::from_secs(6)).await;
    manager.get("/v1/tasks").await.expect(200);
    other.query("COMMIT").await;
    for _ in 0..20 {
        other.query("INSERT INTO orders VALUES (1)").await;
    }

    let id = |reply: Reply| reply.expect(201)["id"].as_str().unwrap().to_owned();
    all_finish(&world, &manager, &Vec::from_iter(submissions.join_all().await.into_iter().map(id))).await;
    assert_no_stage_ran_twice(&world);
}
