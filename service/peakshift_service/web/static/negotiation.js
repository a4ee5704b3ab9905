// How the homes agreed: the total load round by round, the gap, and who is connected.
// A launcher adds the graph of links, and a switch for each home.
import { limitLines } from "./limit.js";
import { ask, byId, whenChanged } from "./session.js";

const { element, setText, plain, colour, number, steps, slotAxis, gapFigure, chart } = Peakshift;

const MOST_ROWS = 200;
const MOST_TRAILS = 12;
const TONES = { converged: "good", connected: "good", "not converged": "bad", failed: "bad", refused: "bad", stopped: "muted" };

const rows = new Map();
let view, graph, player, onSwitched;
let chosen = null; // the index of the frame on show, or null to follow the latest

export const tone = (state) => TONES[state] ?? "warn";

/** `switched` is called when a home has been stopped or started. */
export async function showNegotiation(latest, switched) {
  view = latest;
  onSwitched = switched;
  if (view.launcher && !graph) {
    graph = await ask("graph");
    byId("network").hidden = false;
    byId("homes").classList.remove("wide");
  }
  const connected = view.members.filter((member) => member.connected).length;
  const expected = view.served_by === null ? view.size : view.members.length;
  const who = view.served_by === null ? "Homes" : "Neighbours";
  const effort = `${roundName()} ${number(view.rounds, 0)} · ${number(view.messages, 0)} messages`;
  setText("setting", `${view.mode} mode · ${view.method} method · ${effort}`);
  setText("connected-name", `${who} connected`);
  setText("connected", `${number(connected, 0)} of ${number(expected, 0)}`);
  setText("connected-remark", connected < expected ? `${number(expected - connected, 0)} missing` : "all of them");
  setText("members-title", who);
  byId("homes").hidden = byId("connected").parentNode.hidden = !expected;
  whenChanged("load", [view.frames, view.edges], () => choose(Infinity)); // news ends a replay
  whenChanged("gap", [view.checks, view.target_gap], showGap);
  whenChanged("members", view.members, () => {
    showMembers();
    if (graph) showGraph();
  });
}

const roundName = () => (view.mode === "gossip" ? "tick" : "round");
const peak = (load) => Math.max(...load);

function ratio(load) {
  const mean = load.reduce((sum, power) => sum + power, 0) / load.length;
  return mean > 1e-9 ? peak(load) / mean : null;
}

function showLoad() {
  const { frames, edges } = view;
  const index = Math.min(chosen ?? Infinity, frames.length - 1);
  const frame = frames[index];
  const first = view.before_kw ?? frames[0]?.load_kw;
  const firstName = view.before_kw ? "No planning" : `First ${roundName()}`;
  const name = frame ? `${roundName()} ${number(frame.round, 0)}` : "";
  for (const [id, measure, decimals] of [["peak", peak, 1], ["ratio", ratio, 2]]) {
    const [before, now] = [first, frame?.load_kw].map((load) => (load ? measure(load) : null));
    const change = before > 0 && now !== null ? ` (${now > before ? "+" : ""}${number((now / before - 1) * 100, 0)}%)` : "";
    setText(id, number(now, decimals));
    setText(`${id}-remark`, first ? `${firstName.toLowerCase()}: ${number(before, decimals)}${change}` : "");
  }
  byId("player").hidden = frames.length < 2;
  Object.assign(byId("round"), { max: frames.length - 1, value: index, ariaValueText: name });
  setText("round-name", name);
  byId("load").hidden = !first;
  if (!first) return;
  const stride = Math.ceil(index / MOST_TRAILS);
  const trails = frames.slice(0, Math.max(index, 0)).filter((_, at) => at % stride === 0);
  const everything = [first, ...(view.limit_kw.length ? [view.limit_kw] : []), ...frames.map((each) => each.load_kw)];
  const range = [Math.min(0, ...everything.map((load) => Math.min(...load))), Math.max(1e-6, ...everything.map(peak))];
  const faint = (at) => ({ showlegend: at === 0, legendgroup: "earlier", hoverinfo: "skip", hovertemplate: null, line: { width: 1, color: colour("muted", 0.22) } });
  chart("load", (width) => ({
    data: [
      ...trails.map((trail, at) => steps("On the way", trail.load_kw, "muted", faint(at))),
      steps(firstName, first, "before", { line: { dash: "dot" } }),
      ...(frame ? [steps(chosen === null ? "Now" : `In ${name}`, frame.load_kw, "after", { fill: "tozeroy", line: { width: 2.5 } })] : []),
      ...limitLines(view.limit_kw),
    ],
    // One range for all rounds, so that a replay shows the peak falling.
    layout: { showlegend: true, xaxis: slotAxis(edges, width), yaxis: { range: range.map((end) => end * 1.05) } },
  }));
}

