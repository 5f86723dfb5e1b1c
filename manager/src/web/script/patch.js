// Brings the page up to date by changing only what differs. An element is only ever updated from one that stands for the
// same thing, so that a key or a click acts on what the reader chose.
const MOST_LOG_ENTRIES = 10000;
/** The button that the reader has used, and so is done with. */
let used = null;

const isElement = (node) => node.nodeType === Node.ELEMENT_NODE;
const within = (node, selector) => [...(node.matches(selector) ? [node] : []), ...node.querySelectorAll(selector)];
const isEdited = (field) => field.value !== field.defaultValue;
const hasTyping = (node) => within(node, "textarea").some(isEdited);
const hasWork = (node) => hasTyping(node) || within(node, "td :checked").length > 0;
const isAtEnd = (box) => box.scrollHeight - box.scrollTop - box.clientHeight < 8;

/** It reads attributes, since in a form a field hides the property of its name. */
function identity(node) {
  if (!isElement(node)) return node.nodeName;
  const [key, id, name, value, kind] = ["data-key", "id", "name", "value", "class"].map((it) => node.getAttribute(it));
  return JSON.stringify([node.nodeName, key ?? id ?? [name, kind, node.matches("button, [type=checkbox]") && value]]);
}

function patch(old, fresh) {
  if (!isElement(old)) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  // With its hidden field, which says what the reader began from.
  if (old.nodeName === "LABEL" && hasTyping(old)) return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    const isTheReaders = name === "open" || (name === "tabindex" && old === document.activeElement);
    if (isTheReaders || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  const chosen = old.nodeName === "SELECT" ? old.value : null;
  const isLog = old.matches(".log");
  const follows = isLog && isAtEnd(old);
  patchChildren(old, fresh, isLog && !follows && old.childElementCount < MOST_LOG_ENTRIES);
  if (follows) old.scrollTop = old.scrollHeight;
  if (old.nodeName === "TEXTAREA" && isEdited(old)) old.value = old.defaultValue;
  if (chosen === null || old.value === chosen) return;
  if (![...old.options].some((option) => option.value === chosen)) old.add(new Option(chosen));
  old.value = chosen;
}

function patchChildren(old, fresh, keepsAll) {
  const [unmatched, kept, focused] = [new Map(), new Set(), document.activeElement];
  for (const node of [...old.childNodes].reverse()) {
    const key = identity(node);
    if (!unmatched.has(key)) unmatched.set(key, []);
    unmatched.get(key).push(node);
  }
  const pairs = [...fresh.childNodes].map((node) => [unmatched.get(identity(node))?.pop(), node]);
  for (const node of [...unmatched.values()].flat()) {
    const isInUse = isElement(node) && (hasWork(node) || (node !== focused && focused !== used && node.contains(focused)));
    if (isInUse) node.setAttribute("data-gone", "");
    if (isInUse || keepsAll) kept.add(node);
    else node.remove();
  }
  let place = old.firstChild;
  for (const [own, node] of pairs) {
    while (kept.has(place)) place = place.nextSibling;
    // To move it would lose the focus, so the others move.
    if (own?.contains(focused)) place = own;
    if (own === place) place = place.nextSibling;
    else old.insertBefore(own ?? node, place);
    if (own) patch(own, node);
  }
}

function update(old, fresh) {
  const path = [];
  for (let node = document.activeElement; node && old.contains(node); node = node.parentElement) path.push(node);
  const logs = within(old, ".log");
  patch(old, fresh);
  showEnds(within(old, ".log").filter((log) => !logs.includes(log)));
  // The focus stays near a button that has gone, and never passes to another.
  const nearest = path.find((node) => node.isConnected);
  if (!nearest || nearest === path[0]) return;
  nearest.setAttribute("tabindex", "-1");
  nearest.focus({ preventScroll: true });
  used = nearest;
}

function showEnds(logs) {
  for (const log of logs) log.scrollTop = log.scrollHeight;
}
