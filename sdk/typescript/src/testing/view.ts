/** A task of a test, with the fields that a manager gives. */
import { seconds } from "../durations.js";
import type { TaskView } from "../views.js";
import type { Clock } from "./clock.js";
import { copy } from "./execution.js";
import type { Job } from "./job.js";
import { isTime, timeOf } from "./options.js";

const DEFAULTS = {
  ...{ app_name: null, kws: {}, enabled: true, cron: null, timezone: "UTC", max_exec_timeout: 300, max_retries: 0 },
  ...{ retry_delay: 1, restart_policy: "CURRENT", max_restarts: 3, reclaim_delay: 0, priority: 0, notify: false },
  ...{ user_id: null, retention: null, system: false, description: null, meta: null, group: null, next_task: null },
  ...{ depends_on: [], on_success: null, on_failure: null, is_result: false, on_resume: "rerun", type: null },
  ...{ unique_key: null, concurrency_key: null, concurrency_limit: 1, traceparent: null, linger: null, cleanup: null },
};

const DURATIONS =
  "max_exec_timeout retry_delay reclaim_delay retention failure_retention linger cleanup period max_wait per queue_timeout wait";

/** With its durations as seconds. */
function inSeconds(fields: object): Record<string, unknown> {
  const read = ([name, value]: [string, never]) => {
    if (["debounce", "rate_limit", "batch"].includes(name)) return [name, inSeconds(value)];
    if (name === "expires") return [name, isTime(value) ? new Date(1000 * timeOf(value)) : seconds(value)];
    return [name, value !== null && DURATIONS.split(" ").includes(name) ? seconds(value) : value];
  };
  return Object.fromEntries((Object.entries(fields) as [string, never][]).map(read));
}

/** 130 where it was stopped from outside, and 1 where it failed by itself. */
function exitCodeOf({ task: { error }, isDone, isBetweenRuns }: Job): number | null {
  if (error) return ["cancelled", "timeout", "expired", "dependency_failed"].includes(error.type) ? 130 : 1;
  return isDone || isBetweenRuns ? 0 : null;
}

export function viewOf(job: Job, clock: Clock, holder: Job = job): TaskView {
  const { id, name, params, options, status, result, error, retries, waitingFor } = job.task;
  const show = (time: number | undefined) => (time === undefined ? null : clock.show(time));
  const subtasks = job.spawned?.filter((each) => !each.isDone).length;
  const ownWait = {
    name: null,
    since: show(job.queued),
    sides: [{ name: null, message: null, until: null, subtasks }],
  };
  return copy({
    ...DEFAULTS,
    ...inSeconds(options),
    ...{ id, status, done: job.isDone, stage: Number(job.hasResult), stages: 1, error, retries, restarts: 0 },
    ...{
      attempt: job.attempt,
      job_id: job.jobId,
      executor_id: job.attempt ? "test" : null,
      exit_code: exitCodeOf(job),
      progress: job.progress,
    },
    ...{ parent_id: job.parent?.task.id ?? null, reverted: false, revert_error: null, delay: undefined },
    ...{ created_at: show(job.created), queued_at: show(job.queued), finished_at: show(job.finished) },
    next_run: show(job.due),
    commands: [{ method: name, params, templates: false }],
    result: job.hasResult ? [result] : [],
    waiting_for: subtasks ? `${subtasks} of ${job.spawned?.length} subtasks` : (waitingFor ?? null),
    waits: subtasks ? [ownWait] : job.waits.view(),
    unread_messages: job.waits.unreadCount,
    ...(holder !== job &&
      !job.isDone && {
        blocked_by: holder.task.id,
        waiting_for: `the task \`${holder.task.id}\`, which has the order key \`${options.order_key}\``,
      }),
  }) as TaskView;
}
