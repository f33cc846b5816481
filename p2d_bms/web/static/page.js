// Asks the server for its view twice a second, and says first of all whether the values are live.

import { showCells } from "./cells.js";
import { isDistrusted, showFigures } from "./figures.js";
import { showHistory, showInside } from "./plots.js";
import terms from "./terms.js";
import { byId, duration, element, percent, setItems, setText } from "./text.js";

const PERIOD_MS = 500;
const HIDDEN_PERIOD_MS = 2000; // in a background tab, where only the title shows
const TIMEOUT_MS = 4000;
const MOST_OTHERS = 8; // ids that are named as needing attention

const chosen = { id: null, cell: null };
let asked = 0;
let timer;
let plotted;

// The id and the span are kept in the address, so that a bookmark or a reload shows the same.
function choose(change) {
  Object.assign(chosen, change);
  const kept = { ...(chosen.id === null ? {} : { id: chosen.id }), span: byId("span").value };
  history.replaceState(null, "", `#${new URLSearchParams(kept)}`);
  refresh();
}

function followAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  byId("span").value = terms.spans_s.find((spanS) => spanS === Number(given.get("span"))) ?? terms.spans_s[0];
  Object.assign(chosen, { id: given.get("id"), cell: null });
  refresh();
}

// Returns the word for the header, its class, and the sentence that explains it.
function condition(view, row) {
  const { state, endpoint, silent_s: silentS } = view.daemon;
  if (state === "waiting") return ["No daemon", "warn", `Waiting for a daemon at ${endpoint}.`];
  if (state === "gone") {
    return ["Daemon gone", "bad", `The daemon has been gone for ${duration(silentS)}, so these values are old.`];
  }
  if (view.compiling.includes(view.id)) {
    return ["Compiling", "warn", "The daemon is compiling the model of this string. Its samples wait, and none is lost."];
  }
  if (view.refusal && (!row || row.is_stale)) return ["Refused", "bad", `Its samples are refused: ${view.refusal}.`];
  if (view.id === null) return ["No samples", "warn", "The daemon is running, but has had no sample yet."];
  if (!row) return ["No samples", "warn", `The daemon has had no sample for the id “${view.id}”.`];
  if (row.is_resumed) return ["Stale", "warn", "These values are from a checkpoint, and no sample has come since."];
  if (row.is_stale) return ["Stale", "warn", `No sample has come for ${duration(row.age_s)}, so these values are stale.`];
  return ["Live", "good", (view.daemon.storage_errors ?? []).join(" ")];
}

function showCondition([word, className, sentence], summary = "") {
  setText(byId("link"), word);
  setText(byId("alert"), sentence);
  byId("link").className = className;
  Object.assign(byId("alert"), { hidden: !sentence, className: className === "good" ? "bad" : className });
  document.body.classList.toggle("old", className !== "good");
  document.title = `${className === "good" ? summary : word} · p2d-bms`;
}

function showIds(view) {
  const names = [...new Set([...view.ids.map((row) => row.id), ...view.compiling, view.id ?? []].flat())];
  setItems(byId("ids"), names, (name) => element("option", { value: name }, name));
  byId("ids").hidden = !names.length;
  if (byId("ids").value !== view.id) byId("ids").value = view.id;

  const others = view.daemon.state === "live" ? view.ids.filter((row) => row.id !== view.id) : [];
  const troubled = others
    .filter((row) => row.is_stale || row.flags.length)
    .map((row) => [row.id, row.is_stale ? "stale" : row.flags.join(", "), isDistrusted(row.flags) ? "bad" : "warn"])
    .sort((a, b) => a[2].localeCompare(b[2]));
  const more = troubled.length > MOST_OTHERS ? [` and ${troubled.length - MOST_OTHERS} more`] : [];
  byId("others").hidden = !troubled.length;
  setItems(byId("others"), ["Other ids:", ...troubled.slice(0, MOST_OTHERS), ...more], (item) => {
    if (typeof item === "string") return item;
    const [id, trouble, className] = item;
    return element("button", { className, onclick: () => choose({ id, cell: null }) }, `${id}: ${trouble}`);
  });
}

