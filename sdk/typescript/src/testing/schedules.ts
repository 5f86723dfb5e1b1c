/** The routes for schedules, in a test. With either clock, a schedule runs only as `advance` reaches its times. */
import { Refused } from "../errors.js";
import { parse } from "../json.js";
import type { Schedule as ScheduleView } from "../views.js";
import type { Clock } from "./clock.js";
import { Schedule } from "./cron.js";
import { copy } from "./execution.js";
import type { Job } from "./job.js";
import type { Jobs } from "./jobs.js";
import { type Fields, type Work, workOf } from "./options.js";

const workOfNextRun = (job: Job): Work => job.nextWork ?? job.task;

function taskOf(job: Job): Fields {
  const { name, params, options } = workOfNextRun(job);
  return copy({
    ...options,
    cron: undefined,
    timezone: undefined,
    commands: [{ method: name, params, templates: false }],
  }) as Fields;
}

export function scheduleView(job: Job, clock: Clock): ScheduleView {
  const { cron = "", timezone = "UTC", enabled = true, app_name = null, group = null } = workOfNextRun(job).options;
  const paused = !enabled || job.isPaused;
  const due = job.awaitsItsTime ? job.due : clock.nextOf(new Schedule(cron, timezone));
  return {
    ...{ id: job.task.id, app_name, group, cron, timezone, paused, status: job.task.status },
    ...{ next_run: paused || job.isDone ? null : clock.show(due), last_run: job.lastRun, task: taskOf(job) },
  };
}

export function serveSchedule(
  jobs: Jobs,
  clock: Clock,
  method: string,
  id: string,
  action: string,
  body?: string,
): unknown {
  const job = jobs.has(id) ? jobs.find(id) : undefined;
  if (body) return scheduleView(put(jobs, job, id, parse(body) as Fields), clock);
  if (!job?.schedule) throw new Refused(404, `there is no schedule with the id \`${id}\``);
  if (method === "DELETE") return jobs.deleteSchedule(job);
  if (action === "trigger") {
    const run = jobs.add({ ...taskOf(job), enabled: null, delay: 0 });
    run.firesAt = clock.now;
    return { id: run.task.id };
  }
  if (action === "resume") job.isPaused = false;
  if (action) change(jobs, job, workOfNextRun(job), action === "resume");
  return scheduleView(job, clock);
}

function put(jobs: Jobs, known: Job | undefined, id: string, { task, cron = "", timezone }: Fields): Job {
  const own = ["cron", "next_run", "depends_on"].find((field) => field in (task as Fields));
  if (own) throw new Refused(422, `task.${own}: a schedule's task cannot have its own`);
  if (known && !known.schedule) throw new Refused(409, `id: a task that is not a schedule has the id \`${id}\``);
  const given = { ...(task as Fields), id, cron, ...(timezone && { timezone }), delay: null, unique_key: null };
  const work = workOf(given);
  if (work.cause?.group) work.options.group ??= work.cause.group;
  // It throws before anything has changed.
  const schedule = new Schedule(cron, work.options.timezone);
  const job = known ?? Object.assign(jobs.add(given), { schedule });
  change(jobs, job, work, work.options.enabled ?? workOfNextRun(job).options.enabled ?? true);
  return job;
}

function change(jobs: Jobs, job: Job, { name, params, options }: Work, isEnabled: boolean): void {
  const { enabled: _, ...others } = options;
  job.nextWork = { name, params, options: isEnabled ? others : { ...others, enabled: false } };
  if (job.awaitsItsTime) jobs.awaitNextRun(job);
}
