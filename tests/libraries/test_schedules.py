"""Cron in code, through deploys."""

import time

import pytest
from support import until


def version(project, name, **schedules):
    lines = ["import os, time", "from baton_tasks import Baton", 'app = Baton("shop")', "@app.task", "def other(): ..."]
    for task, cron in schedules.items():
        lines += [f"@app.task(cron={cron!r}, timezone='Europe/Berlin')", f"def {task}():"]
        lines += [
            f"    open({task!r}, 'a').write(f'{{time.time()}}\\n')",
            "    while os.path.exists('shut'): time.sleep(0.02)",
        ]
    project.write(f"{name}.py", "\n".join(lines))
    return f"{name}:app"


def schedules(project):
    return {task["id"]: task["cron"] for task in project.api("tasks")["tasks"] if task["cron"]}


def test_schedules_are_added_changed_and_removed_and_never_put_back_by_an_older_worker(project):
    manager = project.manager()
    old = version(project, "old", kept="0 3 1 1 *", changed="0 4 1 1 *", removed="0 5 1 1 *")
    new = version(project, "new", kept="0 3 1 1 *", changed="0 6 1 1 *", added="0 7 1 1 *")
    first = [project.worker(old) for _ in range(2)]
    assert sorted(schedules(project)) == ["cron:shop:changed", "cron:shop:kept", "cron:shop:removed"]
    kept = project.api("tasks/cron:shop:kept")
    assert kept["next_run"].endswith("-01-01T02:00:00Z")

    second = project.worker(new)
    expected = {"cron:shop:kept": "0 3 1 1 *", "cron:shop:changed": "0 6 1 1 *", "cron:shop:added": "0 7 1 1 *"}
    assert schedules(project) == expected and project.api("tasks/cron:shop:kept") == kept
    assert project.api("tasks/cron:shop:changed")["next_run"].endswith("-01-01T05:00:00Z")

    for process in (*first, second, manager):
        process.stop()
    project.manager()
    project.worker(old)
    assert schedules(project) == expected
    assert project.result("kept") is None and schedules(project) == expected, "an enqueue runs it once"


def test_a_rollback_puts_the_old_schedules_back_once_the_new_workers_have_gone(project):
    project.manager(BATON_ROLLBACK_AFTER="1s", BATON_SUSPEND_AFTER_PINGS="1000")
    old, new = version(project, "old", job="0 3 1 1 *"), version(project, "new", job="0 4 1 1 *")
    project.worker(old, BATON_PING_INTERVAL="100ms")
    newer = project.worker(new, BATON_PING_INTERVAL="100ms")
    until(lambda: schedules(project) == {"cron:shop:job": "0 4 1 1 *"})
    newer.stop()
    until(lambda: schedules(project) == {"cron:shop:job": "0 3 1 1 *"})


def test_a_rolling_deploy_loses_and_doubles_no_run(project):
    project.manager()
    old, new = (
        version(project, "old", tick="* * * * * *"),
        version(project, "new", tick="*/1 * * * * *", fresh="* * * * * *"),
    )
    first = project.worker(old)
    project.noted("tick", 2)
    project.worker(new)
    # Some runs of `fresh` reach the old worker, which lacks it.
    project.noted("fresh", 4)
    first.stop()
    project.noted("tick", len(project.notes("tick")) + 2)
    for name in ("tick", "fresh"):
        project.api(f"tasks/cron:shop:{name}", {"enabled": False}, "PATCH")
        until(lambda name=name: project.api(f"tasks/cron:shop:{name}")["status"] in ("IDLE", "FINISHED"))
        statuses = [entry["status"] for entry in project.api(f"tasks/cron:shop:{name}/history")["history"]]
        assert set(statuses) == {"IDLE", "QUEUED", "EXECUTED", "FINISHED"}
        assert statuses.count("FINISHED") == len(project.notes(name))
    seconds = [int(float(line)) for line in project.notes("tick")]
    assert len(set(seconds)) == len(seconds)


@pytest.mark.parametrize("change", [{}, {"job": "0 3 1 1 *"}], ids=["removed", "changed"])
def test_a_run_that_is_due_or_under_way_outlasts_a_change_of_its_schedule(project, change):
    project.manager()
    project.write("shut")
    project.api("apps/shop", {"paused": bool(change)}, "PUT")
    project.worker(version(project, "old", job="* * * * * *"))
    if change:
        time.sleep(1.1)
    else:
        project.noted("job")
    project.worker(version(project, "new", **change))
    project.api("apps/shop", {}, "PUT")
    (project.directory / "shut").unlink()
    until(lambda: "FINISHED" in str(project.api("tasks/cron:shop:job/history")))
    assert len(project.notes("job")) == 1 and list(schedules(project).values()) == list(change.values())


def test_a_schedule_in_typescript_runs_and_a_bad_one_stops_the_start(project):
    source = """
        import { appendFileSync } from "node:fs";
        import { Baton } from "baton-tasks";
        export const app = new Baton("shop");
        app.task("tick", { cron: "%s" }, (): void => appendFileSync("tick", "x\\n"));
    """
    project.write("shop.ts", source % "0 0 31 2 *")
    project.listen()
    assert "the task `tick`: cron: `0 0 31 2 *` can never fire" in project.run("baton", "dev", "shop.ts", code=3)
    project.write("shop.ts", source % "* * * * * *")
    project.dev("shop.ts")
    project.noted("tick", 2)
    assert project.api("tasks/cron:shop:tick")["app_name"] == "shop"
