//! Job boards.

use baton_tests::prelude::*;
use tokio::task::JoinSet;

const JOBS: &str = "/v1/boards/scans/jobs";

on_both_databases!(
    jobs_are_listed_by_priority_and_age_and_can_be_waited_for,
    of_fifty_claims_one_wins,
    a_lapsed_claim_can_do_nothing_and_the_next_owner_gets_the_logbook,
    a_held_claim_lapses_when_its_connection_drops,
    a_claim_survives_a_restart_of_the_manager,
);

async fn post(manager: &Api, id: &str, fields: Value) {
    manager.post(JOBS, json!({"id": id, "name": "ocr", "details": {"page": 4}}).with(fields)).await.expect(201);
}

async fn call(manager: &Api, id: &str, verb: &str, body: Value) -> Reply {
    manager.post(&format!("{JOBS}/{id}/{verb}"), body).await
}

/// Gives the body for the owner's calls.
async fn claim(manager: &Api, id: &str, request: Value) -> Value {
    json!({"claim": call(manager, id, "claim", request).await.expect(200)["claim"]})
}

async fn list(manager: &Api, query: &str) -> Value {
    json!(manager.list(&format!("{JOBS}?{query}"), "jobs").await)
}

async fn jobs_are_listed_by_priority_and_age_and_can_be_waited_for(world: World) {
    let manager = world.manager().start().await;
    let (waited, ()) = tokio::join!(list(&manager, "unclaimed=true&wait=40s"), async {
        manager.gets_past(now() + 100).await;
        post(&manager, "a", json!({})).await;
    });
    assert_fields(&waited[0], json!({"id": "a", "name": "ocr", "details": {"page": 4}, "owner": null}));
    post(&manager, "b", json!({})).await;
    post(&manager, "c", json!({"priority": 1})).await;
    let own = claim(&manager, "a", json!({"owner": "me"})).await;
    assert_eq!(column(&list(&manager, "").await, "owner"), json!([null, "me", null]));
    assert_eq!(column(&list(&manager, "unclaimed=true").await, "id"), json!(["c", "b"]));

    call(&manager, "a", "abandon", own).await.expect(200);
    let own = claim(&manager, "c", json!({"owner": "me"})).await;
    call(&manager, "c", "trash", own.with(json!({"reason": "torn"}))).await.expect(200);
    assert_eq!(column(&list(&manager, "unclaimed=true").await, "id"), json!(["a", "b"]));
    assert_fields(&manager.task("c").await, json!({"status": "FAILED", "done": true, "error": {"message": "torn"}}));
    manager.post(JOBS, json!({"name": "_MESSAGE_"})).await.problem(422, &["name", "reserved"]);
    manager.get("/v1/boards/other/jobs/a").await.problem(404, &["other"]);
}

async fn of_fifty_claims_one_wins(world: World) {
    let managers = [world.manager().start().await, world.manager().start().await];
    post(&managers[1], "a", json!({})).await;
    let contend = |n: usize| {
        let api = managers[n % 2].api.clone();
        async move { call(&api, "a", "claim", json!({"owner": format!("owner-{n}")})).await }
    };
    let replies = JoinSet::from_iter((0..50).map(contend)).join_all().await;
    let (won, lost): (Vec<_>, Vec<_>) = replies.into_iter().partition(|reply| reply.status == 200);
    assert_eq!(won.len(), 1);
    let owner = won[0].json["job"]["owner"].as_str().unwrap();
    lost.into_iter().for_each(|reply| reply.problem(409, &[owner]));

    call(&managers[1], "a", "consume", json!({"claim": won[0].json["claim"], "result": [1]})).await.expect(200);
    let job = managers[0].get(&format!("{JOBS}/a")).await.expect(200);
    assert_fields(&job, json!({"status": "FINISHED", "owner": owner, "result": [1]}));
    assert_eq!(managers[0].statuses("a").await, ["IDLE", "EXECUTED", "FINISHED"]);
}

async fn a_lapsed_claim_can_do_nothing_and_the_next_owner_gets_the_logbook(world: World) {
    let manager = world.manager().start().await;
    post(&manager, "a", json!({"reclaim_delay": 0.3})).await;
    let own = claim(&manager, "a", json!({"owner": "first"})).await;
    call(&manager, "a", "logbook", own.clone().with(json!({"entry": {"page": 2}}))).await.expect(200);
    call(&manager, "a", "extend", own.clone().with(json!({"expiry": 0.2}))).await.expect(200);
    assert_eq!(list(&manager, "unclaimed=true&wait=20s").await[0]["id"], "a");

    for next_owner in [false, true] {
        if next_owner {
            let claimed = call(&manager, "a", "claim", json!({"owner": "second"})).await.expect(200);
            assert_eq!(claimed["job"]["logbook"], json!([{"page": 2}]));
        }
        for verb in ["extend", "logbook", "consume", "abandon", "trash"] {
            call(&manager, "a", verb, own.clone().with(json!({"entry": 1}))).await.problem(409, &["claim"]);
            call(&manager, "a", verb, json!({})).await.problem(409, &["claim"]);
        }
    }
    let history = manager.history("a").await;
    assert_eq!(history[2]["reason"], "its claim lapsed");
    assert!(millis(&history.last().unwrap()["at"]) - millis(&history[2]["at"]) >= 300, "{history:?}");
}

async fn a_held_claim_lapses_when_its_connection_drops(world: World) {
    let manager = world.manager().start().await;
    for (id, expiry) in [("short", "3s"), ("long", "1h")] {
        post(&manager, id, json!({})).await;
        let request = json!({"owner": "holder", "hold": true, "expiry": expiry}).to_string();
        let mut curl = program("curl");
        curl.args(["-sN", "--noproxy", "*", "-d", &request, &format!("{}{JOBS}/{id}/claim", manager.url)]);
        let mut owner = Process::spawn("the owner", curl);
        let claimed: Value = owner.logged("claim").await.parse().unwrap();
        if id == "short" {
            manager.gets_past(now() + 3_500).await;
        }
        call(&manager, id, "logbook", json!({"claim": claimed["claim"], "entry": id})).await.expect(200);
        owner.kill();
        assert_fields(&list(&manager, "unclaimed=true&wait=40s").await[0], json!({"id": id, "logbook": [id]}));
        manager.act(id, "cancel").await.expect(200);
    }
}

async fn a_claim_survives_a_restart_of_the_manager(world: World) {
    let mut manager = world.manager().start().await;
    post(&manager, "kept", json!({})).await;
    post(&manager, "left", json!({})).await;
    let own = claim(&manager, "kept", json!({"owner": "me", "expiry": "1h"})).await;
    claim(&manager, "left", json!({"owner": "gone", "expiry": 1})).await;
    manager.restart().await;
    call(&manager, "kept", "claim", json!({"owner": "you"})).await.problem(409, &["me"]);
    assert_eq!(column(&list(&manager, "unclaimed=true&wait=20s").await, "id"), json!(["left"]));
    assert_eq!(call(&manager, "kept", "consume", own).await.expect(200)["status"], "FINISHED");
}
