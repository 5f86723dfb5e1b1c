// A Baton worker with no dependencies. The protocol is in docs/reference/workers.md.
import { Console } from "node:console";
import { createInterface } from "node:readline";

// Standard output belongs to the protocol, so what handlers log goes to standard error.
globalThis.console = new Console(process.stderr);

// A retry would get the same params, so this error is permanent.
class InvalidParams extends Error {
  data = { type: "invalid_params", permanent: true };
}

const methods = {
  multiply({ a, b }) {
    if (typeof a !== "number" || typeof b !== "number") throw new InvalidParams("a and b must be numbers");
    return a * b;
  },

  squares({ numbers }, { progress, spawn }) {
    if (!Array.isArray(numbers)) throw new InvalidParams("numbers must be a list");
    for (const [i, n] of numbers.entries()) {
      spawn({ commands: [{ method: "multiply", params: { a: n, b: n } }], is_result: true });
      progress((i + 1) / numbers.length, `spawned ${i + 1} of ${numbers.length}`);
    }
  },
};

function send(message) {
  process.stdout.write(JSON.stringify({ jsonrpc: "2.0", ...message }) + "\n");
}

function toError(thrown) {
  // JavaScript can throw any value, and only an Error has a stack.
  const error = thrown instanceof Error ? thrown : new Error(String(thrown));
  const data = error instanceof InvalidParams ? error.data : { type: error.name, details: { stack: error.stack } };
  return { code: 1, message: error.message, data };
}

async function answer(id, call) {
  const context = {
    progress: (fraction, message) => send({ method: "progress", params: { id, fraction, message } }),
    spawn: (task) => send({ method: "spawn", params: { id, task } }),
  };
  try {
    // Asked to undo its own work, a method must not do it again. These have nothing to undo.
    if (call.action === "revert" && call.method === call.reverts) return send({ id, result: null });
    const result = await methods[call.method](call.params ?? {}, context);
    // JSON.stringify drops undefined, and a result must not be absent.
    send({ id, result: result ?? null });
  } catch (thrown) {
    send({ id, error: toError(thrown) });
  }
}

send({ method: "ready", params: { methods: Object.keys(methods) } });

// The loop ends, and so the process, when the executor closes standard input.
for await (const line of createInterface({ input: process.stdin })) {
  const { id, params } = JSON.parse(line);
  await answer(id, params);
}
