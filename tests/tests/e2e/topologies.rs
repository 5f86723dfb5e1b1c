//! Redis and PostgreSQL as they are deployed.

use baton_tests::prelude::*;

use crate::faults::*;

const PASSWORD: &str = "swordfish";

async fn world_on(redis: RedisServer) -> World {
    World::of(redis, Database::new(Backend::Sqlite).await)
}

/// A manager and an executor with these settings for Redis. They log all that they can.
async fn daemons(world: &World, redis: Value) -> (Manager, Executor) {
    let manager =
        world.manager().env("RUST_LOG", "debug").service("RedisTransportService", redis.clone()).start().await;
    let executor = world.executor(APP).env("RUST_LOG", "debug").service("RedisTransportService", redis);
    let executor = executor.patient().join(&manager).await;
    (manager, executor)
}

#[track_caller]
fn assert_keeps_secret(process: &Process) {
    let log = process.log();
    assert_eq!(log.lines().find(|line| line.contains(PASSWORD)), None);
}

#[tokio::test]
async fn redis_with_a_password_or_a_user_that_has_only_the_documented_rights() {
    let mut world = world_on(RedisServer::start(&["--requirepass", PASSWORD]).await).await;
    let address = world.redis.port.address();
    world.redis.url = format!("redis://:{PASSWORD}@{address}");
    let manual = std::fs::read_to_string(repository().join("docs/reference/configuration.md")).unwrap();
    let command = manual.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap();
    let command = command.replace("PASSWORD", &format!("{PASSWORD}/@"));
    world.redis.query::<()>(&Vec::from_iter(command.split(' ')));

    for url in [world.redis.url.clone(), format!("redis://baton:{PASSWORD}%2F%40@{address}/3")] {
        let (mut manager, mut executor) = daemons(&world, json!({"url": url})).await;
        all_finish(&world, &manager, &load(&manager, 5).await).await;
        executor.stop().await;
        manager.process.stop().await;
        [&manager.process, &executor].into_iter().for_each(assert_keeps_secret);
    }
    assert_eq!(world.redis.query::<Vec<redis::Value>>(&["ACL", "LOG"]), [], "a command was denied");

    let wrong = format!("redis://baton:{PASSWORD}-wrong@{address}");
    let manager = world.manager().set("redis_url", &wrong).spawn();
    let executor = world.executor(APP).set("redis_url", &wrong).spawn();
    for process in [&manager.process, &executor] {
        process.logged("WRONGPASS").await;
        assert_keeps_secret(process);
    }
}

#[tokio::test]
async fn redis_over_tls_is_trusted_only_with_its_authority() {
    let (ours, theirs, port) = (Certificates::issue(), Certificates::issue(), Port::reserve());
    let (number, certificate, key) = (port.to_string(), ours.path("server.crt"), ours.path("server.key"));
    let tls = ["--tls-port", &number, "--tls-cert-file", &certificate, "--tls-key-file", &key];
    let login = ["--tls-auth-clients", "no", "--requirepass", PASSWORD];
    let mut world = world_on(RedisServer::start(&[&tls[..], &login].concat()).await).await;
    let url = format!("rediss://:{PASSWORD}@{}", port.address());

    let (manager, executor) = daemons(&world, json!({"url": url, "ca_file": ours.path("ca.crt")})).await;
    let ids = load(&manager, 30).await;
    work_goes_on(&world).await;
    world.redis.restart().await;
    all_finish(&world, &manager, &ids).await;
    [&manager.process, &executor].into_iter().for_each(assert_keeps_secret);

    for settings in [json!({"url": url}), json!({"url": url, "ca_file": theirs.path("ca.crt")})] {
        let mut doubter = world.executor(APP).service("RedisTransportService", settings).spawn();
        assert_contains(&doubter.refused().await, "BATON_REDIS_CA_FILE");
        assert_keeps_secret(&doubter);
    }
    let authority = ours.path("ca.crt");
    world.executor("trusting").set("redis_url", &format!("{url}?ssl_cert_reqs=none")).join(&manager).await;
    world.executor("told").set("redis_url", &url).env("BATON_REDIS_CA_FILE", &authority).join(&manager).await;
}

