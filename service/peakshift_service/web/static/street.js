// How the street is doing: its load now and ahead against the limit, the month so far, and past days.
import { limitLines, nowMark, showLimit } from "./limit.js";
import { byId, whenChanged } from "./session.js";
import { amount, counted, date, moment } from "./words.js";

const { element, setText, colour, number, steps, slotAxis, chart } = Peakshift;

const CHARTED_DAYS = 31;
const OVER_KW = 1e-3;
const MONEY = {
  contract: "Money is at the prices of the street's contract. It is a running estimate, and no invoice.",
  "agreed price": "Money is at the community's agreed price, which rises with the street's load. It is not the supplier's bill.",
};

const shortDate = (time) => date(time, { day: "numeric", month: "short" });

export function showStreet(view) {
  const { street } = view;
  byId("street").hidden = false;
  showLimit(street.limit);
  showLoadNow(street);
  (street.rolling ? showMonth : showHorizon)(view);
  showPresent(view);
  setText("ahead-words", aheadWords(view));
  setText("money", MONEY[street.money]);
  setText("zone", `Times are in ${street.timezone}.`);
  const inputs = [view.edges, view.before_kw, view.limit_kw, view.export_limit_kw, street.load_kw, street.metered_kw, street.slot_now];
  whenChanged("ahead", inputs, () => showAhead(view));
  whenChanged("days", [street.days, street.months], () => showDays(street));
}

function figure(id, name, value, remark) {
  if (name) setText(`${id}-name`, name);
  setText(id, value);
  setText(`${id}-remark`, remark);
}

function showLoadNow({ limit, load_kw: agreed, slot_now: now }) {
  const metered = limit?.street_kw ?? null;
  const load = metered ?? agreed?.[now] ?? null;
  const unknown = now === null ? "now is outside the plan" : "not known yet";
  const remark = metered !== null ? "at the street's meter" : load !== null ? "as agreed; there is no reading of the street's meter" : unknown;
  figure("load-now", "", amount(load, "kW"), remark);
}

function showMonth({ street }) {
  const month = street.months.find((each) => street.now.startsWith(each.month));
  const money = (value) => amount(value, street.currency, 2);
  const waiting = "from the end of the first slot";
  const peak = month?.peak_kw ?? street.limit?.month_peak_kw ?? null;
  const source = month?.peak_metered === false ? "as agreed, not metered" : "at the street's meter";
  figure("month-peak", "This month's peak", amount(peak, "kW"), peak === null ? waiting : month?.peak_days > 1 ? `the mean of ${month.peak_days} days, ${source}` : source);
  byId("step").parentElement.hidden = !month?.step;
  if (month?.step) {
    const { step, next_step: next } = month;
    const ahead = next ? `from ${next.from_kw} kW it would cost ${money(next.charge)}, which is ${money(next.charge - step.charge)} more` : "no step costs more";
    figure("step", `Peak step, from ${step.from_kw} kW`, money(step.charge), ahead);
  }
  if (!month) return figure("cost", "This month's cost", "n/a", waiting);
  const parts = [
    `${counted(month.hours, "hour")} since ${shortDate(month.since)}`,
    month.peak_charge > 0 && `${money(month.peak_charge)} of it for the peak`,
    street.money === "agreed price" && "at the community's agreed price",
  ];
  figure("cost", "This month's cost", money(month.energy_cost + month.peak_charge), parts.filter(Boolean).join(", "));
}

/** A street with one fixed horizon has no months. */
function showHorizon({ street, before_kw: before }) {
  const peak = (load) => amount(load ? Math.max(...load) : null, "kW");
  figure("month-peak", "Planned peak", peak(street.load_kw), before ? `${peak(before)} with no planning` : "");
  const basis = street.money === "agreed price" ? "at the community's agreed price" : "under the street's contract";
  figure("cost", "Planned cost", amount(street.cost, street.currency, 2), basis);
}

function showPresent({ size, street: { present } }) {
  if (present === null) return figure("present", "", "n/a", "this home cannot tell at present");
  const missing = size - present;
  const remark = missing > 0 ? `${number(missing, 0)} missing, counted at the others' average` : "nobody is missing";
  figure("present", "", `${number(present, 0)} of ${number(size, 0)}`, remark);
  byId("present").className = missing > 0 ? "warn" : "";
}

