// Every suite, in the order in which they run: the quick ones first.
//
// A suite has:
//   about      a line for --help
//   sizes      each with its `full` and `quick` value
//   workloads  for each, its contenders' trials: async functions from the sizes to figures, whose names end in a unit
//   rows       from the sizes to the rows of the report; report/rows.mjs describes them
// and may have:
//   prepare    a trial that runs once, before the others; a database that it names `kept...` lasts for the suite
//   runs       how many runs, if not 3
//   timeout    the seconds that a trial may take, if not 600
//   needsOtherBuild  it runs only with --against, whose directory is in BENCH_OTHER_BIN; systems/other_build.mjs uses it
import aged from "./aged.mjs";
import asleep from "./asleep.mjs";
import builds from "./builds.mjs";
import celery from "./celery.mjs";
import clients from "./clients.mjs";
import core from "./core.mjs";
import cost from "./cost.mjs";
import distance from "./distance.mjs";
import embedded from "./embedded.mjs";
import errors from "./errors.mjs";
import fairness from "./fairness.mjs";
import fleet from "./fleet.mjs";
import libraries from "./libraries.mjs";
import limits from "./limits.mjs";
import load from "./load.mjs";
import long from "./long.mjs";
import managers from "./managers.mjs";
import map from "./map.mjs";
import memory from "./memory.mjs";
import messages from "./messages.mjs";
import node from "./node.mjs";
import pages from "./pages.mjs";
import patterns, { events } from "./patterns.mjs";
import python from "./python.mjs";
import retention from "./retention.mjs";
import search from "./search.mjs";
import snapshot from "./snapshot.mjs";
import steps from "./steps.mjs";
import streams from "./streams.mjs";
import team from "./team.mjs";
import waiting from "./waiting.mjs";
import watchers from "./watchers.mjs";

export const suites = {
  node,
  python,
  core,
  cost,
  clients,
  team,
  embedded,
  load,
  libraries,
  celery,
  steps,
  messages,
  patterns,
  streams,
  builds,
  long,
  map,
  limits,
  fairness,
  fleet,
  managers,
  distance,
  memory,
  pages,
  waiting,
  watchers,
  asleep,
  events,
  aged,
  search,
  errors,
  snapshot,
  retention,
};
