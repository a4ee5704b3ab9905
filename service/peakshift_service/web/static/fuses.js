// Each fuse against its limit: a row for each circuit, and a column for each line.
import { amount } from "./words.js";

const { element } = Peakshift;

const NEARLY_FULL = 0.9;

export const isOver = (fuse) => fuse.amps !== null && fuse.limit_amps !== null && fuse.amps > fuse.limit_amps;

export function fuseTable(fuses) {
  const lines = [...new Set(fuses.map((fuse) => fuse.line))];
  const circuits = [...new Set(fuses.map((fuse) => fuse.circuit))];
  const heading = (words) => element("th", { scope: "col" }, words);
  return element(
    "table", { class: "fuses" },
    element("thead", {}, element("tr", {}, heading("Fuses"), ...lines.map(heading))),
    element("tbody", {}, ...circuits.map((name) => row(name, fuses.filter((fuse) => fuse.circuit === name)))),
  );
}

function row(name, fuses) {
  const limit = fuses[0].limit_amps === null ? "no limit" : amount(fuses[0].limit_amps, "A", 0);
  const unguarded = fuses.filter((fuse) => !fuse.guarded).map((fuse) => fuse.line);
  const remark = unguarded.length ? `, ${unguarded.length < fuses.length ? `${unguarded.join(" and ")} ` : ""}not guarded` : "";
  return element("tr", {}, element("th", { scope: "row" }, name, element("small", {}, limit + remark)), ...fuses.map(cell));
}

function cell(fuse) {
  const { amps } = fuse;
  if (amps === null) return element("td", { class: "muted" }, "unseen");
  const share = fuse.limit_amps ? amps / fuse.limit_amps : 0;
  const tone = isOver(fuse) ? "bad" : !fuse.guarded || share > NEARLY_FULL ? "warn" : "good";
  const fill = element("div");
  fill.style.width = `${Math.min(Math.max(share, 0), 1) * 100}%`;
  const words = isOver(fuse) ? element("strong", {}, amount(amps, "A")) : amount(amps, "A", 0);
  return element("td", { class: `tone-${tone}` }, words, element("div", { class: "bar" }, fill));
}
