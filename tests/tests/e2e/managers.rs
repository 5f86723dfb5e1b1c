//! More than one manager.

use baton_tests::prelude::*;

on_both_databases!(every_manager_serves_the_api_and_one_takes_over_from_another);

async fn every_manager_serves_the_api_and_one_takes_over_from_another(world: World) {
    let mut leader = world.manager().setting("lease", "1h").start().await;
    let standby = world.manager().setting("lease", "1h").start().await;
    let _executor = world.executor(APP).patient().join(&standby).await;
    assert_eq!(standby.post("/v1/tasks?wait=1m", task([echo(1)])).await.expect(201)["status"], "FINISHED");
    let running = leader.submit(task([probe(json!({"wait_for": "gate"}))])).await;
    let held = leader.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
    standby.reaches(&running, "EXECUTED").await;
    assert_eq!(standby.act(&held, "cancel").await.expect(200)["status"], "CANCELLED");
    standby.act(&held, "cancel").await.problem(409, &["CANCELLED"]);

    leader.process.stop().await;
    world.open("gate");
    assert_eq!(standby.finished(&running).await["attempt"], 1);
    assert_eq!(standby.run(task([echo(2)])).await["status"], "FINISHED");
}

#[tokio::test]
async fn managers_with_different_names_and_schemas_share_an_executor() {
    let world = World::new(Backend::Postgres).await;
    let names = ["north", "south"];
    let mut managers = names
        .map(|name| world.manager().set("main_name", name).service("DatabaseService", json!({"schema": name})).spawn());
    let _executor = world.executor(APP).setting("manager_namespace", names).spawn();

    for (manager, name) in managers.iter_mut().zip(names) {
        manager.ready().await;
        assert_eq!(manager.run(task([echo(name)]).with(json!({"id": "same"}))).await["result"], json!([name]));
        assert_eq!(world.database.query(&format!("SELECT id, status FROM {name}.tasks")).await, [["same", "FINISHED"]]);
    }
}
