//! Every route of the API, once. The router, the access checks and the OpenAPI description are all made from this table.

use std::sync::LazyLock;

use axum::http::Method;
use baton_shared::{
    Json, TaskSpec,
    api::{
        Activity, AppSettings, AuditPage, Bulk, BulkOutcome, ClaimCall, ClaimRequest, Claimed, CreatedKey, Demand,
        Errors, EventPage, Executor, Executors, Graph, History, Job, Jobs, Keys, Logs, NewEvent, NewJob, NewKey,
        NewSchedule, NewToken, Notification, NotificationPage, OverallResults, Published, Purge, Purged, ReplayPage,
        RetryOptions, Runs, Schedule, SchedulePage,
        Scope::{Admin, Board, Cancel, Delete, Edit, Message, Operate, Read, Retry, Submit},
        Sessions, Stats, Steps, Task, TaskIds, TaskPage, TaskPatch, TaskState, TaskTokenRequest, Token, Types,
        UnreadMessages,
    },
};

use super::{
    access::Need::{AnyOf, Everywhere, MainToken, Nothing},
    admin, boards, bulk, dependencies, errors, events, finding, notifications, openapi, output,
    problem::{Outcome, ok},
    published, records, replays,
    route_builder::{Route, list_of, route, shape},
    schedules, settings, status, submit, task_tokens, tasks, tokens,
};

const LISTING: &[&str] = &[
    "limit",
    "brief",
    "view",
    "cursor",
    "status",
    "app_name",
    "group",
    "parent_id",
    "method",
    "error_type",
    "user_id",
    "type",
    "executor_id",
    "after",
    "before",
    "failed_after",
    "q",
];

pub fn table() -> Vec<Route> {
    let mut routes = task_routes();
    routes.extend(schedule_routes());
    routes.extend(board_routes());
    routes.extend(access_routes());
    routes.extend(other_routes());
    routes
}

fn task_routes() -> Vec<Route> {
    use Method as M;
    let (read, task) = (AnyOf(&[Read]), shape::<Task>);
    vec![
        route(
            M::POST,
            "/v1/tasks",
            AnyOf(&[Submit]),
            submit::submit,
            "Submit one task, or a list of them all or nothing",
        )
        .query(&["wait"])
        .takes(shape::<TaskSpec>)
        .takes(list_of::<TaskSpec>)
        .gives(task)
        .gives(shape::<TaskIds>)
        .creates(),
        route(M::GET, "/v1/tasks", read, finding::list, "List or search tasks, newest first")
            .query(LISTING)
            .gives(shape::<TaskPage>),
        route(M::GET, "/v1/errors", read, errors::errors, "Group failures by application, method and error type")
            .query(&LISTING[3..])
            .gives(shape::<Errors>),
        route(
            M::POST,
            "/v1/bulk",
            AnyOf(&[Retry, Cancel, Delete]),
            bulk::bulk,
            "Retry, cancel, pause, resume or delete all that match",
        )
        .query(&["wait", "cursor"])
        .takes(shape::<Bulk>)
        .gives(shape::<BulkOutcome>),
        route(M::GET, "/v1/tasks/{id}", read, tasks::get, "Get a task, or wait until it is done")
            .query(&["wait"])
            .gives(task),
        route(M::PATCH, "/v1/tasks/{id}", AnyOf(&[Edit]), tasks::patch, "Change a task's schedule, limits or values")
            .takes(shape::<TaskPatch>)
            .gives(task),
        route(M::DELETE, "/v1/tasks/{id}", AnyOf(&[Delete]), tasks::delete, "Delete a task that is not running"),
        route(M::GET, "/v1/tasks/{id}/history", read, tasks::history, "A task's changes of status, oldest first")
            .gives(shape::<History>),
        route(M::GET, "/v1/tasks/{id}/steps", read, tasks::steps, "The steps that a task's run has recorded")
            .query(&["brief"])
            .gives(shape::<Steps>),
        route(M::GET, "/v1/tasks/{id}/messages", read, tasks::messages, "The messages that a task has not taken")
            .gives(shape::<UnreadMessages>),
        route(M::GET, "/v1/tasks/{id}/logs", read, records::logs, "What a task's handlers have logged")
            .query(&["cursor"])
            .gives(shape::<Logs>),
        route(M::GET, "/v1/tasks/{id}/stream", read, output::stream, "Follow what a task emits")
            .query(&["after"])
            .content("text/event-stream"),
        route(M::GET, "/v1/tasks/{id}/state", read, output::state, "The last state that a task has set")
            .gives(shape::<TaskState>),
        route(M::POST, "/v1/tasks/{id}/token", read, task_tokens::create, "Make a token for this task alone")
            .takes(shape::<TaskTokenRequest>)
            .gives(shape::<Token>)
            .creates(),
        route(M::GET, "/v1/tasks/{id}/runs", read, records::runs, "A cron task's last runs").gives(shape::<Runs>),
        route(M::GET, "/v1/tasks/{id}/graph", read, dependencies::graph, "The tasks that it waits for and holds up")
            .gives(shape::<Graph>),
        route(M::GET, "/v1/tasks/{id}/overall_results", read, tasks::overall_results, "The results of a task's tree")
            .gives(shape::<OverallResults>),
        route(M::POST, "/v1/tasks/{id}/cancel", AnyOf(&[Cancel]), tasks::cancel, "Cancel a task and its subtasks")
            .gives(task),
        route(
            M::POST,
            "/v1/tasks/{id}/pause",
            AnyOf(&[Cancel]),
            tasks::pause,
            "Hold a task, once its running stage has ended",
        )
        .gives(task),
        route(M::POST, "/v1/tasks/{id}/resume", AnyOf(&[Cancel]), tasks::resume, "Let a paused task go on").gives(task),
        route(
            M::POST,
            "/v1/tasks/{id}/retry",
            AnyOf(&[Retry]),
            tasks::retry,
            "Go on from the current stage, or from an earlier step or stage",
        )
        .takes(shape::<RetryOptions>)
        .gives(task),
        route(M::POST, "/v1/tasks/{id}/reset", AnyOf(&[Retry]), tasks::reset, "Start a new run").gives(task),
        route(M::POST, "/v1/tasks/{id}/message", AnyOf(&[Submit, Message]), tasks::message, "Send a task a message")
            .query(&["name"])
            .takes(shape::<Json>)
            .gives(task),
        route(M::POST, "/v1/purge", AnyOf(&[Delete]), tasks::purge, "Delete tasks that are done")
            .takes(shape::<Purge>)
            .gives(shape::<Purged>),
    ]
}

