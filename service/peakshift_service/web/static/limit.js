// The street's limit, as both pages show it: how it stands now, and the load against it over time.
import { fuseTable, isOver } from "./fuses.js";
import { byId, whenChanged } from "./session.js";
import { amount } from "./words.js";

const { setText, colour, steps } = Peakshift;

const STATES = {
  guarded: ["Limit guarded", "good"],
  planned: ["Limit only planned for", "warn"],
  fallback: ["Limit kept by safe shares", "warn"],
  broken: ["Limit broken", "bad"],
};

/** Fills `#limit`, which is hidden for a street that has none. */
export function showLimit(limit) {
  const banner = byId("limit");
  banner.hidden = !limit || (limit.limit_kw === null && limit.fuses.every((fuse) => fuse.limit_amps === null));
  if (banner.hidden) return;
  const [title, tone] = STATES[limit.state];
  banner.className = `card limit tone-${tone}`;
  const over = limit.state === "broken" ? limit.fuses.filter(isOver).map((fuse) => `${fuse.circuit} ${fuse.line}`) : [];
  setText("limit-state", over.length ? `${title} on ${over.join(", ")}` : title);
  // One circuit with no currents of its own would only repeat the total.
  const tellsMore = limit.fuses.some((fuse) => fuse.circuit !== "main" || fuse.amps !== limit.fuses[0].amps);
  whenChanged("fuses", tellsMore && limit.fuses, (fuses) => byId("fuses").replaceChildren(...(fuses ? [fuseTable(fuses)] : [])));
  setText("limit-words", limit.words);
  byId("gauge").hidden = limit.street_kw === null || limit.limit_kw === null;
  setText("gauge-words", `${amount(limit.street_kw, "kW")} of ${amount(limit.limit_kw, "kW")}`);
  byId("gauge-fill").style.width = `${Math.min(Math.max(limit.street_kw / limit.limit_kw, 0), 1) * 100}%`;
}

/** A chart's line for the limit, if any slot has one. */
export function limitLines(limit, name = "limit") {
  const exists = limit?.some((value) => value !== null);
  return exists ? [steps(name, limit, "bad", { line: { width: 1.5, dash: "dash" } })] : [];
}

/** The part of a chart's layout that shades the present slot. */
export function nowMark(slot, labelled = true) {
  if (slot === null) return { shapes: [], annotations: [] };
  const band = { type: "rect", yref: "paper", x0: slot, x1: slot + 1, y0: 0, y1: 1, layer: "below", line: { width: 0 }, fillcolor: colour("accent", 0.16) };
  const label = { x: slot + 1, y: 1, yref: "paper", yanchor: "top", xanchor: "left", text: "now", showarrow: false };
  return { shapes: [band], annotations: labelled ? [label] : [] };
}
