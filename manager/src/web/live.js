"use strict";
// Keeps the page up to date, and posts its actions without leaving it.
const [main, stale, toast] = ["main", "stale", "toast"].map((id) => document.getElementById(id));
let [latest, fading] = [0, 0];

/** Changes only what differs, so that focus, scrolling and what has been typed or opened all stay. */
function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.id !== fresh.id) return old.replaceWith(fresh);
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
}

async function follow() {
  if (!document.hidden) await refresh();
  setTimeout(follow, 2000);
}
if (main.hasAttribute("data-live")) setTimeout(follow, 2000);

main.addEventListener("change", ({ target }) => {
  if (target.id !== "every") return;
  for (const box of main.querySelectorAll("td input[type=checkbox]")) box.checked = target.checked;
});

main.addEventListener("submit", async (event) => {
  const { target: form, submitter } = event;
  if (!form.hasAttribute("data-act") && !submitter?.hasAttribute("data-act")) return;
  event.preventDefault();
  if (submitter.dataset.confirm && !confirm(submitter.dataset.confirm)) return;
  const post = (data) =>
    load(form.getAttribute("action"), { method: "POST", body: new URLSearchParams(data) }).catch(unanswered);
  clearTimeout(fading);
  toast.textContent = "Working…";
  let { ok, page, notice } = await post(new FormData(form, submitter));
  const question = page?.getElementById("question");
  if (question) ({ ok, notice } = confirm(notice) ? await post(new FormData(question)) : { ok, notice: "Nothing was changed." });
  toast.textContent = notice;
  toast.classList.toggle("refused", !ok);
  fading = setTimeout(() => (toast.textContent = ""), 8000);
  if (ok) selection().forEach((box) => (box.checked = false));
  await refresh();
});