fn schedule_routes() -> Vec<Route> {
    use Method as M;
    let (read, operate, schedule) = (AnyOf(&[Read]), AnyOf(&[Operate]), shape::<Schedule>);
    vec![
        route(M::GET, "/v1/schedules", read, schedules::list, "List schedules, oldest first")
            .query(&["app_name", "group", "limit", "cursor"])
            .gives(shape::<SchedulePage>),
        route(M::GET, "/v1/schedules/{id}", read, schedules::get, "Get a schedule").gives(schedule),
        route(M::PUT, "/v1/schedules/{id}", operate, schedules::put, "Make a schedule, or change it")
            .takes(shape::<NewSchedule>)
            .gives(schedule)
            .creates(),
        route(M::DELETE, "/v1/schedules/{id}", operate, schedules::delete, "Delete a schedule, once its run has ended"),
        route(M::POST, "/v1/schedules/{id}/pause", operate, schedules::pause, "Start no more runs").gives(schedule),
        route(M::POST, "/v1/schedules/{id}/resume", operate, schedules::resume, "Go on from its next time")
            .gives(schedule),
        route(
            M::POST,
            "/v1/schedules/{id}/trigger",
            operate,
            schedules::trigger,
            "Run it once now, as a task of its own",
        )
        .gives(shape::<Task>),
    ]
}

fn board_routes() -> Vec<Route> {
    use Method as M;
    let (own, look, job) = (AnyOf(&[Board]), AnyOf(&[Board, Read]), shape::<Job>);
    let mut routes = vec![
        route(M::POST, "/v1/boards/{board}/jobs/{id}/extend", own, boards::extend, "Keep a claim for longer"),
        route(M::POST, "/v1/boards/{board}/jobs/{id}/logbook", own, boards::logbook, "Add an entry to a job's logbook"),
        route(M::POST, "/v1/boards/{board}/jobs/{id}/consume", own, boards::consume, "Finish a job"),
        route(M::POST, "/v1/boards/{board}/jobs/{id}/abandon", own, boards::abandon, "Return a job to its board"),
        route(M::POST, "/v1/boards/{board}/jobs/{id}/trash", own, boards::trash, "Fail a job for good"),
    ];
    routes = routes.into_iter().map(|route| route.takes(shape::<ClaimCall>).gives(job)).collect();
    routes.extend([
        route(M::POST, "/v1/boards/{board}/jobs", AnyOf(&[Board, Submit]), boards::post, "Post a job")
            .takes(shape::<NewJob>)
            .gives(job)
            .creates(),
        route(M::GET, "/v1/boards/{board}/jobs", look, boards::list, "List open jobs, by priority and then age")
            .query(&["unclaimed", "wait", "limit"])
            .gives(shape::<Jobs>),
        route(M::GET, "/v1/boards/{board}/jobs/{id}", look, boards::get, "Get a job").gives(job),
        route(M::POST, "/v1/boards/{board}/jobs/{id}/claim", own, boards::claim, "Claim a job")
            .takes(shape::<ClaimRequest>)
            .gives(shape::<Claimed>),
    ]);
    routes
}

