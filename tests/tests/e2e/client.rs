//! The parts of `baton-client` that the `baton` command does not use, and the API's description.

use baton_client::{Client, Json, NotificationFilter, Status};
use baton_tests::prelude::*;

fn typed<T: serde::de::DeserializeOwned>(value: Value) -> T {
    serde_json::from_str(&value.to_string()).unwrap()
}

#[tokio::test]
async fn the_client_works_a_board_and_reads_notifications() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let client = Client::new(&manager.url).unwrap();
    let (board, owner) = (client.board("scans"), |hold| typed(json!({"owner": "me", "hold": hold, "expiry": "1h"})));
    let id = board.post(&typed(json!({"name": "ocr"}))).await.unwrap().id;
    let held = board.claim(&id, &owner(true)).await.unwrap();
    assert_eq!(board.claim(&id, &owner(false)).await.unwrap_err().status(), Some(409));
    held.log(Json::of(&1)).await.unwrap();
    assert_eq!(board.jobs().await.unwrap()[0].owner, held.extend().await.unwrap().owner);
    drop(held);
    assert_eq!(board.unclaimed(PATIENCE).await.unwrap()[0].id, id);
    assert_eq!(board.claim(&id, &owner(false)).await.unwrap().abandon().await.unwrap().owner, None);
    let claim = board.claim(&id, &owner(false)).await.unwrap();
    assert_eq!(claim.job().logbook, [Json::of(&1)]);
    claim.consume(Json::of(&2)).await.unwrap();
    assert_eq!(claim.trash("late").await.unwrap_err().status(), Some(409));
    assert_eq!(board.get(&id).await.unwrap().result, Some(Json::of(&2)));

    manager.run(task([stage("_TIMER_", json!({"timer": 0}))]).with(json!({"notify": true}))).await;
    let mut unread = NotificationFilter::default();
    unread.unread = true;
    let found = client.notifications(&unread).await.unwrap().notifications;
    assert_eq!(client.mark_read(&found[0].id).await.unwrap().status, Status::Finished);
    assert_eq!(client.notifications(&unread).await.unwrap().notifications, []);
}

#[tokio::test]
async fn schemathesis_finds_no_server_error_and_no_reply_that_departs_from_the_description() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().set("token", "main").setting("lease", "60s").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    // So that it meets more than 404s. It is given no `wait`, and no stream, since it would sit them out.
    manager
        .run(task([echo(1), stage("fail", json!({"message": "no"}))]).with(json!({"id": "a", "notify": true})))
        .await;
    manager.post("/v1/boards/a/jobs", json!({"id": "job", "name": "a"})).await.expect(201);
    let mut description = manager.get("/openapi.json").await.expect(200);
    for operation in description["paths"]
        .as_object_mut()
        .unwrap()
        .values_mut()
        .flat_map(|path| path.as_object_mut().unwrap().values_mut())
    {
        let parameters = operation["parameters"].as_array_mut().unwrap();
        parameters.retain(|parameter| parameter["name"] != "wait");
        parameters
            .iter_mut()
            .filter(|parameter| parameter["in"] == "path")
            .for_each(|parameter| parameter["example"] = "a".into());
    }
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";
    let mut command = program("schemathesis");
    command
        .current_dir(world.path(""))
        .env("NO_PROXY", "127.0.0.1")
        .arg("run")
        .arg(world.write("openapi.json", description.to_string()));
    command.args(["--url", &manager.url, "--header", "Authorization: Bearer main", "--checks", checks]);
    // Those two can stay open for ever.
    command
        .args("--exclude-path /v1/events --exclude-path /v1/tasks/{id}/stream --seed 1 --max-examples 10".split(' '));
    command.args("--phases examples,coverage,fuzzing --suppress-health-check all".split(' '));
    let mut run = Process::spawn("schemathesis", command);
    let status = eventually_within(10 * PATIENCE, "schemathesis has ended", async || run.status()).await;
    assert!(status.success() && run.log().contains("passed"), "{}", run.log());
}
