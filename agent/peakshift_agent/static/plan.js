// The plan and its reasons: the home's power, the price and the street's load, on one time axis.
import { limitLines, nowMark } from "./limit.js";
import { byId, whenChanged } from "./session.js";
import { amount, clock, day, later, moment } from "./words.js";

const { element, setText, plain, colour, number, steps, slotAxis, chart } = Peakshift;

const MOST_RUNS = 8;
const SERIES = [1, 2, 4, 5, 6, 3]; // amber comes last, since it is the nearest to solar's yellow
const MONEY = {
  contract: "Money is at the prices of the street's contract.",
  "agreed price": "Money is at the community's agreed price, which rises with the street's load. It is not your supplier's bill.",
};

let wholePlan = false;

/** The stylesheet's name for a device's colour, which its card shares with its bars. */
export const toneOf = (view, name) => `series-${SERIES[view.devices.findIndex((device) => device.name === name) % SERIES.length]}`;

export function toggleSpan(view) {
  wholePlan = !wholePlan;
  showPlan(view);
}

export function showPlan(view) {
  byId("why").hidden = !view.slot_starts.length || !(view.devices.length || view.plan_kwh.some(Boolean));
  if (byId("why").hidden) return;
  whenChanged("plan", seriesOf(view, ...span(view)), (series) => {
    setText("prices-title", `Price, ${view.currency} per kWh`);
    setText("money", MONEY[view.money]);
    byId("street-part").hidden = !series.street.length;
    chart("plan", (width) => figure(series, width, powerBars(series), true));
    chart("prices", (width) => figure(series, width, priceLines(series)));
    chart("street", (width) => figure(series, width, [steps("planned", series.street, "after", { fill: "tozeroy" }), ...limitLines(series.limit)]));
    showTable(series, view.now);
  });
  showRuns(view);
}

/** The slots on show: a day from just before now, unless the owner asks for all. */
function span(view) {
  const slots = view.slot_starts.length;
  const perDay = Math.ceil(1440 / view.slot_minutes);
  const optional = view.slot_now !== null && slots > perDay + 2;
  setText("span", wholePlan ? "Show 24 hours" : "Show all").hidden = !optional;
  if (wholePlan || !optional) return [0, slots];
  const first = Math.max(0, Math.min(view.slot_now - Math.ceil(perDay / 12), slots - perDay));
  return [first, first + perDay];
}

/** All that the charts and the table show, in kW. A series that says nothing new is empty. */
function seriesOf(view, first, last) {
  const cut = (values) => values.slice(first, last);
  const power = (energies) => cut(energies).map((energy) => (energy * 60) / view.slot_minutes);
  const unlessThePrice = (prices) => (prices.some((price, slot) => Math.abs(price - view.price[slot]) > 1e-6) ? cut(prices) : []);
  const solar = power(view.solar_kwh);
  const hasSolar = view.solar_kwh.some((energy) => energy > 0);
  const lastStart = view.slot_starts.at(-1);
  const end = later(lastStart, view.slot_minutes) + lastStart.match(/(Z|[+-][\d:]+)$/)[0];
  return {
    edges: [...view.slot_starts, end].slice(first, last + 1),
    parts: [
      { name: "other load", tone: "muted", power: power(view.other_kwh).map((net, slot) => net + (solar[slot] ?? 0)) },
      ...(hasSolar ? [{ name: "solar", tone: "solar", power: solar.map((output) => -output) }] : []),
      ...view.devices.map(({ name, plan_kwh: plan }) => ({ name, tone: toneOf(view, name), power: power(plan) })),
      ...Object.entries(view.removed_kwh).map(([name, drawn]) => ({ name: `${name} (removed)`, tone: "line", power: power(drawn) })),
    ],
    price: cut(view.price),
    estimated: cut(view.price_estimated),
    market: unlessThePrice(view.market_price),
    earned: view.plan_kwh.some((energy) => energy < -1e-3) || hasSolar ? unlessThePrice(view.export_price) : [],
    street: view.size > 1 || view.street_limit_kw.length ? power(view.street_kwh) : [],
    limit: cut(view.street_limit_kw),
    priceName: view.money === "contract" ? "you pay" : "agreed price",
    now: view.slot_now === null ? null : view.slot_now - first,
  };
}

