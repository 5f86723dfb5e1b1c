/** Reads a cron schedule, for a test with a manual clock. Times are milliseconds since 1970. */
import { Refused } from "../errors.js";

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
/** A leap day that must fall on one day of the week comes round within so many days. */
const LONGEST_GAP = 40 * 366;

const SHORT_FORMS = new Map(
  Object.entries({
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
  }),
);
const MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split(" ");
const DAYS = "sun mon tue wed thu fri sat".split(" ");

/** In order. It throws if the field cannot be read. */
function valuesOf(field: string, least: number, most: number, names: string[] = []): number[] {
  const read = (word: string) => (names.includes(word) ? least + names.indexOf(word) : Number(word));
  const values = new Set<number>();
  for (const part of field.split(",")) {
    const [all, first, last, by] = /^(?:[*?]|(\w+)(?:-(\w+))?)(?:\/(\d+))?$/.exec(part) ?? [];
    const [from, step] = [first ? read(first) : least, Number(by ?? 1)];
    // Sunday can end a range too.
    const to = last === "sun" && from ? 7 : last ? read(last) : first && !by ? from : most;
    if (!(all && least <= from && from <= to && to <= most && step > 0)) throw new RangeError(`\`${part}\``);
    for (let value = from; value <= to; value += step) values.add(value);
  }
  return [...values].sort((a, b) => a - b);
}

export class Schedule {
  readonly #times: number[];
  readonly #isHourly: boolean;
  readonly #fitsDay: (day: Date) => boolean;
  readonly #zone: Intl.DateTimeFormat;

  constructor(expression: string, timeZone = "UTC") {
    const text = expression.trim().toLowerCase();
    const fields = (SHORT_FORMS.get(text) ?? text).split(/\s+/);
    const [second = "", minute = "", hour = "", date = "", month = "", weekday = "", extra] =
      fields.length === 5 ? ["0", ...fields] : fields;
    try {
      if (extra) throw new RangeError(`\`${extra}\``);
      const [hours, minutes, seconds] = [valuesOf(hour, 0, 23), valuesOf(minute, 0, 59), valuesOf(second, 0, 59)];
      this.#times = hours.flatMap((h) => minutes.flatMap((m) => seconds.map((s) => h * HOUR + m * MINUTE + s * 1000)));
      this.#isHourly = hours.length === 24;
      const [dates, months] = [valuesOf(date, 1, 31), valuesOf(month, 1, 12, MONTHS)];
      const weekdays = valuesOf(weekday, 0, 7, DAYS).map((day) => day % 7);
      // As in Debian's cron, a day must fit both fields if either starts with `*`, and otherwise one is enough.
      const needed = /^[*?]/.test(date) || /^[*?]/.test(weekday) ? 2 : 1;
      this.#fitsDay = (day) =>
        months.includes(day.getUTCMonth() + 1) &&
        Number(dates.includes(day.getUTCDate())) + Number(weekdays.includes(day.getUTCDay())) >= needed;
    } catch (error) {
      const forms = "five fields, six with seconds first, or @daily and its kin";
      throw new Refused(
        422,
        `cron: \`${expression}\` is not a cron schedule (${forms}), at ${(error as Error).message}`,
      );
    }
    this.#zone = new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
    if (this.#nextShown(0) === Infinity) throw new Refused(422, `cron: \`${expression}\` can never fire`);
  }

  after(time: number): number {
    const offset = this.#offsetAt(time);
    let shown = this.#nextShown(time + offset);
    // It keeps its pace while the clocks change.
    if (this.#isHourly && shown - offset - time <= HOUR) return shown - offset;
    while (this.#firstShowing(shown) <= time) shown = this.#nextShown(shown);
    return this.#firstShowing(shown);
  }

  /** The next time in the schedule, where both are as the zone's clocks show them. */
  #nextShown(shown: number): number {
    const today = Math.floor(shown / DAY) * DAY;
    for (let day = today; day < today + LONGEST_GAP * DAY; day += DAY) {
      const time = this.#fitsDay(new Date(day)) ? this.#times.find((each) => day + each > shown) : undefined;
      if (time !== undefined) return day + time;
    }
    return Infinity;
  }

  /** When the zone's clocks first show this, or if they skip it, the end of the gap. */
  #firstShowing(shown: number): number {
    const [before, later] = [this.#offsetAt(shown - DAY), this.#offsetAt(shown + DAY)];
    for (const offset of [before, later]) if (this.#offsetAt(shown - offset) === offset) return shown - offset;
    let time = Math.floor((shown - later) / MINUTE) * MINUTE;
    while (this.#offsetAt(time) === before && time < shown - before) time += MINUTE;
    return time;
  }

  #offsetAt(time: number): number {
    const [, sign, hours = 0, minutes = 0] = /GMT([+\u2212-])(\d+):(\d+)/.exec(this.#zone.format(time)) ?? [];
    return (sign === "+" ? 1 : -1) * (Number(hours) * HOUR + Number(minutes) * MINUTE) || 0;
  }
}
