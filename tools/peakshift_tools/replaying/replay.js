// The replay's charts, a few days at a time.
"use strict";

(() => {
  const { element, steps, slotAxis, chart } = Peakshift;
  const data = JSON.parse(document.getElementById("data").textContent);
  const chooser = document.getElementById("days");
  const slots = data.edges.length - 1;
  const slotsShown = (3 * 86400000) / (Date.parse(data.edges[1]) - Date.parse(data.edges[0]));
  const LOOKS = {
    "No planning": ["before", { line: { dash: "dot", width: 1.5 } }],
    "Cheapest hours": ["series-3", { visible: "legendonly" }],
    "Steady charging": ["series-4", { visible: "legendonly" }],
    "Load balancer": ["series-2", { line: { width: 1.5 } }],
    "Balancer and timers": ["series-4", { line: { width: 1.5 } }],
    Peakshift: ["after", { fill: "tozeroy", line: { width: 2.5 } }],
    "Perfect foresight": ["muted", { visible: "legendonly" }],
  };

  if (data.rival) LOOKS[data.rival][1].visible = true;

  function show() {
    const first = Number(chooser.value);
    const last = Math.min(first + slotsShown, slots);
    const part = (values) => values.slice(first, last);
    const layout = (width) => ({ xaxis: slotAxis(data.edges.slice(first, last + 1), width) });
    const loads = () => Object.entries(data.load_kw).map(([name, kw]) => steps(name, part(kw), ...LOOKS[name]));
    const limit = () => (data.limit_kw ? [steps("Limit", part(data.limit_kw), "bad", { line: { dash: "dash" } })] : []);
    chart("load", (width) => ({ data: [...loads(), ...limit()], layout: layout(width) }));
    chart("price", (width) => ({ data: [steps("Import", part(data.price), "after")], layout: layout(width) }));
  }

  for (let first = 0; first < slots; first += slotsShown) {
    chooser.append(element("option", { value: first }, `From ${data.edges[first].slice(0, 10)}`));
  }
  const unplanned = data.load_kw["No planning"];
  const busiest = unplanned.reduce((best, kw, slot) => (kw > unplanned[best] ? slot : best), 0);
  chooser.value = busiest - (busiest % slotsShown);
  chooser.addEventListener("change", show);
  show();
})();
