//! PostgreSQL as other people have set it up: poolers, defaults, rights, replicas and URLs.

use baton_tests::prelude::*;

use crate::{doctor::doctor, faults::*};

const PASSWORD: &str = "swordfish";

#[track_caller]
fn assert_doctor_says(world: &World, manager: &ManagerSetup, code: i32, part: &str) {
    let (actual, report) = doctor(world, manager.command());
    assert!(actual == code && report.contains(part) && !report.contains(PASSWORD), "expected `{part}` in {report}");
}

/// The manager waits for the fault to be mended, and it and `doctor` say why.
async fn assert_waits(world: &World, manager: ManagerSetup<'_>, cause: &str) -> Manager {
    assert_doctor_says(world, &manager, 1, cause);
    let manager = manager.spawn();
    manager.process.logged(cause).await;
    assert!(!manager.is_ready().await);
    manager
}

async fn set_default(world: &World, setting: &str) {
    let name = world.database.url.rsplit('/').next().unwrap();
    world.database.query(&format!("ALTER DATABASE {name} SET {setting}")).await;
}

#[tokio::test]
async fn nothing_is_left_on_the_sessions_that_a_pooler_shares() {
    let world = World::new(Backend::Postgres).await;
    for order in ["server_round_robin = 0", "server_round_robin = 1"] {
        let settings = format!("pool_mode = transaction\nignore_startup_parameters = extra_float_digits\n{order}");
        let pooler = PgBouncer::with_settings(&world.database, &settings).await;
        // Each transaction that is open makes the pooler use another of its sessions.
        let in_three_sessions = async || {
            let (mut clients, mut found) = (Vec::new(), Vec::new());
            for _ in 0..3 {
                let mut client = Session::open(&pooler.url).await;
                let left = "BEGIN; SELECT name FROM pg_settings WHERE source = 'session' AND name <> ALL(
                    '{application_name,client_encoding,DateStyle,TimeZone}'); SELECT name FROM pg_prepared_statements";
                found.extend(client.query(left).await.concat());
                clients.push(client);
            }
            for client in &mut clients {
                client.query("COMMIT").await;
            }
            found
        };
        in_three_sessions().await;
        let setup = || world.manager().service("DatabaseService", json!({"url": pooler.url, "schema": "own"}));
        let manager = setup().start().await;
        manager.process.logged("a pooler shares its sessions").await;
        let _executor = world.executor(APP).patient().join(&manager).await;
        manager.finished(&manager.submit(task([echo(1)])).await).await;
        assert_doctor_says(&world, &setup(), 0, "PostgreSQL");
        assert_eq!(in_three_sessions().await, [""; 0]);
    }
}

#[tokio::test]
async fn strict_defaults_of_the_database_fail_no_request() {
    let world = World::new(Backend::Postgres).await;
    let mut own = world.database.session().await;
    set_default(&world, "default_transaction_isolation = serializable").await;
    set_default(&world, "standard_conforming_strings = off").await;
    set_default(&world, "statement_timeout = '200ms'").await;
    let leader = world.manager().setting("lease", "30s").start().await;
    let standby = world.manager().start().await;
    // It makes each write outlast the time limit, and fail unless it has the isolation that Baton is written for.
    own.query(
        "CREATE FUNCTION strict() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             ASSERT current_setting('transaction_isolation') = 'read committed';
             PERFORM pg_sleep(0.25); RETURN NEW;
         END $$;
         CREATE TRIGGER strict BEFORE INSERT ON tasks FOR EACH ROW WHEN (NEW.id = 'slow') EXECUTE FUNCTION strict()",
    )
    .await;
    let _executor = world.executor(APP).patient().join(&leader).await;
    let mut ids = load(&standby, 30).await;
    ids.push(standby.submit(task([probe(json!({}))]).with(json!({"id": "slow"}))).await);
    all_finish(&world, &standby, &ids).await;
}

#[tokio::test]
async fn a_changed_search_path_hides_no_task() {
    let world = World::new(Backend::Postgres).await.without_pooler();
    let mut manager = world.manager().start().await;
    let id = manager.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
    // The default path starts with the role's own name.
    world.database.query("CREATE SCHEMA baton; CREATE TABLE baton.tasks (title text)").await;
    manager.restart().await;
    assert_eq!(manager.task(&id).await["status"], "IDLE");
    manager.process.stop().await;

    world.database.query("DROP TABLE baton.tasks").await;
    set_default(&world, "search_path = baton").await;
    let cause = "tasks are in the schema public";
    assert_doctor_says(&world, &world.manager(), 1, cause);
    assert_contains(&world.manager().spawn().process.refused().await, cause);
    let manager = world.manager().service("DatabaseService", json!({"schema": "public"})).start().await;
    assert_eq!(manager.task(&id).await["status"], "IDLE");
}