function aheadWords({ street, edges, before_kw: before, limit_kw: limit }) {
  if (!street.load_kw) return "There is no agreed load to show yet.";
  const first = street.slot_now ?? 0;
  const peak = (load) => Math.max(...load.slice(first));
  const firstOver = (load) => load.findIndex((power, slot) => slot >= first && power > (limit[slot] ?? Infinity) + OVER_KW);
  const when = (slot) => moment(edges[slot], street.now);
  const highest = peak(street.load_kw);
  const over = firstOver(street.load_kw);
  return [
    `The plan peaks at ${amount(highest, "kW")}, at ${when(street.load_kw.indexOf(highest, first))}.`,
    over >= 0 ? `It is over the limit at ${when(over)}.` : limit.length > 0 && "It stays within the limit.",
    before && `With no planning the peak would be ${amount(peak(before), "kW")}${firstOver(before) >= 0 ? ", which breaks the limit" : ""}.`,
  ].filter(Boolean).join(" ");
}

function showAhead({ street, edges, before_kw: before, limit_kw: limit, export_limit_kw: exportLimit }) {
  const { load_kw: load, metered_kw: metered, slot_now: now } = street;
  const isMetered = metered.some((power) => power !== null);
  byId("ahead").hidden = !load && !isMetered;
  // The past cannot be planned otherwise, so "no planning" begins now.
  const unplanned = before?.map((power, slot) => (street.rolling && slot < now ? null : power));
  const exports = load?.some((power) => power < 0);
  chart("ahead", (width) => ({
    data: [
      ...(load ? [steps("agreed", load, "after", { fill: "tozeroy", line: { width: 2.5 } })] : []),
      ...(isMetered ? [steps("metered", metered.map((power, slot) => power ?? metered[slot - 1] ?? null), "text", { line: { width: 1.5 } })] : []),
      ...(unplanned ? [steps("no planning", unplanned, "before", { line: { width: 1.5, dash: "dot" } })] : []),
      ...limitLines(limit),
      ...limitLines(exports ? exportLimit.map((power) => power && -power) : [], "export limit"),
    ],
    layout: { showlegend: true, ...nowMark(now), xaxis: slotAxis(edges, width), yaxis: { rangemode: "tozero" } },
  }));
}

function showDays({ days, months, currency }) {
  byId("past").hidden = !days.length;
  if (!days.length) return;
  const charted = days.slice(-CHARTED_DAYS);
  const x = charted.map((day) => shortDate(day.date));
  const limits = charted.map((day) => day.limit_kw);
  chart("peaks", (width) => ({
    data: [
      { type: "bar", name: "peak", x, y: charted.map((day) => day.peak_kw), marker: { color: charted.map((day) => colour(day.minutes_over ? "bad" : "after", 0.8)) }, hovertemplate: "%{y:.1f} kW", showlegend: false },
      ...limitLines(limits).map((line) => ({ ...line, x, y: limits, mode: x.length > 1 ? "lines" : "markers", line: { ...line.line, shape: "hvh" } })),
    ],
    layout: { showlegend: true, xaxis: { type: "category", range: [-0.5, Math.max(x.length, 7) - 0.5], dtick: Math.ceil((x.length * 70) / width) } },
  }));

  const hasLimit = days.some((day) => day.limit_kw !== null);
  const isAgreed = (day) => day.metered_hours < day.hours;
  const someMetered = days.some((day) => day.metered_hours > 0);
  const heads = ["Day", "kWh", "Peak, kW", ...(hasLimit ? ["Over the limit"] : []), currency || "Cost"];
  const row = (day) => element(
    "tr", {},
    element("th", { scope: "row" }, date(day.date), ...(someMetered && isAgreed(day) ? ["\u00a0*"] : []), ...(day.hours < 23 ? [element("span", { class: "muted" }, ` ${amount(day.hours, "h", day.hours < 10 ? 1 : 0)}`)] : [])),
    element("td", {}, number(day.energy_kwh, 0)),
    element("td", {}, number(day.peak_kw, 1)),
    ...(hasLimit ? [element("td", { class: day.minutes_over ? "bad" : "muted" }, day.minutes_over ? amount(day.minutes_over, "min", 0) : "no")] : []),
    element("td", {}, number(day.cost)),
  );
  byId("days").replaceChildren(
    element("thead", {}, element("tr", {}, ...heads.map((text) => element("th", { scope: "col" }, text)))),
    element("tbody", {}, ...days.toReversed().map(row)),
  );
  const last = months.at(-2);
  setText("days-note", [
    !someMetered ? "These are the agreed loads: no meter of the street was read." : days.some(isAgreed) && "* Where the meter was not read, the agreed load stands in.",
    last && `${date(last.since, { month: "long" })} came to ${amount(last.energy_cost + last.peak_charge, currency, 2)} in ${counted(last.hours, "hour")}, with a peak of ${amount(last.peak_kw, "kW")}.`,
  ].filter(Boolean).join(" "));
}
