//! `baton doctor`.

use std::process::Command;

use baton_tests::prelude::*;

on_both_databases!(a_sound_set_up_passes_and_nothing_is_changed);

/// Examines what a daemon would be started with. Gives the exit code and the report.
pub fn doctor(world: &World, daemon: Command) -> (i32, String) {
    let environment = daemon.get_envs().filter_map(|(name, value)| Some((name, value?)));
    let output = world.command("baton").arg("doctor").args(daemon.get_args()).envs(environment).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

#[track_caller]
fn assert_finds(world: &World, daemon: Command, code: i32, parts: &[&str]) {
    let (actual, report) = doctor(world, daemon);
    assert_eq!(actual, code, "{report}");
    parts.iter().for_each(|part| assert_contains(&report, part));
}

async fn a_sound_set_up_passes_and_nothing_is_changed(world: World) {
    for _ in 0..2 {
        assert_finds(
            &world,
            world.manager().command(),
            0,
            &["version 7", "lacks 10 of its migrations", "at the first start"],
        );
    }
    assert_eq!(world.redis.query::<u32>(&["DBSIZE"]), 0);
    let _manager = world.manager().start().await;
    assert_finds(&world, world.manager().command(), 0, &["is up to date", "has the group `manager_app`"]);
    assert_finds(
        &world,
        world.manager().set("main_name", "other").command(),
        1,
        &["belongs to the manager `manager_app`"],
    );
    let executor = world.executor(APP).setting("methods", json!({"list": {"command": ["ls"]}}));
    assert_finds(
        &world,
        executor.command(),
        0,
        &["a manager is reading dev.manager_app.manager", "methods.list runs /"],
    );
}

#[tokio::test]
async fn each_fault_is_named_with_its_fix() {
    let world = World::any().await;
    let mut manager = world.manager().start().await;
    let (executor, down) = (|| world.executor(APP), Port::reserve());
    let _running = executor().patient().join(&manager).await;
    manager.run(task([echo(1)])).await;
    world.write("script.sh", "");
    let postgres = format!("postgres://me:hunter2@{}/baton", down.address());
    for (daemon, parts) in [
        (executor().setting("concurency", 1).command(), ["concurency", "concurrency"]),
        (world.manager().set("http_listen", "0.0.0.0:1").command(), ["beyond loopback", "token"]),
        (
            executor().set("redis_url", &format!("redis://:hunter2@{}", down.address())).command(),
            ["refused", "redis_url"],
        ),
        (world.manager().set("database_url", "host=db password=hunter2").command(), ["postgres://", "sqlite://"]),
        (world.manager().set("database_url", &postgres).command(), ["refused", "DatabaseService.url"]),
        (
            executor().setting("manager_namespace", "boss").command(),
            ["no manager is reading dev.boss.manager", "manager_namespace"],
        ),
        (
            executor().service("RedisListener", json!({"topic": "executor", "group_id": "odd"})).command(),
            ["group `app`", "group_id"],
        ),
        (
            executor().setting("methods", json!({"a": {"command": ["no-such-tool"]}})).command(),
            ["methods.a", "install it"],
        ),
        (executor().setting("workers", json!([{"command": ["./script.sh"]}])).command(), ["workers[0]", "executable"]),
    ] {
        let (code, report) = doctor(&world, daemon);
        assert!(code == 1 && report.matches("FAULT").count() == 1 && !report.contains("hunter2"), "{report}");
        parts.iter().for_each(|part| assert_contains(&report, part));
    }
    world.redis.query::<()>(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru"]);
    assert_finds(&world, executor().command(), 0, &["allkeys-lru", "fix: set `maxmemory-policy noeviction`"]);
    manager.process.kill();
    eventually("the manager is missed", async || {
        doctor(&world, executor().command()).1.contains("no manager is reading")
    })
    .await;
}
