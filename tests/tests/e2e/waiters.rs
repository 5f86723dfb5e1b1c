//! What it costs to wait: for a task to end, or for one to come.

use baton_tests::prelude::*;
use futures_util::future::join_all;

on_both_databases!(waiters_are_told_of_an_end_a_deletion_and_the_end_of_their_time);

async fn waiters_are_told_of_an_end_a_deletion_and_the_end_of_their_time(world: World) {
    let leader = world.manager().start().await;
    let standby = world.manager().start().await;
    let ids = leader.submit_all(vec![task([stage("_MESSAGE_", json!({}))]); 2]).await;
    let [ending, deleted] = [0, 1].map(|at| format!("/v1/tasks/{}", ids[at]));
    let wait = async |path: String| join_all([&leader, &standby].repeat(10).iter().map(|at| at.get(&path))).await;
    let act = async {
        assert!(wait(format!("{ending}?wait=1.5")).await.iter().all(|reply| reply.json["status"] == "WAITING"));
        leader.post(&format!("{ending}/message"), json!("yes")).await.expect(200);
        leader.delete(&deleted).await;
    };
    let (ended, gone, ()) = tokio::join!(wait(format!("{ending}?wait=40")), wait(format!("{deleted}?wait=40")), act);
    assert!(ended.iter().all(|reply| reply.json["result"] == json!(["yes"])));
    assert!(gone.iter().all(|reply| reply.status == 404));
}

#[tokio::test]
async fn an_idle_manager_and_executor_send_redis_few_commands() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("ping_interval", "5s").join(&manager).await;
    manager.run(task([echo(1)])).await;
    let count = || {
        let info: redis::InfoDict = world.redis.query(&["INFO", "stats"]);
        info.get::<u64>("total_commands_processed").unwrap()
    };
    // A slow machine only makes them fewer.
    eventually("ten seconds have at most 30 commands, and the test's own", async || {
        let before = count();
        tokio::time::sleep(Duration::from_secs(10)).await;
        count() - before <= 33
    })
    .await;
    assert_eq!(manager.run(task([echo(2)])).await["status"], "FINISHED");
}
