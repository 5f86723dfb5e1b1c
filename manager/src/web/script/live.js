// Keeps the page up to date, and says so when it cannot.
const [main, stale, outage, gate] = ["main", "stale", "outage", "gate"].map((id) => document.getElementById(id));
const pause = (millis) => new Promise((resolve) => setTimeout(resolve, millis));
const is = (mode) => main.getAttribute("data-mode") === mode;
let [latest, aimedAt, signedIn] = [0, Number.NEGATIVE_INFINITY, null];

async function load(url, options) {
  try {
    const reply = await fetch(url, options);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    localize(page);
    const notice = page.getElementById("notice")?.textContent ?? `The reply was ${reply.status}.`;
    const isOurs = page.getElementById("main") !== null;
    const ok = (reply.ok && isOurs) || reply.type === "opaqueredirect";
    return { ok, status: reply.status, isSignedOut: isOurs && reply.status === 401, page, notice };
  } catch {
    return { notice: "The manager does not answer." };
  }
}

/** Hides the page, with the reader's work in it, behind the form of `page`. Gives whether they signed in by that form. */
function signIn(page, more = "") {
  const form = page.querySelector("form.sign-in");
  form.querySelector("#notice").append(` ${more} What you have typed or selected is kept.`);
  gate.replaceChildren(form);
  main.hidden = true;
  form.token.focus();
  // In another tab, since this one holds their work.
  form.querySelector(".provider")?.setAttribute("target", "_blank");
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const body = new URLSearchParams(new FormData(form));
    const { ok, notice } = await load(form.getAttribute("action"), { method: "POST", body, redirect: "manual" });
    if (ok) signedIn?.(true);
    else form.querySelector("#notice").textContent = notice;
  });
  return new Promise((resolve) => {
    signedIn = (isByThisForm) => {
      [signedIn, main.hidden] = [null, false];
      gate.replaceChildren();
      resolve(isByThisForm);
    };
  });
}

/** Gives the page, or else says what is wrong. */
async function check(url) {
  const { ok, status, isSignedOut, page, notice } = await load(url, { signal: AbortSignal.timeout(15000) });
  if (is("failed") && status < 500) location.reload();
  if (isSignedOut && !signedIn) {
    const hasFilter = within(main, "#filters input, #filters option").some(
      (it) => (it.matches("input") ? isEdited(it) : it.value && it.selected !== it.defaultSelected),
    );
    if (hasWork(main) || hasFilter || main.hasAttribute("aria-busy")) signIn(page);
    else location.reload();
  }
  stale.hidden = ok || Boolean(isSignedOut) || is("failed");
  if (!stale.hidden) stale.textContent = `This page is out of date. ${notice}`;
  if (!ok) return null;
  // They have signed in elsewhere, or this has overtaken the form's own reply.
  if (!gate.querySelector(":focus") || !gate.querySelector("input").value) signedIn?.(false);
  patch(outage, page.getElementById("outage"));
  return page;
}

async function refresh() {
  const turn = ++latest;
  const page = await check(location.href);
  // Rows must not move while the reader is aiming at one.
  for (let waits = 0; waits < 8 && performance.now() - aimedAt < 700; waits++) await pause(250);
  if (!page || turn !== latest) return;
  const isBusy = main.hasAttribute("aria-busy");
  page.getElementById("main").toggleAttribute("hidden", main.hidden);
  update(main, page.getElementById("main"));
  if (isBusy) main.setAttribute("aria-busy", "true");
  if (is("still")) searchOn(turn);
}

/** A request searches only for a short time, so this asks again until the page is full or no task is left. */
async function searchOn(turn) {
  const rows = (root) => [...root.querySelectorAll("#found tbody tr")];
  for (let pages = main.querySelector("#pages"); pages; pages = main.querySelector("#pages")) {
    const next = pages.querySelector("[rel=next]");
    if (!next || rows(main).length >= pages.dataset.wanted) return;
    const page = await check(next.href);
    if (turn !== latest) return;
    if (!page) {
      await pause(2000);
      continue;
    }
    const shown = new Map(rows(main).map((row) => [identity(row), row]));
    if (!shown.size) main.querySelector("#found").replaceWith(page.getElementById("found"));
    for (const row of rows(page)) {
      if (shown.has(identity(row))) update(shown.get(identity(row)), row);
      else main.querySelector("#found tbody").append(row);
    }
    if (!pages.querySelector("#newest")) page.getElementById("newest").remove();
    pages.replaceWith(page.getElementById("pages"));
  }
}

async function follow() {
  const began = performance.now();
  // A page that is not repeated must still learn of an outage, and of the end of its sign-in.
  try {
    if (!document.hidden) await (is("still") ? check(document.getElementById("pulse").href) : refresh());
  } finally {
    // A page that is slow to make is asked for less often.
    setTimeout(follow, Math.min(10000, Math.max(2000, 10 * (performance.now() - began))));
  }
}

localize(document);
showEnds(within(main, ".log"));
if (main.hasAttribute("data-mode")) setTimeout(follow, 2000);
if (is("still")) searchOn(latest);
for (const kind of ["pointermove", "pointerdown"]) {
  main.addEventListener(kind, ({ target }) => {
    if (target.closest("table, .heading")) aimedAt = performance.now();
  });
}
