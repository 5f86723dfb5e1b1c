// Posts the page's forms without leaving it.
const toast = document.getElementById("toast");
let fading = 0;

function say(text, isRefusal = false) {
  clearTimeout(fading);
  toast.textContent = text;
  toast.classList.toggle("refused", isRefusal);
}

/** Work on many tasks comes in parts, and asks once it has counted them. */
async function carryOut(address, fields) {
  for (let [body, progress] = [fields, ""]; ; ) {
    let reply = await load(address, { method: "POST", body: new URLSearchParams(body) });
    if (reply.isSignedOut) {
      say("");
      if (await signIn(reply.page, `${progress} Sign in to go on.`)) continue;
      reply = { notice: "It stopped when your sign-in ended." };
    }
    const next = reply.ok && reply.page.querySelector("#more, #question");
    if (!next) return reply.ok ? reply : { ...reply, notice: `${progress} ${reply.notice}`.trim() };
    const asks = next.getAttribute("id") === "question";
    if (asks && !confirm(reply.notice)) return { notice: "Nothing was changed.", isDeclined: true };
    [body, progress] = [new FormData(next), asks ? "" : reply.notice];
    say(progress || "Working…");
  }
}

async function act(form, submitter) {
  const fields = new FormData(form, submitter);
  const typed = within(form, "textarea").map((field) => [field, field.value]);
  const boxes = form.querySelectorAll(":checked[type=checkbox]");
  say("Working…");
  const { ok, isDeclined, page, notice } = await carryOut(form.getAttribute("action"), fields);
  if (ok) {
    for (const box of boxes) box.checked = false;
    for (const [field, sent] of typed) if (field.value === sent) field.value = field.defaultValue;
  }
  // The reader has now been told of the other change, so a second save may replace it.
  for (const base of page?.querySelectorAll("#edit [data-base]") ?? []) {
    const own = form.elements[base.name];
    if (own) own.value = base.value;
  }
  [used, aimedAt] = [submitter, Number.NEGATIVE_INFINITY];
  if (ok) await refresh();
  say(notice, !ok && !isDeclined);
  // A refusal stays until it is clicked.
  if (ok || isDeclined) fading = setTimeout(() => say(""), 12000);
}

toast.addEventListener("click", () => getSelection().isCollapsed && say(""));
main.addEventListener("change", ({ target }) => {
  if (target.id !== "every") return;
  for (const box of main.querySelectorAll("td input[type=checkbox]")) box.checked = target.checked;
});
// By the second half of a double click, another button may be in the same place.
main.addEventListener("click", (event) => event.detail > 1 && event.target.closest("button") && event.preventDefault());
main.addEventListener("submit", async (event) => {
  const { target: form, submitter } = event;
  if (!form.hasAttribute("data-act") && !submitter?.hasAttribute("data-act")) return;
  event.preventDefault();
  if (main.hasAttribute("aria-busy") || (submitter?.dataset.confirm && !confirm(submitter.dataset.confirm))) return;
  main.setAttribute("aria-busy", "true");
  await act(form, submitter).finally(() => main.removeAttribute("aria-busy"));
});