function figure(series, width, data, labelled = false) {
  return {
    data,
    layout: {
      barmode: "relative",
      showlegend: true,
      legend: { orientation: "h", x: 0, yref: "container", y: 1, yanchor: "top", traceorder: "normal", font: { size: 11 } },
      margin: { l: 42, r: 20, t: 28, b: 8, pad: 4 }, // one left margin, so that the hours line up
      ...nowMark(series.now, labelled),
      xaxis: slotAxis(series.edges, width),
      yaxis: { rangemode: "tozero" },
    },
  };
}

function powerBars({ parts }) {
  return parts.map(({ name, tone, power }) => ({
    type: "bar",
    name: plain(name),
    y: power,
    offset: 0.04,
    width: 0.92,
    marker: { color: colour(tone, tone === "muted" ? 0.35 : 1) },
    hovertemplate: "%{y:.2f} kW",
  }));
}

function priceLines({ price, estimated, market, earned, priceName }) {
  const line = (name, values, tone, dash) => steps(name, values, tone, { line: { width: 1.75, dash } });
  // A step needs its right-hand end too, which is the next slot's point.
  const only = (wanted) => price.map((value, slot) => (estimated[slot] === wanted || estimated[slot - 1] === wanted ? value : null));
  return [
    estimated.includes(false) && line(priceName, only(false), "text", "solid"),
    estimated.includes(true) && line("estimated", only(true), "text", "dot"),
    market.length && line("market price", market, "series-2", "solid"),
    earned.length && line("export earns", earned, "solar", "solid"),
  ].filter(Boolean);
}

function showTable({ edges, parts, price, estimated, market, earned, street, limit }, now) {
  const column = (head, values, decimals) => [head, values.map((value) => number(value, decimals))];
  const columns = [
    ...parts.map(({ name, power }) => column(`${name}, kW`, power)),
    ["Price", price.map((value, slot) => (estimated[slot] ? "about " : "") + number(value, 3))],
    column("Market price", market, 3),
    column("Export earns", earned, 3),
    column("Street, kW", street, 1),
    column("Limit, kW", limit, 1),
  ].filter(([, cells]) => cells.length);
  const heads = ["From", ...columns.map(([head]) => head)].map((text) => element("th", { scope: "col" }, text));
  const rows = edges.slice(0, -1).map((time, slot) => element(
    "tr", {},
    element("th", { scope: "row" }, moment(time, now)),
    ...columns.map(([, cells]) => element("td", {}, cells[slot])),
  ));
  byId("table").replaceChildren(element("thead", {}, element("tr", {}, ...heads)), element("tbody", {}, ...rows));
}

function showRuns(view) {
  const { now } = view;
  const lines = view.runs.slice(0, MOST_RUNS).map((run) => {
    const running = view.slot_now !== null && Date.parse(run.start) <= Date.parse(now);
    const endsOnItsDay = (time) => day(time, now) === day(running ? now : run.start, now);
    const atMidnight = clock(run.end) === "00:00" && endsOnItsDay(later(run.end, -1));
    const end = atMidnight ? "midnight" : endsOnItsDay(run.end) ? clock(run.end) : moment(run.end, now);
    const isBrief = run.end.slice(0, 16) === (running ? now : run.start).slice(0, 16);
    const words = `${running ? "Now" : moment(run.start, now)} ${isBrief ? "for less than a minute" : `until ${end}`} · ${amount(run.energy_kwh, "kWh")}`;
    return [run.device, toneOf(view, run.device), words];
  });
  const item = ([name, tone, words]) => element(
    "li", { style: `--tone: var(--${tone})` },
    element("strong", {}, name),
    element("span", { class: "muted" }, words),
  );
  const nothing = element("li", { class: "muted" }, "Nothing is planned to run.");
  whenChanged("runs", lines, () => byId("runs").replaceChildren(...(lines.length ? lines.map(item) : [nothing])));
}