#[tokio::test]
async fn sentinels_lead_to_the_new_primary_after_a_failover() {
    let login = ["--requirepass", PASSWORD, "--masterauth", PASSWORD, "--repl-diskless-sync-delay", "0"];
    let mut world = world_on(RedisServer::start(&login).await).await;
    let primary = world.redis.port.to_string();
    let replica = RedisServer::start(&[&login[..], &["--replicaof", "127.0.0.1", &primary]].concat()).await;
    world.redis.url = world.redis.url.replace("//", &format!("//:{PASSWORD}@"));
    let is_in_step = async || world.redis.query::<String>(&["INFO", "replication"]).contains("state=online");
    eventually("the replica is in step", is_in_step).await;
    let sentinel = RedisServer::start(&["--sentinel"]).await;
    sentinel.query::<()>(&["SENTINEL", "MONITOR", "main", "127.0.0.1", &primary, "1"]);
    sentinel.query::<()>(&["SENTINEL", "SET", "main", "auth-pass", PASSWORD, "failover-timeout", "3000"]);
    let knows_replica = async || {
        let replicas: Vec<Vec<String>> = sentinel.query(&["SENTINEL", "REPLICAS", "main"]);
        replicas.concat().windows(2).any(|pair| pair == ["master-link-status", "ok"])
    };
    eventually("the sentinel knows the replica", knows_replica).await;

    // The first sentinel in the list is down.
    let down = Port::reserve();
    let sentinels = json!({"master": "main", "nodes": [down.address(), sentinel.port.address()]});
    let (manager, executor) = daemons(&world, json!({"sentinel": sentinels})).await;
    let mut ids = load(&manager, 60).await;
    work_goes_on(&world).await;
    world.redis.kill();
    sentinel.query::<()>(&["SENTINEL", "SET", "main", "down-after-milliseconds", "1000"]);
    ids.extend(load(&manager, 5).await);

    all_finish(&world, &manager, &ids).await;
    assert_contains(&sentinel.process.logged("+switch-master").await, &replica.port.to_string());
    [&manager.process, &executor].into_iter().for_each(assert_keeps_secret);
}

/// Three primaries, and the ports on which they talk to each other.
async fn cluster() -> (Vec<RedisServer>, [Port; 3]) {
    let (mut nodes, buses) = (Vec::<RedisServer>::new(), [(); 3].map(|()| Port::reserve()));
    for (index, bus) in buses.iter().enumerate() {
        let node = RedisServer::start(&["--cluster-enabled", "yes", "--cluster-port", &bus.to_string()]).await;
        let [first, last] = [index * 16384 / 3, (index + 1) * 16384 / 3 - 1].map(|slot| slot.to_string());
        node.query::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
        node.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", &first, &last]);
        for (other, bus) in nodes.iter().zip(&buses) {
            node.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &other.port.to_string(), &bus.to_string()]);
        }
        nodes.push(node);
    }
    let is_up = |node: &RedisServer| node.query::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok");
    eventually("the cluster is up", async || nodes.iter().all(is_up)).await;
    (nodes, buses)
}

/// Moves a key's slot to the next node, and gives that node's index.
fn move_slot(nodes: &[RedisServer], key: &str) -> usize {
    let slot = nodes[0].query::<u16>(&["CLUSTER", "KEYSLOT", key]).to_string();
    let owner = nodes.iter().position(|node| node.try_query::<bool>(&["EXISTS", key]).is_ok()).unwrap();
    let (from, to) = (&nodes[owner], &nodes[(owner + 1) % nodes.len()]);
    let [from_id, to_id] = [from, to].map(|node| node.query::<String>(&["CLUSTER", "MYID"]));
    to.query::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
    from.query::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
    for key in from.query::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", &slot, "100"]) {
        from.query::<()>(&["MIGRATE", "127.0.0.1", &to.port.to_string(), &key, "0", "40000"]);
    }
    for node in [to, from].into_iter().chain(nodes) {
        node.query::<()>(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]);
    }
    (owner + 1) % nodes.len()
}

