// The home's page. It shows what the owner's API gives, and posts wishes and changes. All is set as text.
import { showCards } from "./cards.js";
import { hasSolar } from "./fields.js";
import { choiceButtons, openChoices, showRemoved, showUnsettled } from "./forms.js";
import { showGarage } from "./garage.js";
import { showLimit } from "./limit.js";
import { showPlan, toggleSpan } from "./plan.js";
import { ask, byId, followSession, hasToken, request, signOut, whenChanged } from "./session.js";
import { amount, counted, moment, notice } from "./words.js";

const { element, setText, number, poll } = Peakshift;

const POLL_S = 1.5;
const HOME_EVERY = 6; // polls; the description changes only with the file, or from another browser
const BASES = {
  agreed: ["Agreed", "good"],
  none: ["No plan yet", "warn"],
  "not converged": ["Not agreed", "bad"],
  kept: ["Earlier plan", "warn"],
  alone: ["Planned alone", "warn"],
  "opted out": ["Opted out", "warn"],
};

const page = { view: null, home: null, garage: null, send };
let sent = 0;
let polls = 0;

async function send(path, body) {
  try {
    await request(path, body);
  } finally {
    sent += 1; // a wish that could not be saved is in force all the same
    polls = 0;
    refreshNow();
  }
}

function showStanding(view, status) {
  const [words, tone] = view.replanning ? ["Replanning…", "warn"] : BASES[view.basis];
  document.title = `${view.home} · Peakshift`;
  setText("name", view.home);
  Object.assign(setText("state", words), { className: `badge ${tone}`, hidden: false });
  const links = Object.values(status.links);
  const up = (link) => link.connected && ["up", "suspect"].includes(link.state);
  const sentences = [{
    agreed: view.size > 1 ? `${view.homes} of ${view.size} homes agreed on this plan.` : "This home plans by itself.",
    none: "Waiting for the first plan.",
    "not converged": "The homes did not reach agreement. This is the best plan that they found.",
    kept: "This is the last agreed plan, followed until there is a new one.",
    alone: "This home has planned without the others.",
    "opted out": "Devices run as they would with no planning.",
  }[view.basis]];
  if (status.coordinator) sentences.push(`The coordinator is ${up(status.coordinator) ? "" : "not "}connected.`);
  if (links.length) {
    const live = status.mode === "coordinator" ? (link) => link.connected : up;
    sentences.push(`${links.filter(live).length} of ${counted(links.length, "neighbour")} connected.`);
  }
  setText("standing", sentences.join(" "));
}

/** In the slot in which the home joined, its energy is that of the minutes since then. */
function otherPower({ slot_now: now, slot_starts: starts, slot_minutes: minutes, other_kwh: other, joined_at: joined }) {
  const absent = joined ? Math.max(Date.parse(joined) - Date.parse(starts[now]), 0) / 60000 : 0;
  return absent < minutes ? (other[now] * 60) / (minutes - absent) : 0;
}

function billedPeriod({ slot_starts: starts, slot_minutes: minutes, joined_at: joined, now }) {
  const first = Date.parse(joined) > Date.parse(starts[0]) ? joined : starts[0];
  const hours = ((Date.parse(starts.at(-1)) - Date.parse(first)) / 60000 + minutes) / 60;
  return `for ${counted(Math.round(hours), "hour")} from ${moment(first, now)}`;
}

function showFigures(view) {
  const now = view.slot_now;
  const known = now !== null;
  const money = (value, decimals = 2) => amount(value, view.currency, decimals);
  // Not the slot's mean, which would hide most of a device that started late in the slot.
  const power = known && view.devices.reduce((sum, device) => sum + device.power_kw, otherPower(view));
  setText("power", known ? number(Math.abs(power), 1) : "n/a");
  setText("power-remark", known ? (power <= -0.05 ? "to the grid" : "from the grid") : "now is outside the plan");
  const basis = view.money === "contract" ? "under the street's contract" : "the community's agreed price";
  setText("price", money(known ? (view.price[now] ?? null) : null, 3));
  setText("price-remark", known && view.price_estimated[now] ? `an estimate, ${basis}` : basis);
  setText("bill", money(view.bill));
  // The peak is paid once a month, so it can dwarf two days' energy.
  const peak = view.peak_charge >= 0.005 ? `, ${money(view.peak_charge)} of it for the month's peak` : "";
  setText("bill-remark", view.slot_starts.length ? billedPeriod(view) + peak : "");
  setText("saving", money(view.saving));
  setText("saving-remark", `${known ? "still to come, " : ""}against no planning`);
  setText("zone", `Times are in ${view.timezone}.`);
}

