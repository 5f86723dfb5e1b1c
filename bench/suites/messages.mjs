import assert from "node:assert/strict";
import { median, PATIENCE, repeat, sleep, timed } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { installPython } from "../systems/python.mjs";

const LANGUAGES = { Python: "python", Node: "node" };
const ANSWER_BYTES = 4000;
/** So many turns on either side of one are timed with it. */
const AROUND = 20;
const SENT_AT_ONCE = 50;

const send = (http, id, name, message) => http.call("POST", `/v1/tasks/${id}/message?name=${name}`, JSON.stringify(message));

async function assertGives(http, id, result) {
  const task = await http.get(`/v1/tasks/${id}?wait=300s`);
  assert.deepEqual(task.result, [result], `a task is ${task.status}: ${JSON.stringify(task.error)}`);
}

/** The time that a function takes over `count` messages that are already there. */
async function drain({ http }, count) {
  const { id } = await http.post("/v1/tasks", taskOf("drains", { count }, { enabled: false }));
  for (let first = 0; first < count; first += SENT_AT_ONCE) {
    const length = Math.min(SENT_AT_ONCE, count - first);
    await Promise.all(Array.from({ length }, (_, index) => send(http, id, "number", first + index)));
  }
  return timed(async () => {
    await http.call("PATCH", `/v1/tasks/${id}`, '{"enabled":true}');
    await assertGives(http, id, (count * (count - 1)) / 2);
  });
}

/** Both counts warm up on as many messages. */
async function drains(language, count, size) {
  const baton = await startWorker(language, "drains", size.slots);
  await repeat(Math.round(size.messages / count), () => drain(baton, count));
  return { task_ms: await drain(baton, count) };
}

/** The time of each turn, from its message until the function waits for the next. */
async function chat({ http }, turns) {
  const { id } = await http.post("/v1/tasks", taskOf("chats", { turns, size: ANSWER_BYTES }, { linger: "1m" }));
  async function reaches(name) {
    for (const deadline = performance.now() + PATIENCE; performance.now() < deadline; await sleep(1)) {
      const task = await http.get(`/v1/tasks/${id}`);
      if (task.done || (task.status === "WAITING" && task.waits[0]?.name === name)) return;
    }
    throw new Error(`gave up waiting for the wait ${name}`);
  }
  await reaches("question");
  const times = await repeat(turns, (index) =>
    timed(async () => {
      await send(http, id, "question", `question ${index}`);
      await reaches(`question#${index + 2}`);
    }),
  );
  await assertGives(http, id, turns * ANSWER_BYTES);
  return times;
}

/** A whole chat warms up, so that the early turns are not the slow ones. */
async function chats(language, { slots, early_turn, late_turn }) {
  const baton = await startWorker(language, "chats", slots);
  const [, times] = await repeat(2, () => chat(baton, late_turn + AROUND + 1));
  const around = (turn) => median(times.slice(Math.max(turn - 1 - AROUND, 0), turn + AROUND));
  return { early_ms: around(early_turn), late_ms: around(late_turn) };
}

const workloadsOf = (name, language) => ({
  [`drain in ${name}`]: {
    all: (size) => drains(language, size.messages, size),
    "a tenth as many": (size) => drains(language, Math.ceil(size.messages / 10), size),
  },
  [`chat in ${name}`]: { Baton: (size) => chats(language, size) },
});

const rowsOf = (name, size) => [
  {
    measure: `${number(size.messages)} messages that are already there, ${name}`,
    of: `drain in ${name}/all/task_ms`,
    against: ["a tenth as many"],
    atMost: 12,
  },
  {
    measure: `Turn ${number(size.late_turn)} of a chat that lingers, ${name}`,
    of: `chat in ${name}/Baton/late_ms`,
    against: { [`turn ${number(size.early_turn)}`]: `chat in ${name}/Baton/early_ms` },
    atMost: 1.5,
  },
];

export default {
  about: "functions that take many messages: all at once, and in the turns of a chat",
  sizes: {
    messages: { full: 2500, quick: 100 },
    early_turn: { full: 50, quick: 5 },
    late_turn: { full: 800, quick: 30 },
  },
  prepare: installPython,
  workloads: Object.assign({}, ...Object.entries(LANGUAGES).map(([name, language]) => workloadsOf(name, language))),
  rows: (size) => Object.keys(LANGUAGES).flatMap((name) => rowsOf(name, size)),
};
