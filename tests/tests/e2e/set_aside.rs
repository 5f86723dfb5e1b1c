//! Rows that the table `tasks` will not take, and counts that differ from the rows.

use baton_tests::prelude::*;

on_both_databases!(
    a_foreign_key_holds_up_only_the_deletion_of_its_row,
    tasks_go_on_while_a_trigger_refuses_or_ignores_their_rows,
    workflows_end_rightly_while_writes_fail_at_random,
    doctor_finds_and_mends_counts_while_the_manager_runs,
);

fn doctor(world: &World, flags: &[&str]) -> (i32, String) {
    let output =
        world.command("baton").arg("doctor").args(world.manager().command().get_args()).args(flags).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

async fn until_counted(world: &World, sql: &str, count: u64) {
    eventually(&format!("`{sql}` is {count}"), async || world.database.count(sql).await == count).await;
}

async fn until_stuck(world: &World, count: u64) {
    until_counted(world, "SELECT count(*) FROM baton_set_aside WHERE cause IS NOT NULL", count).await;
    until_counted(world, "SELECT count(*) FROM baton_set_aside", count).await;
}

/// Each kind of write that meets `condition` is refused, or else is skipped in silence.
async fn add_trigger(world: &World, name: &str, condition: &str, refuses: bool) {
    for (event, row) in [("INSERT", "NEW"), ("UPDATE", "NEW"), ("DELETE", "OLD")] {
        let (name, condition) = (format!("{name}_{event}"), condition.replace("ROW", row));
        let trigger = format!("CREATE TRIGGER {name} BEFORE {event} ON tasks FOR EACH ROW WHEN ({condition})");
        let sql = match (world.database.backend(), refuses) {
            (Backend::Sqlite, true) => format!("{trigger} BEGIN SELECT RAISE(ABORT, 'not today'); END"),
            (Backend::Sqlite, false) => format!("{trigger} BEGIN SELECT RAISE(IGNORE); END"),
            (Backend::Postgres, _) => format!(
                "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {}; END $$; {trigger} EXECUTE FUNCTION {name}()",
                if refuses { "RAISE 'not today'" } else { "RETURN NULL" }
            ),
        };
        world.database.query(&sql).await;
    }
}

async fn drop_trigger(world: &World, name: &str) {
    let table = if world.database.backend() == Backend::Postgres { "ON tasks" } else { "" };
    for event in ["INSERT", "UPDATE", "DELETE"] {
        world.database.query(&format!("DROP TRIGGER {name}_{event} {table}")).await;
    }
    world.database.query("UPDATE baton_set_aside SET retry_at = 0").await;
    until_stuck(world, 0).await;
}

async fn a_foreign_key_holds_up_only_the_deletion_of_its_row(world: World) {
    let manager = world.manager().start().await;
    let short_lived = |id: String| task([echo(1)]).with(json!({"id": id, "retention": 0.05}));
    manager.submit_all((0..30).map(|n| short_lived(format!("t{n}")))).await;
    world
        .database
        .query("CREATE TABLE orders (task text REFERENCES tasks (id)); INSERT INTO orders VALUES ('t7')")
        .await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    until_counted(&world, "SELECT count(*) FROM tasks", 1).await;
    until_stuck(&world, 1).await;

    assert_eq!(manager.get("/v1/tasks/t7").await.status, 404);
    assert_contains(&manager.get("/metrics").await.text, "baton_manager_set_aside 1");
    assert_contains(&manager.get("/").await.text, "t7 (deleted)");
    let (code, report) = doctor(&world, &[]);
    assert_eq!(code, 0, "{report}");
    assert_contains(&report.to_lowercase(), "the deletion of `t7`");
    assert_contains(&report.to_lowercase(), "foreign key");

    // Its id is free, and the application's key now leads to the new task.
    manager.finished(&manager.submit(task([echo(2)]).with(json!({"id": "t7"}))).await).await;
    world.database.query("UPDATE baton_set_aside SET retry_at = 0").await;
    until_stuck(&world, 0).await;
    assert_eq!(world.database.query("SELECT id, result FROM tasks").await, [["t7", "[2]"]]);
}

#[tokio::test]
async fn a_locked_row_is_written_when_the_lock_ends() {
    let locks = [
        "SELECT 1 FROM tasks WHERE id = 'held' FOR SHARE",
        "INSERT INTO tasks (id, commands) VALUES ('held', '[]') ON CONFLICT (id) DO UPDATE SET priority = tasks.priority",
    ];
    for lock in locks {
        let world = World::new(Backend::Postgres).await;
        let mut manager = world.manager().start().await;
        let _executor = world.executor(APP).patient().join(&manager).await;
        manager.submit(task([probe(json!({"wait_for": "gate", "returns": 7}))]).with(json!({"id": "held"}))).await;
        manager.reaches("held", "EXECUTED").await;
        let mut application = world.database.session().await;
        application.query(&format!("BEGIN; {lock}")).await;
        world.open("gate");

        assert_eq!(manager.finished("held").await["result"], json!([7]));
        manager.finished(&manager.submit(task([echo(1)]).with(json!({"depends_on": ["held"]}))).await).await;
        until_stuck(&world, 1).await;
        assert_contains(&manager.get("/tasks/held").await.text, "lock timeout");
        manager.restart().await;
        assert_eq!(column(&manager.get("/v1/tasks?status=FINISHED").await.json["tasks"], "result"), json!([[1], [7]]));

        application.query("COMMIT").await;
        until_counted(
            &world,
            "SELECT count(*) FROM tasks WHERE id = 'held' AND status = 'FINISHED' AND result = '[7]'",
            1,
        )
        .await;
        assert_eq!(world.stages_begun("held"), [0]);
    }
}

/// The other session commits while the manager's statement waits for the row, which that statement then cannot find.
#[tokio::test]
async fn a_write_that_races_an_applications_update_is_not_lost() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.submit(task([probe(json!({"wait_for": "gate"}))]).with(json!({"id": "raced"}))).await;
    manager.reaches("raced", "EXECUTED").await;
    let mut application = world.database.session().await;
    application.query("BEGIN; UPDATE tasks SET priority = priority WHERE id = 'raced'").await;
    world.open("gate");
    application
        .query(
            "DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid)))
             LOOP PERFORM pg_sleep(0.001); END LOOP; END $$; COMMIT",
        )
        .await;
    until_counted(&world, "SELECT count(*) FROM tasks WHERE status = 'FINISHED'", 1).await;
}

