//! Redis as other people have set it up: clusters with passwords and replicas, and lowered limits.

use baton_tests::prelude::*;

use crate::faults::*;

const PASSWORD: &str = "swordfish";

/// A primary that has every slot, and its replica. Each has the manual's user.
async fn cluster() -> ([RedisServer; 2], [Port; 2]) {
    let (mut nodes, buses) = (Vec::new(), [(); 2].map(|()| Port::reserve()));
    let manual = std::fs::read_to_string(repository().join("docs/reference/configuration.md")).unwrap();
    let user = manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap().replace("PASSWORD", PASSWORD);
    for bus in &buses {
        let settings = format!(
            "--cluster-enabled yes --cluster-port {bus} --requirepass admin --masterauth admin \
             --repl-diskless-sync-delay 0"
        );
        let mut node = RedisServer::start(&Vec::from_iter(settings.split(' '))).await;
        node.url = node.url.replace("//", "//:admin@");
        node.query::<()>(&Vec::from_iter(user.split(' ')));
        nodes.push(node);
    }
    let Ok([primary, replica]) = <[_; 2]>::try_from(nodes) else { unreachable!() };
    primary.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    replica.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &primary.port.to_string(), &buses[0].to_string()]);
    let id: String = primary.query(&["CLUSTER", "MYID"]);
    eventually("the replica follows", async || replica.try_query::<()>(&["CLUSTER", "REPLICATE", &id])).await;
    eventually("the cluster is up, and lists its replica", async || {
        // A replica is listed only once it has been sent something.
        primary.try_query::<()>(&["SET", "other", "1"]).is_ok()
            && [&primary, &replica].iter().all(|node| {
                node.query::<Vec<Vec<redis::Value>>>(&["CLUSTER", "SLOTS"])
                    .first()
                    .is_some_and(|range| range.len() == 4)
            })
    })
    .await;
    ([primary, replica], buses)
}

#[tokio::test]
async fn a_cluster_is_used_with_the_documented_rights_and_outlives_the_node_in_the_config() {
    let (([mut primary, replica], _buses), world) = (cluster().await, World::any().await);
    let address = primary.port.address();
    let url = format!("redis://baton:{PASSWORD}@{address}");
    let manager = world.manager().service("RedisTransportService", json!({"url": url, "cluster": true})).start().await;
    let listed = json!({"url": url, "cluster": [address]});
    let executor = world.executor(APP).service("RedisTransportService", listed).patient().join(&manager).await;
    all_finish(&world, &manager, &load(&manager, 10).await).await;
    assert_eq!(primary.query::<Vec<redis::Value>>(&["ACL", "LOG"]), [], "a command was denied");

    // A replica has no key of its own, as another primary would lack most.
    let node = format!("redis://baton:{PASSWORD}@{}", replica.port.address());
    let mut unaware = world.executor("other").set("redis_url", &node).spawn();
    assert_contains(&unaware.refused().await, "BATON_REDIS_CLUSTER=true");
    world.executor("other").set("redis_url", &node).env("BATON_REDIS_CLUSTER", "true").join(&manager).await;

    primary.kill();
    replica.query::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    all_finish(&world, &manager, &load(&manager, 10).await).await;
    assert!(!manager.process.log().contains(PASSWORD) && !executor.log().contains(PASSWORD));
}

#[tokio::test]
async fn a_tls_setting_with_a_plain_url_is_not_passed_over() {
    let world = World::any().await;
    let url = format!("{}?ssl=True", world.redis.url);
    assert_contains(&world.executor(APP).set("redis_url", &url).spawn().refused().await, "rediss://");
    let authority = json!({"ca_file": world.write("ca.crt", "")});
    world.executor(APP).service("RedisTransportService", authority).spawn().logged("ca_file has no effect").await;
}

async fn with_limit(name: &str, value: &str) -> (World, Manager) {
    let world = World::any().await;
    world.redis.query::<()>(&["CONFIG", "SET", name, value]);
    let manager = world.manager().setting("lease", "30s").start().await;
    (world, manager)
}

#[tokio::test]
async fn large_tasks_and_results_pass_through_each_lowered_limit() {
    for (name, value) in [
        ("proto-max-bulk-len", "1mb"),
        ("client-query-buffer-limit", "1mb"),
        ("client-output-buffer-limit", "normal 1mb 0 0"),
    ] {
        let (world, manager) = with_limit(name, value).await;
        // Characters of two bytes, after one of one byte, so that some part ends inside a character.
        let texts = ["é".repeat(900_000), "small".to_owned(), format!("a{}", "é".repeat(700_000))];
        let ids = manager.submit_all(texts.iter().map(|text| task([echo(text)]))).await;
        let _executor = world.executor(APP).patient().join(&manager).await;
        for (id, text) in ids.iter().zip(&texts) {
            assert!(manager.finished(id).await["result"][0] == *text, "{name}: another result came back");
        }
        let parts = async || world.redis.query::<Vec<String>>(&["KEYS", "*.parts.*"]);
        eventually("no part is left", async || parts().await.is_empty()).await;
    }
}

#[tokio::test]
async fn tasks_that_only_together_pass_the_limit_on_replies_all_run() {
    let (world, manager) = with_limit("client-output-buffer-limit", "normal 1mb 0 0").await;
    let ids = manager.submit_all(vec![task([echo("a".repeat(200_000))]); 16]).await;
    let _executor = world.executor(APP).setting("concurrency", 32).patient().join(&manager).await;
    for id in ids {
        manager.finished(&id).await;
    }
}

#[tokio::test]
async fn an_entry_that_redis_will_not_give_out_is_dropped_alone() {
    let (world, manager) = with_limit("client-output-buffer-limit", "normal 1mb 0 0").await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for (id, bytes) in [("before", 1), ("large", 3_000_000), ("after", 1)] {
        world.redis.send(MANAGER_STREAM, "create_task", task([echo("a".repeat(bytes))]).with(json!({"id": id})));
    }
    manager.process.logged("client-output-buffer-limit").await;
    for id in ["before", "after"] {
        eventually("the task is made", async || manager.get(&format!("/v1/tasks/{id}")).await.status == 200).await;
        manager.finished(id).await;
    }
}
