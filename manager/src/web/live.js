"use strict";
// Keeps the page up to date, and posts its actions without leaving it.
const [main, stale, toast] = ["main", "stale", "toast"].map((id) => document.getElementById(id));
let [latest, fading] = [0, 0];

/** Changes only what differs, so that focus, scrolling and what has been typed or opened all stay. */
function patch(old, fresh) {
  // Not `id`, which in a form is its field of that name.
  const idOf = (node) => node.getAttribute?.("id");
  if (old.nodeName !== fresh.nodeName || idOf(old) !== idOf(fresh)) return old.replaceWith(fresh);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  const chosen = old.nodeName === "SELECT" ? old.value : null;
  const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
  freshes.forEach((node, index) => (olds[index] ? patch(olds[index], node) : old.append(node)));
  olds.slice(freshes.length).forEach((node) => node.remove());
  // A new option moves the others, and the choice must move with them.
  if (chosen === null || old.value === chosen) return;
  if (![...old.options].some((option) => option.value === chosen)) old.add(new Option(chosen));
  old.value = chosen;
}

async function load(url, options) {
  const reply = await fetch(url, options);
  if (reply.status === 401) location.reload();
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  return { ok: reply.ok, page, notice: page.getElementById("notice")?.textContent ?? `The reply was ${reply.status}.` };
}

const unanswered = () => ({ notice: "The manager does not answer." });
const selection = () => main.querySelectorAll("input:checked");

async function refresh() {
  const turn = ++latest;
  const { ok, page, notice } = await load(location.href, { signal: AbortSignal.timeout(15000) }).catch(unanswered);
  if (turn !== latest) return;
  stale.hidden = ok;
  if (!ok) stale.textContent = `This page is out of date. ${notice}`;
  // Rows must not move under a selection.
  else if (!selection().length) patch(main, page.getElementById("main"));
  if (ok && !main.hasAttribute("data-live")) searchOn(turn);
}

/** A request searches only for a short time, so this asks again until the page is full or no task is left. */
async function searchOn(turn) {
  const rows = (root) => root.querySelectorAll("#found tbody tr");
  for (let pages; (pages = main.querySelector("#pages")); ) {
    const next = pages.querySelector("[rel=next]");
    if (!next || rows(main).length >= pages.dataset.wanted) return;
    const { ok, page } = await load(next.href).catch(unanswered);
    if (!ok || turn !== latest) return;
    if (rows(main).length) main.querySelector("#found tbody").append(...rows(page));
    else main.querySelector("#found").replaceWith(page.getElementById("found"));
    if (!pages.querySelector("#newest")) page.getElementById("newest").remove();
    pages.replaceWith(page.getElementById("pages"));
  }
}

async function follow() {
  const began = performance.now();
  if (!document.hidden) await refresh();
  // A page that is slow to make is asked for less often.
  setTimeout(follow, Math.min(10000, Math.max(2000, 10 * (performance.now() - began))));
}
if (main.hasAttribute("data-live")) setTimeout(follow, 2000);
else searchOn(latest);

main.addEventListener("change", ({ target }) => {
  if (target.id !== "every") return;
  for (const box of main.querySelectorAll("td input[type=checkbox]")) box.checked = target.checked;
});

main.addEventListener("submit", async (event) => {
  const { target: form, submitter } = event;
  if (!form.hasAttribute("data-act") && !submitter?.hasAttribute("data-act")) return;
  event.preventDefault();
  const count = submitter.hasAttribute("data-counted") ? ` There are ${form.querySelectorAll("td :checked").length}.` : "";
  if (submitter.dataset.confirm && !confirm(submitter.dataset.confirm + count)) return;
  const post = (data) =>
    load(form.getAttribute("action"), { method: "POST", body: new URLSearchParams(data) }).catch(unanswered);
  clearTimeout(fading);
  toast.textContent = "Working…";
  let { ok, page, notice } = await post(new FormData(form, submitter));
  // Work on many tasks comes in parts, and asks once it has counted them.
  for (let next; (next = page?.querySelector("#more, #question")); ) {
    toast.textContent = notice;
    const goesOn = next.id === "more" || confirm(notice);
    ({ ok, page, notice } = goesOn ? await post(new FormData(next)) : { ok, notice: "Nothing was changed." });
  }
  toast.textContent = notice;
  toast.classList.toggle("refused", !ok);
  fading = setTimeout(() => (toast.textContent = ""), 8000);
  if (ok) selection().forEach((box) => (box.checked = false));
  await refresh();
});