async fn tasks_go_on_while_a_trigger_refuses_or_ignores_their_rows(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for refuses in [true, false] {
        let (name, id) = (format!("only_{refuses}"), |id: &str| format!("{id}-{refuses}"));
        let waiting = |id: String| task([stage("_MESSAGE_", json!({})), echo("[0]")]).with(json!({"id": id}));
        manager.submit_all(["cancel", "delete", "finish"].map(|name| waiting(id(name)))).await;
        add_trigger(&world, &name, "ROW.id LIKE '%-%e'", refuses).await;

        manager.act(&id("cancel"), "cancel").await.expect(200);
        assert_eq!(manager.delete(&format!("/v1/tasks/{}", id("delete"))).await.status, 204);
        manager.submit(waiting(id("new"))).await;
        for id in [id("finish"), id("new")] {
            manager.post(&format!("/v1/tasks/{id}/message"), json!(5)).await.expect(200);
            assert_eq!(manager.finished(&id).await["result"], json!([5, 5]));
        }
        manager.finished(&manager.submit(task([echo(1)]).with(json!({"id": format!("other {refuses}")}))).await).await;
        until_stuck(&world, 4).await;

        drop_trigger(&world, &name).await;
        let rows =
            world.database.query(&format!("SELECT status FROM tasks WHERE id LIKE '%-{refuses}' ORDER BY id")).await;
        assert_eq!(rows, [["CANCELLED"], ["FINISHED"], ["FINISHED"]]);
    }
}

async fn workflows_end_rightly_while_writes_fail_at_random(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    add_trigger(&world, "some", "(ROW.seq + length(ROW.state)) % 3 = 0", true).await;
    let map = stage("_MAP_", json!({"items": [1, 2, 3, 4], "concurrency": 2, "commands": [echo("[item]")]}));
    let workflow = |n: u32| {
        let fields = json!({"id": format!("w{n}"), "concurrency_key": format!("k{}", n % 3), "depends_on": Vec::from_iter(n.checked_sub(10).map(|n| format!("w{n}")))});
        task([echo(n), stage("_TIMER_", json!({"timer": 0.05})), map.clone(), echo("[2.3]")]).with(fields)
    };
    manager.submit_all((0..30).map(workflow)).await;
    manager.finished("w0").await;
    manager.restart().await;
    for n in 0..30 {
        assert_eq!(manager.finished(&format!("w{n}")).await["result"], json!([n, null, [1, 2, 3, 4], 4]));
    }
    assert!(world.database.count("SELECT count(*) FROM baton_set_aside").await > 0);
    assert_contains(&doctor(&world, &[]).1, "they agree with the rows");
    drop_trigger(&world, "some").await;
    assert_eq!(world.database.query("SELECT status, count(*) FROM tasks GROUP BY status").await, [["FINISHED", "150"]]);
}

async fn doctor_finds_and_mends_counts_while_the_manager_runs(world: World) {
    let manager = world.manager().start().await;
    let map = stage("_MAP_", json!({"items": [1, 2], "commands": [stage("_MESSAGE_", json!({}))]}));
    let parent = manager.submit(task([map])).await;
    manager.put("/v1/apps/app", json!({"paused": true})).await.expect(200);
    let keyed = |id| task([echo(1)]).with(json!({"id": id, "concurrency_key": "k"}));
    manager.submit_all(["first", "second"].map(keyed)).await;
    manager.counts("WAITING", 3).await;
    assert_eq!(doctor(&world, &[]).0, 0);

    world.database.query("DELETE FROM tasks WHERE parent_id IS NOT NULL OR id = 'first'").await;
    let (code, report) = doctor(&world, &[]);
    assert_eq!(code, 1, "{report}");
    for part in ["WAITING tasks of `app` is 2 too high", "open subtasks of", "concurrency key `k`", "--mend"] {
        assert_contains(&report, part);
    }
    assert_contains(&doctor(&world, &["--mend"]).1, "mended 4");
    assert_contains(&doctor(&world, &[]).1, "they agree with the rows");

    assert_eq!(manager.done(&parent).await["error"]["type"], "subtask_failed");
    manager.put("/v1/apps/app", json!({})).await.expect(200);
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.finished("second").await;
    assert_fields(
        &manager.get("/v1/stats").await.json["tasks"],
        json!({"WAITING": 0, "IDLE": 0, "FAILED": 1, "FINISHED": 1}),
    );
}

#[tokio::test]
async fn every_table_can_be_published_for_change_capture() {
    let world = World::new(Backend::Postgres).await;
    world.database.query("CREATE PUBLICATION everything FOR ALL TABLES").await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.finished(&manager.submit(task([echo(1)])).await).await;
    let keyless = "SELECT relname::text FROM pg_stat_user_tables
        WHERE NOT EXISTS (SELECT FROM pg_index WHERE indrelid = relid AND indisprimary)";
    assert_eq!(world.database.query(keyless).await, Vec::<Vec<String>>::new());
}
