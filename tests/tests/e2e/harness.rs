//! What other tests rely on the harness for.

use baton_tests::prelude::*;

on_both_databases!(each_test_has_an_empty_database);

async fn each_test_has_an_empty_database(world: World) {
    world.database.query("CREATE TABLE t (a integer, b text); INSERT INTO t VALUES (7, 'x'), (8, NULL)").await;
    assert_eq!(world.database.query("SELECT a, b FROM t ORDER BY a").await, [["7", "x"], ["8", "NULL"]]);
    let other = Database::new(world.database.backend()).await;
    assert!(other.session().await.try_query("SELECT a FROM t").await.is_err());
}

#[tokio::test]
async fn after_a_restart_redis_is_empty_and_postgres_is_not() {
    let mut world = World::with_own_postgres().await;
    world.redis.send("stream", "hello", json!(1));
    assert_fields(&world.redis.messages("stream")[0], json!({"method": "hello", "params": 1}));
    world.database.query("CREATE TABLE t AS SELECT 7 AS a").await;

    world.redis.restart().await;
    world.database.server().restart().await;
    assert!(world.redis.messages("stream").is_empty());
    assert_eq!(world.database.count("SELECT a FROM t").await, 7);
}
