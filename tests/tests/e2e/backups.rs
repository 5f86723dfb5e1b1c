//! The manual's commands for backing up and restoring.

use baton_tests::prelude::*;

on_both_databases!(the_manuals_commands_back_up_a_running_manager_and_restore_it);

/// Runs the block of the page on backups that has `part`.
async fn run_block(world: &World, part: &str) {
    let manual = std::fs::read_to_string(repository().join("docs/how-to/backups.md")).unwrap();
    let mut blocks = manual.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let directory = world.database.url.strip_prefix("sqlite://").and_then(|file| file.strip_suffix("baton.db"));
    let mut shell = program("bash");
    shell.args(["-eo", "pipefail", "-c", blocks.find(|block| block.contains(part)).unwrap()]);
    shell.current_dir(directory.map_or_else(|| world.path(""), Into::into));
    shell.env("BATON_DATABASE_URL", &world.database.url).env("BATON_REDIS_URL", &world.redis.url);
    assert!(Process::spawn(part, shell).exited().await.success());
}

async fn the_manuals_commands_back_up_a_running_manager_and_restore_it(world: World) {
    let (back_up, restore) = match world.database.backend() {
        Backend::Postgres => ("pg_dump", "pg_restore"),
        Backend::Sqlite => ("VACUUM INTO", "baton.db-wal"),
    };
    let mut manager = world.manager().start().await;
    let before = manager.submit(task([echo("kept")])).await;
    world.database.query("CREATE TABLE orders (id integer); INSERT INTO orders VALUES (1)").await;
    run_block(&world, back_up).await;
    world.database.query("INSERT INTO orders VALUES (2)").await;
    let after = manager.submit(task([echo("lost")])).await;
    manager.process.kill();

    run_block(&world, restore).await;
    run_block(&world, "redis-cli").await;
    assert_eq!(world.redis.query::<u32>(&["DBSIZE"]), 0);
    if world.database.backend() == Backend::Postgres {
        assert_eq!(
            world.database.count("SELECT count(*) FROM orders").await,
            2,
            "the application's own table has changed"
        );
    }
    manager.restart().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    assert_eq!(manager.finished(&before).await["result"], json!(["kept"]));
    manager.get(&format!("/v1/tasks/{after}")).await.expect(404);
}
