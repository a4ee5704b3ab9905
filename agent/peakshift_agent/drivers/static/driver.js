// A driver's page. Her token is the link's fragment, which a browser sends to no server. All is set as text.
import { bayState } from "./bays.js";
import { byId, whenChanged } from "./session.js";
import { amount, clock, date, day, later, moment, sentence } from "./words.js";

const { element, setText, poll } = Peakshift;

const POLL_S = 3;
const USUAL_TIMES = ["07:00", "08:00", "17:00", "06:00", "12:00", "15:00", "20:00"];
const OFFERED_TIMES = 6;
const OWN_TIMES_KEY = "peakshift-departures";
const ADVICE = {
  unplugged: "Plug in, and it charges.",
  offline: "The charger does not answer. If that lasts, tell whoever runs the garage.",
  taken: "Another driver is charging there.",
  needs_card: "Hold your card to the charger.",
  refused: "Try another card, or ask whoever runs the garage to add this one.",
  stopped: "Plug in again, or tap below.",
};

let view = null;
let sent = 0;
let awaitsPlan = false; // until then, the times are those from before her tap

async function request(path, body) {
  const response = await fetch(path, {
    headers: { Authorization: `Bearer ${location.hash.replace(/[^\w-]/g, "")}` },
    ...(body && { method: "POST", body: JSON.stringify(body) }),
    signal: AbortSignal.timeout(30000),
  });
  if (response.ok) return response;
  const said = await response.json().catch(() => null); // a proxy's own refusal is no JSON
  throw Object.assign(new Error(said?.error), { status: said && response.status });
}

/** The times that she has typed on this phone, so that each takes one tap from then on. */
function ownTimes(added) {
  try {
    const times = [...new Set([added, ...JSON.parse(localStorage.getItem(OWN_TIMES_KEY) ?? "[]")].filter(Boolean))].slice(0, 3);
    if (added) localStorage.setItem(OWN_TIMES_KEY, JSON.stringify(times));
    return times;
  } catch {
    return [];
  }
}

function nextAt(time, now) {
  return `${(time > clock(now) ? now : later(now, 1440)).slice(0, 10)}T${time}`;
}

/** Her departure, her own times, one in two or three hours, and then the usual ones. */
function departures(bay, now) {
  const soon = `${later(now, 179).slice(0, 13)}:00`;
  const given = bay.leaves_at && !bay.at_once ? [bay.leaves_at.slice(0, 16)] : [];
  const usual = [...new Set([...ownTimes().map((time) => nextAt(time, now)), soon, ...USUAL_TIMES.map((time) => nextAt(time, now))])];
  const offered = usual.slice(0, OFFERED_TIMES);
  return [...new Set([...given, ...offered])].slice(0, OFFERED_TIMES).sort().map((time) => [time, day(time, now), given.includes(time)]);
}

function outlook(bay, now) {
  const leaves = bay.leaves_at && !bay.at_once && moment(bay.leaves_at, now);
  if (bay.state in ADVICE) return [ADVICE[bay.state], leaves && bay.state === "unplugged" ? `You leave at ${leaves}.` : ""];
  if (bay.state === "full") return ["It takes no more.", ""];
  if (awaitsPlan) return ["Making a new plan…", ""];
  if (bay.may_be_short) return [leaves ? `It may not be full by ${leaves}` : "It may not get full", "There is too little time, or too little power to share."];
  if (!bay.ready_at && !leaves && !bay.at_once) return ["No time can be given yet", "The cars share the power. Say when you leave, so that it can plan for you."];
  const ready = bay.ready_at ? `Ready ${bay.need_guessed ? "about" : "at"} ${moment(bay.ready_at, now)}` : leaves ? `Ready by ${leaves}` : view.replanning ? "Making a plan…" : "No time can be given yet";
  if (bay.at_once) return [ready, "As fast as the fuses allow, whatever the price."];
  const starts = bay.state === "waiting" && bay.starts_at ? `Starts at ${moment(bay.starts_at, now)}. ` : "";
  return [ready, starts + (leaves ? `You leave at ${leaves}.` : "Say when you leave, so that it can plan for you.")];
}

const chosen = () => view.bays.find(({ device }) => device === byId("bays").value) ?? view.bays[0];

function show() {
  const { bays, now } = view;
  awaitsPlan &&= view.replanning;
  whenChanged("bays", bays.map(({ device }) => device), (names) => byId("bays").replaceChildren(...names.map((name) => new Option(name, name))));
  const bay = chosen();
  const [state, tone] = bay ? bayState(bay) : ["Not charging", ""];
  const [ready, remark] = bay ? outlook(bay, now) : ["Plug in at any bay, and show your card.", ""];
  byId("content").hidden = false;
  byId("bays").hidden = bays.length < 2;
  byId("bay").hidden = bays.length > 1;
  byId("car").className = `card ${bay?.may_be_short ? "warn" : tone}`;
  byId("wishes").hidden = !bay || bay.state === "taken";
  setText("name", view.driver);
  setText("bay", bay?.device ?? "");
  setText("session", typeof bay?.session_kwh === "number" ? `${amount(bay.session_kwh, "kWh")} so far` : "");
  setText("state", state);
  setText("ready", ready);
  setText("remark", remark);
  setText("month", `Charged in ${date(now, { month: "long" })}`);
  setText("energy", amount(view.month_kwh, "kWh"));
  setText("cost", amount(view.month_cost, view.currency, 2));
  if (!bay) return;
  byId("now").disabled = bay.at_once;
  whenChanged("times", departures(bay, now), (times) => byId("times").replaceChildren(...times.map(timeButton)));
}

function timeButton([time, when, isGiven]) {
  const made = element("button", { "aria-pressed": isGiven }, clock(time), " ", element("small", {}, when));
  made.addEventListener("click", () => wish({ ready_by: time }, `Noted: you leave at ${clock(time)} ${when}.`));
  return made;
}

async function wish(fields, done) {
  const say = (text, tone) => Object.assign(setText("answer", text), { className: tone });
  say("Sending…", "muted");
  try {
    view = await (await request("api/wishes", { wish: "charge", device: chosen().device, ...fields })).json();
    sent += 1;
    awaitsPlan = true;
    show();
    refreshNow();
    say(done, "good");
  } catch (error) {
    say(error.status ? sentence(error.message.replace(/^wish: \w+:/, "That")) : "There was no answer. Try again.", "bad");
  }
}

async function refresh() {
  const before = sent;
  const found = await (await request("api/driver")).json();
  if (sent !== before) return; // she has tapped meanwhile, so this answer is old
  view = found;
  setText("problem", "");
  show();
}

function failed(error) {
  if (!error.status || error.status >= 500) return setText("problem", "The garage does not answer, so this may be out of date. Trying again…");
  byId("content").hidden = true;
  setText("name", "My charging");
  return setText("problem", "This link does not work any more. Ask whoever runs the garage for a new one.");
}

byId("bays").addEventListener("change", show);
byId("now").addEventListener("click", () => wish({ at_once: true }, "Noted: you need it now."));
byId("other").addEventListener("submit", (event) => {
  event.preventDefault();
  const time = byId("time").value;
  ownTimes(time);
  wish({ ready_by: time }, `Noted: you leave at ${moment(nextAt(time, view.now), view.now)}.`);
});
byId("download").addEventListener("click", () => request("api/history/sessions.csv").then(async (response) => {
  const url = URL.createObjectURL(await response.blob());
  element("a", { href: url, download: "sessions.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}).catch(failed));
addEventListener("hashchange", () => location.reload());
const refreshNow = poll(refresh, POLL_S, failed);
