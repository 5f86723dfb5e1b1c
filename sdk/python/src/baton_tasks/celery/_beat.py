"""Each entry of `beat_schedule` is a Baton schedule, whose task sends Celery's."""

import hashlib
from collections.abc import Callable
from typing import Any

from celery import beat, schedules, signals
from celery.exceptions import ImproperlyConfigured

from baton_tasks import Baton, Context
from baton_tasks.celery import _policy
from baton_tasks.celery._turn import Turn

# The seconds in each of cron's units, how many of them make the next, and a schedule for every so many.
UNITS = ((1, 60, "*/{} * * * * *"), (60, 60, "*/{} * * * *"), (3_600, 24, "0 */{} * * *"), (86_400, 1, "0 0 * * *"))
# With `cron:` and its application, the name of a schedule must fit in an id.
LONGEST_NAME = 100


class Scheduler(beat.Scheduler):
    """Error trackers wrap `apply_entry`, which only logs a failure to send. Here that must fail the run."""

    outcome: Any = None

    def apply_async(self, *args: Any, **options: Any) -> Any:
        try:
            self.outcome = super().apply_async(*args, **options)
        except Exception as error:
            self.outcome = error
            raise
        return self.outcome

    def send_now(self, entry: Any) -> Any:
        self.apply_entry(entry)
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def name_for(baton: Baton, name: str, suffix: str = "") -> str:
    """An entry that was given no name is named after its task and all its arguments."""
    method = f"beat:{name}{suffix}"
    if method.isprintable() and len(f"cron:{baton.name}:{method}".encode()) <= 255:
        return method
    return f"beat:{ascii(name)[1:-1][:LONGEST_NAME]}:{digest(name)}{suffix}"


def add_schedules(baton: Baton, app: Any) -> None:
    if app.conf.beat_schedule:
        service = beat.Service(app, scheduler_cls=Scheduler)
        service.scheduler = Scheduler(app, lazy=True, schedule={})
        service.scheduler.merge_inplace(app.conf.beat_schedule)
        signals.beat_init.send(sender=service)
    for name, settings in app.conf.beat_schedule.items():
        entry = beat.ScheduleEntry(**{**settings, "name": name, "app": app})
        options = _policy.of_app(app)
        if cron := cron_for(entry):
            method, options["timezone"] = name_for(baton, name), cron[1]
        else:
            # A run that is asleep cannot be told of a new schedule, so that is another task.
            method = name_for(baton, name, f":{digest(repr(entry.schedule))}")
        send = sender(app, entry, is_cron=bool(cron))
        baton.task(name=method, cron=cron[0] if cron else "* * * * * *", **options)(send)


def cron_for(entry: Any) -> tuple[str, str] | None:
    """The schedule and its time zone, if cron can say just the same."""
    schedule = entry.schedule
    if type(schedule) is schedules.schedule:
        if schedule.seconds < 1:
            raise ImproperlyConfigured(f"`{entry.name}` in `beat_schedule` must not run more often than each second")
        for unit, in_next, text in UNITS:
            count = schedule.seconds / unit
            if count.is_integer() and in_next % count == 0 and (count < in_next or in_next == 1):
                return text.format(int(count)), "UTC"
    elif type(schedule) is schedules.crontab and not schedule.nowfun:
        sizes = {"minute": 60, "hour": 24, "day_of_month": 31, "month_of_year": 12, "day_of_week": 7}
        sets = [(sorted(getattr(schedule, name)), size) for name, size in sizes.items()]
        fields = ["*" if len(values) == size else ",".join(map(str, values)) for values, size in sets]
        zone = getattr(schedule.tz, "key", None) or (None if schedule.now().utcoffset() else "UTC")
        # With both kinds of day, Celery wants both to fit, and cron either.
        if zone and "*" in (fields[2], fields[4]):
            return " ".join(fields), zone
    return None


def sender(app: Any, entry: Any, *, is_cron: bool) -> Callable[[Context], Any]:
    def send(ctx: Context) -> str:
        if not is_cron:
            ctx.sleep("until it is due", max(entry.schedule.remaining_estimate(app.now()).total_seconds(), 0))
        # Under the run's own id, so that it is sent once even if this runs twice.
        options = {"task_id": ctx.job_id, **entry.options}
        once = beat.ScheduleEntry(**{**dict(entry), "options": options, "app": app})
        with Turn(ctx, ctx.task_id, {}).entered():
            return str(Scheduler(app, lazy=True).send_now(once).id)

    return send