#[tokio::test]
async fn sql_ascii_is_refused_when_new_and_a_stray_byte_in_an_old_one_stops_no_other_task() {
    let world = World::with_own_postgres().await;
    world.database.query("CREATE DATABASE bytes ENCODING 'SQL_ASCII' TEMPLATE template0").await;
    let url = format!("{}/bytes", world.database.url.rsplit_once('/').unwrap().0);
    let setup = world.manager().set("database_url", &url);
    assert_doctor_says(&world, &setup, 1, "SQL_ASCII");
    assert_contains(&world.manager().set("database_url", &url).spawn().process.refused().await, "SQL_ASCII");

    let released = std::fs::read_to_string(repository().join("tests/released/format-1/postgres.sql")).unwrap();
    Session::open(&url).await.query(&released).await;
    assert_doctor_says(&world, &setup, 0, "SQL_ASCII");
    let manager = setup.start().await;
    manager.process.logged("SQL_ASCII").await;
    let _executor = world.executor("own").patient().join(&manager).await;
    let insert = r#"INSERT INTO tasks (id, app_name, commands, kws) VALUES
        ('bad', 'own', E'[{"method": "echo", "params": "caf\xe9"}]', NULL),
        ('bad-kws', 'own', '[{"method": "echo"}]', E'{"a": "caf\xe9"}'),
        (E'caf\xe9', 'own', '[{"method": "probe"}]', NULL),
        ('good', 'own', '[{"method": "echo", "params": "café"}]', NULL)"#;
    Session::open(&url).await.query(insert).await;
    assert_eq!(manager.finished("good").await["result"], json!(["café"]));
    for id in ["bad", "bad-kws"] {
        assert_fields(&manager.done(id).await, json!({"status": "FAILED", "error": {"type": "invalid_task"}}));
    }
    assert_eq!(manager.run(task([echo("naïve")]).with(json!({"app_name": "own"}))).await["result"], json!(["naïve"]));
    manager.get("/v1/tasks").await.expect(200);
    assert!(world.records().is_empty(), "the task with the unreadable id ran");
}

#[tokio::test]
async fn a_replica_is_named_and_not_ready_until_it_is_promoted() {
    let mut world = World::with_own_postgres().await.without_pooler();
    let mut leader = world.manager().setting("lease", "1h").start().await;
    let mut standby = world.manager().start().await;
    // The server comes back as a replica, with a lease that has not lapsed.
    let directory = world.database.query("SHOW data_directory").await.concat().concat();
    world.database.server().crash().await;
    leader.process.signal(Signal::STOP);
    std::fs::write(format!("{directory}/standby.signal"), "").unwrap();
    world.database.server().restart().await;

    let mut late = assert_waits(&world, world.manager(), "read-only, as a replica is").await;
    let is_refused = async || {
        let reply = standby.post("/v1/tasks", task([echo(1)])).await;
        reply.text.contains("read-only, as a replica is") && !standby.is_ready().await
    };
    eventually("the standby names the cause", is_refused).await;
    leader.process.kill();
    world.database.query("SELECT pg_promote()").await;
    late.ready().await;
    standby.ready().await;
}

#[tokio::test]
async fn each_missing_right_is_named_and_a_grant_is_enough() {
    let world = World::with_own_postgres().await;
    world
        .database
        .query("CREATE ROLE app LOGIN; CREATE SCHEMA closed; REVOKE CREATE ON SCHEMA public FROM public")
        .await;
    let url = world.database.url.replace("baton@", "app@");
    let manager = |schema: Value| world.manager().service("DatabaseService", json!({"url": url, "schema": schema}));
    assert_waits(&world, manager(json!("New one")), "may not create the schema \"New one\"").await;
    assert_waits(&world, manager(json!("closed")), "lacks USAGE on the schema closed").await;
    let mut waiting = assert_waits(&world, manager(Value::Null), "lacks CREATE on the schema public").await;
    world.database.query("GRANT CREATE ON SCHEMA public TO app").await;
    waiting.ready().await;
    waiting.process.stop().await;

    world.database.query("REVOKE DELETE ON tasks FROM app").await;
    assert_waits(&world, manager(Value::Null), "lacks DELETE on the table tasks").await;
    let hand_over =
        "ALTER TABLE tasks OWNER TO baton; GRANT ALL ON tasks TO app; ALTER TABLE tasks ENABLE ROW LEVEL SECURITY";
    world.database.query(hand_over).await;
    assert_doctor_says(&world, &manager(Value::Null), 0, "row security may hide rows of the table tasks");
    world.database.query("DELETE FROM baton_migrations WHERE version > 1").await;
    assert_waits(&world, manager(Value::Null), "must own the table tasks").await;
}

#[tokio::test]
async fn tables_that_a_web_api_would_serve_are_warned_of() {
    let world = World::with_own_postgres().await;
    // As in a new Supabase project.
    world
        .database
        .query("CREATE ROLE anon; ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon")
        .await;
    let warning = "the role anon can reach Baton's tables";
    assert_doctor_says(&world, &world.manager(), 0, warning);
    world.manager().start().await.process.logged(warning).await;
    assert_doctor_says(&world, &world.manager(), 0, warning);

    world.database.query("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM anon").await;
    for manager in [world.manager(), world.manager().service("DatabaseService", json!({"schema": "own"}))] {
        assert!(!doctor(&world, manager.command()).1.contains("warning"));
    }
}