#[tokio::test]
async fn a_cluster_serves_while_slots_move_and_a_node_restarts() {
    let ((mut nodes, _buses), world) = (cluster().await, World::any().await);
    let (manager, mut executor) = daemons(&world, json!({"url": nodes[0].url, "cluster": true})).await;
    all_finish(&world, &manager, &load(&manager, 20).await).await;
    // This is long enough for each blocking read to run its full time.
    manager.run(task([stage("sleep", json!({"seconds": 1.5}))])).await;
    for process in [&manager.process, &executor] {
        assert_eq!(process.log().lines().find(|line| line.contains("waiting and trying again")), None);
    }

    let mut ids = load(&manager, 100).await;
    work_goes_on(&world).await;
    move_slot(&nodes, "dev.app.executor");
    let owner = move_slot(&nodes, MANAGER_STREAM);
    all_finish(&world, &manager, &ids).await;
    ids = load(&manager, 40).await;
    work_goes_on(&world).await;
    nodes[owner].restart().await;
    all_finish(&world, &manager, &ids).await;
    assert_no_stage_ran_twice(&world);
    executor.stop().await;
}

#[tokio::test]
async fn postgres_over_tls_with_a_password_and_only_a_schema_of_its_own() {
    let (ours, theirs) = (Certificates::issue(), Certificates::issue());
    let (certificate, key) = (ours.read("server.crt"), ours.read("server.key"));
    let access = b"host all baton 127.0.0.1/32 trust\nhostssl all app 127.0.0.1/32 scram-sha-256\n";
    let files = [("server.crt", &certificate[..]), ("server.key", &key), ("pg_hba.conf", access)];
    let server = PostgresServer::start(&["ssl=on"], &files).await;
    let address = server.port.address();
    let world = World::of(RedisServer::start(&[]).await, Database::on(server));
    let setup = format!(
        "CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; CREATE SCHEMA \"Our tasks\" AUTHORIZATION app;
         CREATE TABLE public.tasks (title text)"
    );
    world.database.query(&setup).await;
    let manager = |password: &str, authority: &Certificates| {
        let root = authority.path("ca.crt");
        let url = format!("postgres://app:{password}@{address}/postgres?sslmode=verify-full&sslrootcert={root}");
        world.manager().env("RUST_LOG", "debug").service("DatabaseService", json!({"url": url, "schema": "Our tasks"}))
    };

    let wrong = format!("{PASSWORD}-wrong");
    for (refused, cause) in [(manager(PASSWORD, &theirs), "certificate"), (manager(&wrong, &ours), "authentication")] {
        let refused = refused.spawn();
        assert_contains(&refused.process.logged("cannot use the database").await, cause);
        assert_keeps_secret(&refused.process);
    }
    let manager = manager(PASSWORD, &ours).start().await;
    let _executor = world.executor(APP).patient().spawn();
    all_finish(&world, &manager, &load(&manager, 5).await).await;
    assert_eq!(world.database.count("SELECT count(*) FROM \"Our tasks\".tasks WHERE status = 'FINISHED'").await, 5);
    assert_eq!(world.database.count("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'").await, 1);
    assert_keeps_secret(&manager.process);
}

#[tokio::test]
async fn pgbouncer_in_session_mode_serves_through_a_restart_and_a_takeover() {
    serve_through_pgbouncer("session").await;
}

#[tokio::test]
async fn pgbouncer_in_transaction_mode_serves_through_a_restart_and_a_takeover() {
    serve_through_pgbouncer("transaction").await;
}

async fn serve_through_pgbouncer(mode: &str) {
    let world = World::new(Backend::Postgres).await;
    let mut pooler = PgBouncer::start(&world.database, mode).await;
    let pooled = json!({"url": pooler.url, "schema": "pooled"});
    let mut leader = world.manager().service("DatabaseService", pooled.clone()).start().await;
    let standby = world.manager().service("DatabaseService", pooled).start().await;
    let _executor = world.executor(APP).patient().join(&standby).await;
    let ids = load(&standby, 100).await;
    work_goes_on(&world).await;
    pooler.process.respawn();
    leader.process.stop().await;

    all_finish(&world, &standby, &ids).await;
    assert_no_stage_ran_twice(&world);
    let locks = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
                 WHERE locktype = 'advisory' AND datname = current_database()";
    assert_eq!(world.database.count(locks).await, 0);
}