fn access_routes() -> Vec<Route> {
    use Method as M;
    let admin = Everywhere(Admin);
    vec![
        route(M::POST, "/v1/tokens", MainToken, tokens::create, "Make a temporary token")
            .takes(shape::<NewToken>)
            .gives(shape::<Token>)
            .creates(),
        route(M::POST, "/v1/keys", admin, admin::create_key, "Make a named key")
            .takes(shape::<NewKey>)
            .gives(shape::<CreatedKey>)
            .creates(),
        route(M::GET, "/v1/keys", admin, admin::keys, "List named keys, newest first").gives(shape::<Keys>),
        route(M::DELETE, "/v1/keys/{id}", admin, admin::delete_key, "Revoke a key"),
        route(M::GET, "/v1/sessions", admin, admin::sessions, "List the dashboard's sessions, newest first")
            .query(&["actor", "limit", "cursor"])
            .gives(shape::<Sessions>),
        route(M::DELETE, "/v1/sessions/{id}", admin, admin::end_session, "End a session"),
        route(M::GET, "/v1/audit", admin, admin::audit, "The audit log, newest first")
            .query(&["actor", "action", "target", "limit", "cursor"])
            .gives(shape::<AuditPage>),
    ]
}

fn other_routes() -> Vec<Route> {
    use Method as M;
    let (read, operate, limits, spec) = (AnyOf(&[Read]), AnyOf(&[Operate]), shape::<AppSettings>, shape::<TaskSpec>);
    vec![
        route(M::POST, "/v1/publish", Everywhere(Submit), published::publish, "Publish an event")
            .takes(shape::<NewEvent>)
            .gives(shape::<Published>)
            .creates(),
        route(M::GET, "/v1/published", Everywhere(Read), published::list, "List events, newest first")
            .query(&["event", "key", "id", "limit", "cursor"])
            .gives(shape::<EventPage>),
        route(M::GET, "/v1/executors", read, status::executors, "List live executors").gives(shape::<Executors>),
        route(M::POST, "/v1/executors/{id}/drain", operate, status::drain, "Have an executor take no more tasks")
            .gives(shape::<Executor>),
        route(M::POST, "/v1/executors/{id}/resume", operate, status::resume, "Have it take tasks again")
            .gives(shape::<Executor>),
        route(M::GET, "/v1/activity", read, records::activity, "Throughput, failures, wait and duration over time")
            .query(&["range", "app_name", "method"])
            .gives(shape::<Activity>),
        route(M::GET, "/v1/stats", read, status::stats, "Count tasks by status and application").gives(shape::<Stats>),
        route(M::GET, "/v1/types", Everywhere(Read), settings::types, "List types").gives(shape::<Types>),
        route(M::GET, "/v1/types/{name}", Everywhere(Read), settings::get_type, "Get a type's defaults").gives(spec),
        route(M::PUT, "/v1/types/{name}", Everywhere(Operate), settings::put_type, "Create or replace a type")
            .takes(spec)
            .gives(spec),
        route(
            M::DELETE,
            "/v1/types/{name}",
            Everywhere(Operate),
            settings::delete_type,
            "Delete a type that no task has",
        ),
        route(M::GET, "/v1/apps/{name}", read, settings::get_app, "Get an application's limits").gives(limits),
        route(M::PUT, "/v1/apps/{name}", operate, settings::put_app, "Replace an application's limits")
            .takes(limits)
            .gives(limits),
        route(M::GET, "/v1/apps/{name}/demand", read, settings::demand, "Count the tasks that run or could start")
            .gives(shape::<Demand>),
        route(
            M::GET,
            "/v1/apps/{name}/replays",
            read,
            replays::list,
            "Its unfinished tasks with their steps, for `baton check`",
        )
        .query(&["limit", "cursor"])
        .gives(shape::<ReplayPage>),
        route(M::GET, "/v1/notifications", read, notifications::list, "List notifications, newest first")
            .query(&["task_id", "user_id", "unread", "limit", "cursor"])
            .gives(shape::<NotificationPage>),
        route(
            M::POST,
            "/v1/notifications/{id}/read",
            AnyOf(&[Edit]),
            notifications::mark_read,
            "Mark a notification as read",
        )
        .gives(shape::<Notification>),
        route(M::GET, "/v1/events", read, events::events, "Follow every change of status")
            .query(&["task_id", "app_name"])
            .content("text/event-stream"),
        route(M::GET, "/openapi.json", AnyOf(baton_shared::api::Scope::all()), describe, "This description")
            .gives(shape::<Json>),
        route(M::GET, "/metrics", Everywhere(Read), status::metrics, "Prometheus metrics").content("text/plain"),
        route(M::GET, "/healthz", Nothing, status::healthz, "Whether the process is alive").content("text/plain"),
        route(M::GET, "/readyz", Nothing, status::readyz, "Whether it can store tasks").content("text/plain"),
    ]
}

async fn describe() -> Outcome {
    static DOCUMENT: LazyLock<serde_json::Value> = LazyLock::new(|| openapi::document(table()));
    ok(&*DOCUMENT)
}