#[tokio::test]
async fn an_option_of_the_url_that_cannot_be_followed_is_refused_and_no_password_is_shown() {
    let world = World::new(Backend::Postgres).await;
    let url = |rest: &str| format!("{}?{rest}", world.database.url);
    let (own, port) = (Port::reserve(), Port::reserve());
    for (url, cause) in [
        (url("sslmod=require"), "`sslmode`"),
        (url("sslmode=required"), "`sslmode` must be"),
        (url("channel_binding=require"), "`channel_binding`"),
        (url("gssencmode=require"), "`gssencmode`"),
        (url("require_auth=scram-sha-256"), "`require_auth`"),
        (url(&format!("sslpassword={PASSWORD}")), "`sslpassword`"),
        (url(&format!("pasword={PASSWORD}")), "`password`"),
        (url(&format!("password=a&{PASSWORD}")), "%26"),
        (url(&format!("password=a#{PASSWORD}&sslmode=require")), "%23"),
        (url("sslmode=require&sslrootcert=missing.crt"), "`sslrootcert` cannot be read"),
        (url("sslmode=require&sslrootcert=system"), "verify-full"),
        (url("host=127.0.0.1,127.0.0.1"), "several hosts"),
        (format!("postgres://me:{PASSWORD}@{},{}/baton", own.address(), port.address()), "several hosts"),
        ("sqlite://new.db?mode=ro".to_owned(), "takes no options"),
    ] {
        let log = world.manager().env("RUST_LOG", "trace").set("database_url", &url).spawn().process.refused().await;
        assert!(log.contains(cause) && !log.contains(PASSWORD), "{url}: {log}");
    }
    for (variable, value, cause) in
        [("PGCHANNELBINDING", "require", "PGCHANNELBINDING"), ("PGSSLMODE", "on", "sslmode")]
    {
        assert_contains(&world.manager().env(variable, value).spawn().process.refused().await, cause);
    }
    let harmless = url("channel_binding=prefer&target_session_attrs=read-write&connect_timeout=5");
    let manager = world.manager().set("database_url", &harmless).start().await;
    manager.process.logged("`connect_timeout` has no effect").await;
}

#[tokio::test]
async fn tls_options_of_the_url_protect_as_they_do_in_libpq() {
    let (ours, theirs) = (Certificates::issue(), Certificates::issue());
    let files = [("server.crt", &ours.read("server.crt")[..]), ("server.key", &ours.read("server.key"))];
    let (server, world) = (PostgresServer::start(&["ssl=on"], &files).await, World::new(Backend::Postgres).await);
    let manager = |url: &str, options: &str| {
        world.manager().env("HOME", world.path("").to_str().unwrap()).set("database_url", &format!("{url}?{options}"))
    };
    assert_doctor_says(&world, &manager(&world.database.url, "ssl=true"), 1, "does not support TLS");
    assert_doctor_says(&world, &manager(&server.url(), "ssl=true"), 0, "migrations");

    let [ours, theirs] = [&ours, &theirs].map(|authority| authority.path("ca.crt"));
    // The certificate does not have this name.
    let by_name = server.url().replace("127.0.0.1", "localhost");
    for (options, code, part) in [
        (format!("sslmode=require&sslrootcert={theirs}"), 1, "certificate"),
        (format!("sslmode=require&sslrootcert={ours}"), 0, "name is not checked"),
        (format!("sslmode=verify-full&sslrootcert={ours}"), 1, "certificate"),
        (format!("sslrootcert={theirs}"), 0, "does not protect"),
    ] {
        assert_doctor_says(&world, &manager(&by_name, &options), code, part);
    }
    assert_doctor_says(&world, &manager(&server.url(), "sslrootcert=system"), 1, "certificate");
    let system = manager(&server.url(), "sslrootcert=system").env("SSL_CERT_FILE", &ours);
    assert_doctor_says(&world, &system, 0, "migrations");
    std::fs::create_dir(world.path(".postgresql")).unwrap();
    std::fs::copy(&theirs, world.path(".postgresql/root.crt")).unwrap();
    assert_doctor_says(&world, &manager(&server.url(), "sslmode=require"), 1, "certificate");
}

#[tokio::test]
async fn a_migration_gives_way_to_the_leader_while_a_long_transaction_has_the_table() {
    let world = World::new(Backend::Postgres).await;
    let leader = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&leader).await;
    world.database.query("DELETE FROM baton_migrations WHERE version >= 10").await;
    let mut dump = world.database.session().await;
    dump.query("BEGIN; SELECT count(*) FROM tasks").await;

    let mut newer = world.manager().spawn();
    newer.process.logged("a long transaction is using `tasks`").await;
    leader.finished(&leader.submit(task([echo(1)])).await).await;
    assert!(!newer.process.log().contains("migrated the database"));
    dump.query("COMMIT").await;
    newer.ready().await;
    assert_contains(&newer.process.log(), "migrated the database version=10");
}
