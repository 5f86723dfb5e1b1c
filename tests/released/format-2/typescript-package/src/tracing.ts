/** Carries the caller's OpenTelemetry context into the handler, where the application has set that library up. */
import type * as OpenTelemetry from "@opentelemetry/api";

const REGISTERED = Symbol.for("opentelemetry.js.api.1");
let loaded: typeof OpenTelemetry | null | undefined;

function api(): typeof OpenTelemetry | null | undefined {
  if (loaded === undefined && REGISTERED in globalThis) {
    try {
      loaded = require("@opentelemetry/api");
    } catch {
      loaded = null;
    }
  }
  return loaded;
}

export function currentTraceparent(): string | undefined {
  const span = api()?.trace.getActiveSpan()?.spanContext();
  if (!span || !api()?.isSpanContextValid(span)) return undefined;
  return `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, "0")}`;
}

export function continueTrace<T>(traceparent: string | undefined, work: () => T): T {
  const otel = traceparent && api();
  if (!otel) return work();
  const [, traceId = "", spanId = "", flags = "0"] = traceparent.split("-");
  const parent = { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true };
  return otel.context.with(otel.trace.setSpanContext(otel.context.active(), parent), work);
}
