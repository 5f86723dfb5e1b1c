//! Starting before the servers do, and on the wrong database.

use baton_tests::prelude::*;

use crate::faults::*;

#[tokio::test]
async fn daemons_wait_for_their_servers_and_can_be_stopped_meanwhile() {
    let mut world = World::with_own_postgres().await;
    world.redis.kill();
    world.database.server().crash().await;
    let [mut stopped, mut manager] = [(); 2].map(|()| world.manager().spawn());
    let [mut left, executor] = [(); 2].map(|()| world.executor(APP).patient().spawn());
    assert_contains(&stopped.process.logged("waiting").await, "PostgreSQL at 127.0.0.1");
    assert_contains(&left.logged("waiting").await, "Redis at 127.0.0.1");
    stopped.process.stop().await;
    left.stop().await;
    manager.post("/v1/tasks", task([echo(1)])).await.problem(503, &["database"]);

    world.database.server().restart().await;
    manager.process.logged("Redis at 127.0.0.1").await;
    world.redis.restart().await;
    manager.ready().await;
    all_finish(&world, &manager, &load(&manager, 3).await).await;
    [&manager.process, &executor].into_iter().for_each(assert_no_flood);
}

on_both_databases!(
    a_manager_refuses_the_database_of_another_or_a_newer_schema,
    a_manager_refuses_a_tasks_table_that_is_not_its_own,
    managers_that_start_together_migrate_once,
);

/// Every table, with its rows.
async fn contents(database: &Database) -> Vec<(String, Vec<Vec<String>>)> {
    let tables = match database.backend() {
        Backend::Postgres => "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1",
        Backend::Sqlite => "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1",
    };
    let mut contents = Vec::new();
    for table in database.query(tables).await.concat() {
        let rows = database.query(&format!("SELECT * FROM {table}")).await;
        contents.push((table, rows));
    }
    contents
}

async fn assert_refuses(world: &World, manager: ManagerSetup<'_>, cause: &str) {
    let before = contents(&world.database).await;
    assert_contains(&manager.spawn().process.refused().await, cause);
    assert_eq!(contents(&world.database).await, before);
}

async fn a_manager_refuses_the_database_of_another_or_a_newer_schema(world: World) {
    let mut owner = world.manager().start().await;
    owner.submit(task([echo(1)])).await;
    owner.process.stop().await;

    let belongs = "belongs to the manager `manager_app` of env `dev`";
    assert_refuses(&world, world.manager().set("main_name", "other"), belongs).await;
    assert_refuses(&world, world.manager().set("main_env", "prod"), belongs).await;
    world.database.query("INSERT INTO baton_migrations VALUES (999)").await;
    assert_refuses(&world, world.manager(), "version 999, newer").await;
}

async fn a_manager_refuses_a_tasks_table_that_is_not_its_own(world: World) {
    world.database.query("CREATE TABLE tasks (title text); INSERT INTO tasks VALUES ('water the plants')").await;
    assert_refuses(&world, world.manager(), "a `tasks` table that Baton did not create").await;
}

async fn managers_that_start_together_migrate_once(world: World) {
    let mut managers = [(); 4].map(|()| world.manager().setting("lease", "1h").spawn());
    for manager in &mut managers {
        manager.ready().await;
    }
    let migrated = managers.iter().filter(|manager| manager.process.log().contains("migrated the database"));
    assert_eq!((migrated.count(), epoch(&world).await), (1, 1));
}
