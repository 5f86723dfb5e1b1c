/** The promises of a handler, each with what it waits for and what waits for it. `Watcher` fills this in. */

/**
 * A promise. One that `then` or `await` makes is also a subscription to its `parent`, until its code has run.
 * One that is pending, is not Baton's, and waits for no other promise, is outside work.
 */
export class Link {
  parent: Link | undefined;
  /** The promise that this subscription works for: its async function's, its combinator's, or one that follows `parent`. */
  owner: Link | undefined;
  /** The subscriptions that have this as their `owner`. */
  waitsBy: Set<Link> | undefined;
  subscribers: Set<Link> | undefined;
  isPending = true;
  /** It was a member of a combinator that has settled without it. */
  hasLost = false;
  /** Outside work settled it, so in another call it could settle at another moment. */
  isByOutside = false;
  /** The last turn that is sure to come before it, in every call. */
  after = 0;
  /** For an async function: where it is defined, and while it runs, the one that it runs within. */
  site = 0;
  below: Link | undefined;

  constructor(public kind: "own" | "function" | "await" | "then" | "all" | "race" | "other") {}

  subscribe(parent: Link, owner: Link | undefined): void {
    this.parent = parent;
    parent.subscribers ??= new Set();
    parent.subscribers.add(this);
    this.owner = owner;
    if (!owner) return;
    owner.waitsBy ??= new Set();
    owner.waitsBy.add(this);
  }

  unsubscribe(): void {
    this.parent?.subscribers?.delete(this);
    this.owner?.waitsBy?.delete(this);
    this.parent = undefined;
  }
}

/** False if all that waited for it were races that are over. An async function that has lost a race still goes on. */
export function isWanted(start: Link): boolean {
  const links = new Set([start]);
  for (const link of links) {
    if (link.kind === "await" || link.kind === "function") return true;
    if (link.owner) links.add(link.owner);
    else if (!link.hasLost && !link.subscribers?.size) return true;
    for (const subscriber of link.subscribers ?? []) links.add(subscriber);
  }
  return false;
}

/** Whether `start` waits, through any number of promises, for a step or a wait, or else for outside work. */
export function waitsFor(what: "own" | "outside", start: Link, stopAt?: ReadonlySet<Link>): boolean {
  const links = new Set([start]);
  for (const link of links) {
    if (link !== start && stopAt?.has(link)) continue;
    if (link.kind === "own") {
      if (what === "own" && link.isPending) return true;
    } else if (link.parent) {
      links.add(link.parent);
    } else if (link.waitsBy?.size) {
      for (const subscription of link.waitsBy) links.add(subscription);
    } else if (what === "outside") {
      return true;
    }
  }
  return false;
}