function choose(index) {
  chosen = index >= view.frames.length - 1 ? null : index;
  if (chosen === null) clearInterval(player);
  showLoad();
}

function showGap() {
  const last = view.checks.at(-1);
  setText("gap-now", last ? Math.max(last.gap, 0).toExponential(1) : "n/a");
  setText("gap-remark", `target: ${view.target_gap.toExponential(1)}`);
  chart("gap", () => gapFigure(view.checks, roundName(), view.target_gap));
}

function showGraph() {
  const states = [...view.members.map((member) => member.state), "coordinator"];
  const names = [...view.members.map((member) => plain(member.id)), "Coordinator"];
  const running = (index) => view.members[index]?.connected ?? true;
  const size = Math.max(4, Math.min(16, 90 / Math.sqrt(graph.x.length)));
  const lines = (links, dash, opacity) => ({
    ...Object.fromEntries(["x", "y"].map((axis) => [axis, links.flatMap(([one, other]) => [graph[axis][one], graph[axis][other], null])])),
    mode: "lines",
    line: { width: 1, dash, color: colour("muted", opacity) },
    hoverinfo: "skip",
    showlegend: false,
  });
  const dots = (state) => {
    const indices = graph.x.map((_, index) => index).filter((index) => states[index] === state);
    const symbol = { coordinator: "diamond", stopped: "x", converged: "circle" }[state] ?? "square";
    return {
      name: state,
      x: indices.map((index) => graph.x[index]),
      y: indices.map((index) => graph.y[index]),
      text: indices.map((index) => names[index]),
      mode: "markers",
      marker: state === "coordinator" ? { symbol, size: 18, color: colour("series-2") } : { symbol, size, color: colour(tone(state)) },
      hovertemplate: "%{text}<extra></extra>",
    };
  };
  const live = (link) => link.every(running);
  chart("graph", () => ({
    data: [
      lines(graph.links.filter(live), "solid", graph.links.length > 400 ? 0.12 : 0.35),
      lines([...graph.links.filter((link) => !live(link)), ...graph.spares], "dot", 0.25),
      ...[...new Set(states.slice(0, graph.x.length))].map(dots),
    ],
    layout: { hovermode: "closest", showlegend: true, xaxis: { visible: false }, yaxis: { visible: false } },
  }));
}

function makeRow(id) {
  const row = element("tr", {}, element("th", { scope: "row" }, id), element("td"));
  if (!view.launcher) return row;
  const button = element("button");
  button.addEventListener("click", async () => {
    try {
      await ask(button.value, { id });
      onSwitched();
    } catch (error) {
      setText("problem", `${id}: ${error.message}`);
    }
  });
  row.append(element("td", {}, button));
  return row;
}

/** Rows are kept and updated in place, so that a focused button keeps its focus. */
function showMembers() {
  const wanted = byId("search").value.trim().toLowerCase();
  const found = view.members.filter((member) => member.id.toLowerCase().includes(wanted));
  const listed = found.slice(0, MOST_ROWS);
  for (const { id, state } of listed) {
    if (!rows.has(id)) rows.set(id, makeRow(id));
    const [, status, control] = rows.get(id).cells;
    setText(status, state).className = `words ${tone(state)}`;
    if (!control) continue;
    const [value, label] = state === "stopped" ? ["start", "Restart"] : ["stop", "Stop"];
    Object.assign(setText(control.firstChild, label), { value, ariaLabel: `${label} ${id}` });
  }
  const ids = listed.map((member) => member.id);
  whenChanged("rows", ids, () => byId("members").replaceChildren(...ids.map((id) => rows.get(id))));
  setText("unlisted", found.length > MOST_ROWS ? `Search to find the other ${number(found.length - MOST_ROWS, 0)}.` : "");
}

byId("search").addEventListener("input", showMembers);
byId("round").addEventListener("input", (event) => {
  clearInterval(player);
  choose(event.target.valueAsNumber);
});
byId("replay").addEventListener("click", () => {
  clearInterval(player);
  player = setInterval(() => choose(chosen + 1), Math.min(400, 6000 / view.frames.length));
  choose(0);
});
