/** Follows the promises that a handler makes outside its steps, to know what it waits for. JavaScript has no way to ask. */
import { promiseHooks } from "node:v8";
import { isUnwatched, running } from "../running.js";
import { COMBINATORS, type Maker, makerBelow } from "./makers.js";
import { isWanted, Link, waitsFor } from "./promises.js";
import type { Turns } from "./turns.js";
import { Within } from "./within.js";

/** A handler that awaits more than this at once counts as busy from then on. */
const MOST_PENDING = 100_000;

/** The hooks are there only while this has any, since they slow every promise of the process a little. */
const watchers = new Set<Watcher>();
const watcherOf = new WeakMap<Promise<unknown>, Watcher>();
let removeHooks: (() => void) | undefined;
let active: Watcher | undefined;

function init(promise: Promise<unknown>, parent: Promise<unknown> | undefined): void {
  const origin = running.getStore();
  const watcher = origin instanceof Within ? (origin.watcher as Watcher | undefined) : undefined;
  if (watcher?.isOn && !isUnwatched()) watcher.made(promise, parent, makerBelow(init));
}

const HOOKS = {
  init,
  settled: (promise: Promise<unknown>) => watcherOf.get(promise)?.settled(promise),
  before(promise: Promise<unknown>) {
    active = watcherOf.get(promise);
    active?.enter(promise);
  },
  after() {
    active?.leave();
    active = undefined;
  },
};

export class Watcher {
  isOn = true;
  /** How many promises it has seen. */
  count = 0;
  hasSeenRace = false;
  /** A step or a wait has lost a race to outside work. */
  hasLostToOutside = false;
  readonly #turns: Turns;
  readonly #mayGoOn: (count: number) => boolean;
  readonly #links = new WeakMap<object, Link>();
  /** The application's own `await`s and `then`s that have not run yet. A library's stray promises are under none of them. */
  readonly #awaited = new Set<Link>();
  readonly #races = new Set<Link>();
  #handler: Link | undefined;
  #isOverfull = false;
  #hasLosers = false;
  /** The promise whose code is running, and what has set that off. */
  #current: Link | undefined;
  #cause: Link | undefined;
  #after = Infinity;
  /** The innermost async function that is running. */
  #function: Link | undefined;
  #combinator: Link | undefined;
  #combinatorBefore: Link | undefined;

  constructor(turns: Turns, mayGoOn: (count: number) => boolean) {
    this.#turns = turns;
    this.#mayGoOn = mayGoOn;
    watchers.add(this);
    removeHooks ??= promiseHooks.createHook(HOOKS) as () => void;
  }

  stop(): void {
    this.isOn = false;
    if (!watchers.delete(this) || watchers.size) return;
    removeHooks?.();
    removeHooks = undefined;
  }

  /** Takes note of what the handler has returned. */
  follow(result: unknown): void {
    this.#function = undefined;
    if (typeof (result as PromiseLike<unknown> | undefined)?.then !== "function") return;
    this.#handler = this.#links.get(result as object) ?? new Link("other");
  }

  /** Takes note of the promise of a step or a wait. */
  own(promise: Promise<unknown>): Link {
    return this.#add(promise, new Link("own"));
  }

  /** The last turn that is sure to come before the code that is running, in every call. */
  get after(): number {
    return this.#turns.isReacting ? this.#turns.number : Math.min(this.#after, this.#turns.number);
  }

  /** What the running code goes on to do comes after this turn. */
  catchUp(): void {
    this.#after = Infinity;
  }

