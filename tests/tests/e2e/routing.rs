//! Finding a task's application, and types.

use baton_tests::prelude::*;

on_both_databases!(
    a_task_waits_for_an_executor_that_has_its_method,
    a_type_comes_before_a_route_and_a_route_before_what_executors_have,
    a_type_gives_defaults_and_stays_while_a_task_has_it,
);

fn unrouted(method: &str) -> Value {
    json!({"commands": [{"method": method}]})
}

async fn a_task_waits_for_an_executor_that_has_its_method(world: World) {
    let mut manager = world.manager().start().await;
    let _other = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(unrouted("resize")).await;
    let hopeless = manager.run(unrouted("resize").with(json!({"max_exec_timeout": 0.3}))).await;
    assert_fields(&hopeless, json!({"status": "FAILED", "exit_code": 130, "error": {"type": "timeout"}}));
    manager.restart().await;
    assert_fields(&manager.task(&id).await, json!({"status": "IDLE", "app_name": null}));
    let unplaced = manager.get("/v1/stats").await.expect(200)["apps"][""].take();
    assert!(unplaced["backlog"] == 1 && unplaced["oldest_due"].is_string(), "{unplaced}");

    let _images = world.executor("images").env("PROBE_METHODS", "resize").patient().spawn();
    assert_eq!(manager.finished(&id).await["app_name"], "images");
}

async fn a_type_comes_before_a_route_and_a_route_before_what_executors_have(world: World) {
    let manager = world.manager().setting("routes", json!({"export.*": "export", "export.pdf": "never"})).start().await;
    let _executor = world.executor(APP).env("PROBE_METHODS", "export.pdf").patient().join(&manager).await;
    manager.put("/v1/types/typed", json!({"app_name": "typed"})).await.expect(200);
    for (task, app) in [
        (unrouted("export.pdf").with(json!({"type": "typed", "app_name": "own"})), "own"),
        (unrouted("export.pdf").with(json!({"type": "typed"})), "typed"),
        (unrouted("export.pdf"), "export"),
        (unrouted("probe"), APP),
    ] {
        assert_eq!(manager.post("/v1/tasks", task).await.expect(201)["app_name"], app);
    }
}

async fn a_type_gives_defaults_and_stays_while_a_task_has_it(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let defaults = task([echo("[kws]")]).with(json!({"kws": {"a": 1, "b": 1}, "max_retries": 5, "priority": 3}));
    manager.put("/v1/types/mail", defaults.clone().with(json!({"priority": 9}))).await.expect(200);
    manager.put("/v1/types/mail", defaults.clone()).await.expect(200);
    manager.restart().await;
    assert_eq!(manager.get("/v1/types").await.expect(200), json!({"types": {"mail": defaults}}));

    let task = manager.run(json!({"type": "mail", "kws": {"b": 2}, "max_retries": 0})).await;
    assert_fields(&task, json!({"result": [{"a": 1, "b": 2}], "max_retries": 0, "priority": 3}));
    manager.post("/v1/tasks", json!({"type": "mial"})).await.problem(422, &["type", "mail"]);
    manager.put("/v1/types/bad", json!({"cron": "never"})).await.problem(422, &["cron"]);
    manager.put("/v1/types/ring", json!({"on_success": {"type": "ring"}})).await.problem(422, &["callback", "type"]);
    manager.delete("/v1/types/mail").await.problem(409, &[id_of(&task)]);
    manager.delete(&format!("/v1/tasks/{}", id_of(&task))).await.expect(204);
    manager.delete("/v1/types/mail").await.expect(204);
    manager.get("/v1/types/mail").await.problem(404, &["mail"]);
}