function showNotices(view, home) {
  // A change that no longer fits has its own notice, with buttons.
  const problems = [home.own, ...home.devices].map((part) => part.problem).filter(Boolean);
  // The limit's warning stands in its banner.
  const warnings = view.warnings.filter((text) => text !== view.limit?.words && !problems.some((problem) => text.endsWith(problem)));
  const notices = [...view.shortfalls.map((text) => [text, "bad"]), ...warnings.map((text) => [text])];
  whenChanged("notices", notices, () => byId("notices").replaceChildren(...notices.map((each) => notice(...each))));
}

function showDescription(view, home) {
  const isEmpty = !view.devices.length && !hasSolar(home.own.fields) && !home.own.fields.weather;
  byId("welcome").hidden = !isEmpty;
  byId("add").hidden = isEmpty;
  byId("headline-figures").hidden = isEmpty && !view.plan_kwh.some(Boolean);
  byId("mqtt").hidden = !home.topics.length;
  setText("file", home.file);
  setText("toml", home.toml);
  whenChanged("topics", home.topics, (topics) => byId("topics").replaceChildren(
    ...topics.flatMap(({ topic, use }) => [element("dt", {}, element("code", {}, topic)), element("dd", {}, use)]),
  ));
}

function showDevices() {
  showGarage(page, showDevices);
  showCards(page);
}

function askForToken(problem) {
  signOut(problem);
  byId("dialog").close();
  byId("pages").hidden = true;
  setText("name", "Your plan");
  setText("standing", "");
  polls = 0;
}

async function refresh() {
  if (!hasToken()) return;
  const before = sent;
  const [view, status, home] = await Promise.all([ask("api/view"), ask("status"), polls % HOME_EVERY ? page.home : ask("api/home")]);
  // An agent that has yet to be restarted for its chargers has no such route.
  const garage = home.has_sessions ? await ask("api/drivers").catch((error) => (error.status === 404 ? null : Promise.reject(error))) : null;
  if (!hasToken() || sent !== before) return; // the owner has acted meanwhile, so this answer is old
  polls += 1;
  Object.assign(page, { view, home, garage });
  byId("content").hidden = false;
  byId("pages").hidden = view.size < 2;
  setText("problem", "");
  showStanding(view, status);
  showNotices(view, home);
  showUnsettled(page);
  showLimit(view.limit);
  showFigures(view);
  showDescription(view, home);
  showDevices();
  showRemoved(page);
  showPlan(view);
}

function failed(error) {
  if (error.status === 401) return askForToken("That is not this home's token.");
  Object.assign(setText("state", "No answer"), { className: "badge bad", hidden: false });
  byId("limit").hidden = true; // nothing says that it is still guarded
  setText("problem", "The agent does not answer, so what you see may be out of date. Trying again…");
}

async function download(kind) {
  const url = URL.createObjectURL(await (await request(`api/history/${kind}.csv`)).blob());
  element("a", { href: url, download: `${kind}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}

byId("first-choices").append(...choiceButtons(page));
byId("add").addEventListener("click", () => openChoices(page));
byId("span").addEventListener("click", () => toggleSpan(page.view));
byId("sign-out").addEventListener("click", () => askForToken());
for (const button of document.querySelectorAll("[data-history]")) {
  button.addEventListener("click", () => download(button.dataset.history).catch(failed));
}
followSession(() => refreshNow(), () => askForToken());

if (!hasToken()) askForToken();
const refreshNow = poll(refresh, POLL_S, failed);