  hasOutsideWork(): boolean {
    if (this.#isOverfull) return true;
    const handler = this.#handler;
    if (handler?.isPending && !this.#awaited.has(handler) && waitsFor("outside", handler, this.#awaited)) return true;
    for (const link of this.#awaited) if (waitsFor("outside", link, this.#awaited) && isWanted(link)) return true;
    return false;
  }

  isGivenUp(link: Link): boolean {
    return this.#hasLosers && !isWanted(link);
  }

  /** Whether a race is undecided between a step or a wait on one side, and outside work on another. */
  isRacingOutside(): boolean {
    return [...this.#races].some((race) => {
      const members = [...(race.waitsBy ?? [])];
      const own = members.filter((member) => waitsFor("own", member));
      return own.length > 0 && members.some((member) => !own.includes(member) && waitsFor("outside", member));
    });
  }

  // The hooks call the rest.

  made(promise: Promise<unknown>, parent: Promise<unknown> | undefined, maker: Maker): void {
    if (!this.#mayGoOn(++this.count)) {
      this.stop();
    } else if (parent) {
      const subscription = this.#subscribe(this.#links.get(parent) ?? this.#add(parent, new Link("other")), maker);
      subscription.after = this.after;
      this.#add(promise, subscription);
      if (maker.code === "application" && !maker.isForMember) this.#keep(this.#awaited, subscription);
    } else {
      this.#add(promise, this.#begin(maker));
    }
  }

  enter(promise: Promise<unknown>): void {
    const link = this.#links.get(promise);
    if (!link || !this.isOn) return;
    this.#turns.wakeInMicrotask();
    [this.#current, this.#cause] = [link, link.parent];
    this.#after = link.after = Math.max(link.after, link.parent?.after ?? 0);
    this.#function = link.kind === "await" ? link.owner : undefined;
    if (this.#function) this.#function.below = undefined;
    // What waits for a combinator comes after each member that has ended.
    if (link.owner) link.owner.after = Math.max(link.owner.after, link.after);
    this.#awaited.delete(link);
    link.unsubscribe();
  }

  leave(): void {
    [this.#current, this.#cause, this.#function, this.#after] = [undefined, undefined, undefined, Infinity];
  }

  settled(promise: Promise<unknown>): void {
    const link = this.#links.get(promise);
    if (!link || !this.isOn) return;
    link.isPending = false;
    if (this.#current || this.#turns.isReacting) link.after = Math.max(link.after, this.after);
    const passesOn = link.kind === "then" || link.kind === "race" || link.kind === "all";
    link.isByOutside =
      passesOn && this.#cause ? this.#cause.isByOutside : link.kind !== "own" && !this.#turns.isReacting;
    if (link.kind === "function") this.#hasReturned(link);
    if (link.kind === "race" || link.kind === "all") this.#endCombinator(link);
  }

  #add(promise: Promise<unknown>, link: Link): Link {
    this.#links.set(promise, link);
    // One that calls share, such as a pool's first connection, stays with the call that saw it first.
    if (!watcherOf.get(promise)?.isOn) watcherOf.set(promise, this);
    return link;
  }

  #keep(set: Set<Link>, link: Link): void {
    if (set.size < MOST_PENDING) set.add(link);
    else this.#isOverfull = true;
  }

  #begin({ builtIn, site }: Maker): Link {
    if (COMBINATORS.has(builtIn)) {
      const link = new Link(builtIn === "race" || builtIn === "any" ? "race" : "all");
      [this.#combinatorBefore, this.#combinator] = [this.#combinator, link];
      if (link.kind === "race") this.#keep(this.#races, link);
      this.hasSeenRace ||= link.kind === "race";
      return link;
    }
    // An async generator runs within the promise of its `next`, and has no `site` here.
    if (builtIn && builtIn !== "next") return new Link("other");
    const link = new Link("function");
    [link.site, link.below, this.#function] = [site, this.#function, link];
    return link;
  }

  #subscribe(parent: Link, { builtIn, isForMember, code, site }: Maker): Link {
    const link = new Link(builtIn ? "then" : "await");
    if (parent.kind === "await") {
      // Nothing can subscribe to an `await`. So that was a promise around a value, made for the function that awaits it.
      const owner = parent.parent;
      this.#awaited.delete(parent);
      parent.unsubscribe();
      [parent.kind, parent.owner, this.#function] = ["other", undefined, owner?.below];
      link.subscribe(parent, owner);
    } else if (isForMember) {
      // In the same way, this was a promise around a member that is no promise, and not another combinator.
      if (parent === this.#combinator) {
        this.#races.delete(parent);
        [parent.kind, this.#combinator] = ["other", this.#combinatorBefore];
      }
      this.#hasReturned(parent);
      link.subscribe(parent, this.#combinator);
    } else {
      this.#hasReturned(parent);
      link.subscribe(parent, builtIn ? (code === "nobody" ? this.#current : undefined) : this.#awaiting(site));
    }
    return link;
  }

  /** An async function that returns a promise says nothing, so it is known to have ended only when its own is used. */
  #hasReturned(link: Link): void {
    if (link.kind !== "function") return;
    for (let each = this.#function; each; each = each.below) if (each === link) this.#function = link.below;
  }

  /** The async function that is giving way at an `await`. */
  #awaiting(site: number): Link | undefined {
    let link = this.#function;
    while (link?.site && link.site !== site) link = link.below;
    if (link) this.#function = link.below;
    return link;
  }

  #endCombinator(link: Link): void {
    this.#races.delete(link);
    for (const member of link.waitsBy ?? []) {
      if (link.kind === "race" && link.isByOutside && waitsFor("own", member)) this.hasLostToOutside = true;
      if (member.parent) member.parent.hasLost = true;
      this.#hasLosers = true;
      member.unsubscribe();
    }
  }
}