function showEvents(events) {
  setItems(byId("events"), events.length ? events : [null], (event) => {
    if (!event) return element("li", { className: "muted" }, "None so far.");
    const date = new Date(1000 * event.unix_s);
    const when = date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
    return element(
      "li",
      {},
      element("time", { className: "muted" }, when),
      element("bdi", {}, event.id),
      element("b", {}, event.repeats > 1 ? `${event.kind} (${event.repeats} times)` : event.kind),
      element("span", {}, (event.refused ? "sample refused: " : "") + event.message),
    );
  });
}

function describeModel({ model, estimate, sample }) {
  const cells = estimate.cells?.soc.length ?? model.series ?? sample?.series;
  const parts = [model.cell, cells > 1 && `${cells} in series`, model.parallel > 1 && `${model.parallel} in parallel`];
  return [...parts, model.open_loop && "open loop"].filter(Boolean).join(", ");
}

function showEstimate(view) {
  const { estimate, inside } = view;
  const cells = estimate.cells?.soc.length ?? 0;
  if (chosen.cell >= cells) chosen.cell = null;
  showFigures(estimate);
  byId("string").hidden = !cells;
  // A second click on the chosen cell goes back to following the weakest.
  const toggle = (cell) => choose({ cell: cell === chosen.cell ? null : cell });
  if (cells) showCells(estimate, view.sample, chosen.cell ?? estimate.weakest_cell, toggle);

  const which = cells ? `Cell ${view.cell}${chosen.cell === null ? ", the weakest" : ""}, as` : "As";
  const note = inside ? `${which} the model estimates it.` : "Asking the daemon.";
  setText(byId("inside-note"), view.inside_problem ?? note);
  byId("inside").style.visibility = inside ? "" : "hidden";
  const plots = JSON.stringify([view.history, inside, byId("span").value, getComputedStyle(document.body).color]);
  if (plots === plotted) return;
  plotted = plots;
  showHistory(view.history, Number(byId("span").value));
  if (inside) showInside(inside);
}

function show(view) {
  const row = view.ids.find(({ id }) => id === view.id);
  const { state, uptime_s: uptimeS, accepted, refused } = view.daemon;
  chosen.id ??= view.id; // so that the page stays with this id when others appear
  const soc = row && (isDistrusted(row.flags) ? "Distrusted" : percent(row.soc));
  showCondition(condition(view, row), `${soc} · ${view.id}`);
  if (document.hidden) return;
  showIds(view);
  showEvents(view.events);
  byId("values").hidden = byId("learned").hidden = !row;
  setText(byId("model"), row ? describeModel(view) : "");
  const counts = `${accepted} samples accepted and ${refused} refused`;
  const about = `The daemon has run for ${duration(uptimeS)}, with ${counts}.`;
  setText(byId("daemon"), state === "live" && uptimeS ? about : "");
  if (row) showEstimate(view);
}

async function refresh() {
  clearTimeout(timer);
  const own = ++asked;
  const query = Object.entries({ ...chosen, span: byId("span").value }).filter(([, value]) => value !== null);
  let view;
  try {
    const reply = await fetch(`state?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    view = await reply.json();
  } catch {
    view = null;
  }
  if (own !== asked) return; // the reader has chosen something else meanwhile
  timer = setTimeout(refresh, document.hidden ? HIDDEN_PERIOD_MS : PERIOD_MS);
  if (view) show(view);
  else showCondition(["No connection", "bad", "The page's server does not answer, so these values are old."]);
}

const spanName = (spanS) => `Last ${spanS < 3600 ? duration(spanS) : `${spanS / 3600} h`}`;
byId("span").append(...terms.spans_s.map((spanS) => element("option", { value: spanS }, spanName(spanS))));
byId("ids").onchange = () => choose({ id: byId("ids").value, cell: null });
byId("span").onchange = () => choose({});
byId("metric").onchange = refresh;
document.addEventListener("visibilitychange", refresh);
window.addEventListener("hashchange", followAddress);
followAddress();
