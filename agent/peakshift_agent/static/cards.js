// A card for each device, for solar and for the whole home: what it does next, and the wishes that it takes.
import { bayState } from "./bays.js";
import { HOME, SOLAR, WEATHER, formFor, hasSolar, rangesFor } from "./fields.js";
import { button, openDevice, openForm } from "./forms.js";
import { isFolded } from "./garage.js";
import { icon } from "./icons.js";
import { labelled } from "./inputs.js";
import { numberControl, numberOf, numberProblem, relabelled } from "./numbers.js";
import { toneOf } from "./plan.js";
import { byId, whenChanged } from "./session.js";
import { amount, clock, later, moment, sentence } from "./words.js";

const { element, setText } = Peakshift;

const DONE_MS = 5000;
const AWAY_MINUTES = 3 * 1440;
const MOST_AWAY_MINUTES = 60 * 1440;
const PLANNING = "Planning…";
const BAY_WORDS = { refused: "It charges once a known card is shown.", needs_card: "It charges once a card is shown." };
let cards = [];

export function showCards(page) {
  const { view, home } = page;
  const iconOf = (name) => formFor(home.devices.find((part) => part.device === name)?.fields ?? {}).icon;
  const devices = view.devices.filter(({ name }) => !isFolded(page, name)).map(({ name, kind }) => ({ name, kind, picture: iconOf(name), tone: toneOf(view, name) }));
  const solar = hasSolar(home.own.fields) || view.solar_kwh.some((energy) => energy > 0);
  whenChanged("cards", [devices, solar], () => {
    cards = [...devices.map((device) => deviceCard(page, device)), ...(solar ? [solarCard(page)] : []), homeCard(page)];
    byId("wishes").replaceChildren(...cards.map((card) => card.node));
  });
  cards.forEach((card) => card.update(view));
}

/** What every card has: a heading, a line on what it does now, a sentence, its controls and their answer. */
function frame(page, { name, picture, tone }, openSettings) {
  const doing = element("p", { class: "muted" });
  const words = element("p");
  const overridden = element("p", { class: "overridden" });
  const shortfall = element("p", { class: "bad" });
  const controls = element("div", { class: "controls" });
  const answer = element("p", { class: "answer", role: "status" });
  const settings = button("Settings", openSettings, { class: "quiet", "aria-label": `Settings of ${name}` });
  const node = element(
    "section", { class: "card device", "aria-label": name, style: `--tone: var(--${tone})` },
    element("div", { class: "head" }, icon(picture), element("div", { class: "grow" }, element("h3", {}, name), doing), settings),
    words, overridden, controls, shortfall, answer,
  );

  const say = (text, tone) => Object.assign(setText(answer, text), { className: `answer ${tone}` });

  /** Only the plan that follows a wish shows whether it can be met. */
  function showOutcome(view, shortfalls = []) {
    setText(shortfall, shortfalls.map(sentence).join(" "));
    if (answer.textContent !== PLANNING || view.replanning) return;
    say(shortfalls.length ? "" : "Done.", "good");
    setTimeout(() => answer.textContent === "Done." && setText(answer, ""), DONE_MS);
  }

  async function wish(body) {
    say("Sending…", "muted");
    const sent = [...node.querySelectorAll("input")].map((control) => [control, control.value]);
    try {
      await page.send("api/wishes", body);
      // What was typed meanwhile has not been sent, and must stay.
      for (const [control, value] of sent) if (control.value === value) delete control.dataset.edited;
      say(PLANNING, "muted");
    } catch (error) {
      say(error.status ? plainly(error.message, node) : "There was no answer. Check the plan before you try again.", "bad");
    }
  }

  function problemOf(control) {
    if (control.type !== "text") return null;
    const fields = page.home.devices.find((part) => part.device === name)?.fields ?? {};
    const range = control.name === "percent" ? { least: 0, most: 100, unit: "%" } : rangesFor(formFor(fields), page.home)[control.name];
    return numberProblem(control, { unit: range?.unit, range, large: fields.large });
  }

  /** A wish that takes numbers from these controls is sent only if they can be read. */
  function wishFrom(inputs, makeWish) {
    const wrong = inputs.find((control) => control.dataset.edited && control.value.trim() && problemOf(control));
    if (wrong) return say(`“${labelOf(wrong)}” ${problemOf(wrong)}`, "bad");
    const body = makeWish();
    return body ? wish(body) : say("Change a number first.", "muted");
  }

  /** A row of inputs with the button that sends them. */
  function ask(label, fields, makeWish) {
    const form = element("form", { class: "row", "aria-label": name }, ...fields.map(([text, input]) => labelled(text, input)), element("button", { class: "primary" }, label));
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      wishFrom(fields.map(([, control]) => control), makeWish);
    });
    controls.append(form);
    return form;
  }

  const offer = (...buttons) => controls.append(element("div", { class: "row offers" }, ...buttons));
  return { node, doing, words, overridden, showOutcome, wish, wishFrom, ask, offer };
}

const labelOf = (control) => control.parentNode.firstChild.data.split(",")[0];

/** A refusal, with the labels of a card's inputs and of its settings in place of their names. */
function plainly(message, card) {
  const labels = new Map([["capacity_kwh", "Car's battery"], ...[...card.querySelectorAll("input")].map((control) => [control.name, labelOf(control)])]);
  const words = message
    .replace(/^wish: (\w+):/, (_, key) => (labels.has(key) ? `“${labels.get(key)}”` : "That"))
    .replace(/^wish:/, "That");
  return sentence(relabelled(words, labels));
}

/** An input that follows the plan until the owner touches it. */
function input(name, type) {
  const made = type === "number" ? numberControl({}, { name, required: "" }) : element("input", { name, type, required: "" });
  made.addEventListener("input", () => (made.dataset.edited = "yes"));
  return made;
}

/** What the owner has left alone is not sent: it may stem from another wish, or from a sensor. */
const edited = (field) => (field.dataset.edited && field.value.trim() ? numberOf(field) : undefined);

function fill(field, value) {
  if (field.dataset.edited || field === document.activeElement) return;
  field.value = typeof value === "number" ? Number(value.toFixed(1)) : (value ?? "");
}

function deviceCard(page, looks) {
  const card = frame(page, looks, () => openDevice(page, looks.name));
  const update = { ev: jobControls, appliance: jobControls, battery: batteryControls, thermal: heatingControls }[looks.kind](card, looks);
  return {
    node: card.node,
    update(view) {
      const device = view.devices.find(({ name }) => name === looks.name);
      const doing = update(device, view);
      // The plan takes a car that may not charge for one that is away, and only its bay knows why.
      const bay = page.garage?.bays.find(({ device: name, state }) => name === looks.name && state in BAY_WORDS);
      setText(card.doing, bay ? bayState(bay)[0] : device.power_kw === null ? "Not being switched" : doing);
      setText(card.words, bay ? BAY_WORDS[bay.state] : device.words);
      setText(card.overridden, Object.values(device.overridden).join(" "));
      card.showOutcome(view, device.shortfalls);
    },
  };
}

// Each of these adds a kind's controls, and gives the function that updates them and says what it is doing.

function jobControls(card, { name: device, kind }) {
  const isCar = kind === "ev";
  const time = input("ready_by", "time");
  const energy = input("energy_kwh", "number");
  const noun = isCar ? "charge" : "run";
  const skip = button("", () => card.wish({ wish: "skip", device, ready_by: due }));
  const undo = button("Undo the skip", () => card.wish({ wish: "unskip", device }));
  let due = null;
  card.ask("Set", [...(isCar ? [["Needs, kWh", energy]] : []), ["Ready by", time]], () => ({
    wish: isCar ? "charge" : "run",
    device,
    // A deadline that the owner has left alone may lie days ahead, and "07:00" would mean the next one.
    ready_by: time.dataset.edited || !due ? time.value : due,
    ...(isCar && { energy_kwh: due || !energy.required ? edited(energy) : numberOf(energy) }),
  }));
  const now = isCar
    ? button("Charge now", () => card.wishFrom([energy], () => ({ wish: "charge", device, at_once: true, energy_kwh: edited(energy) })))
    : button("Start now", () => card.wish({ wish: "start", device }));
  card.offer(now, skip);
  card.offer(undo);

  return (state, view) => {
    // A guess is not shown as if somebody had said it, and is never sent back as a wish.
    due = state.departure_guessed ? null : state.ready_by;
    Object.assign(energy, { required: !state.until_full, placeholder: state.until_full ? "until full" : "" });
    fill(time, due ? clock(due) : "07:00");
    fill(energy, state.until_full ? null : state.energy_kwh);
    const [skipped] = state.skipped;
    const named = skipped ?? due;
    // It stays in its place, so that a second tap lands on nothing.
    Object.assign(skip, { hidden: !named, disabled: Boolean(skipped) });
    setText(skip, named ? `${skipped ? "Skipped:" : "Skip once:"} the ${noun} for ${moment(named, view.now)}` : "");
    undo.parentNode.hidden = !skipped;
    if (state.power_kw > 0) return isCar ? `Charging at ${amount(state.power_kw, "kW")}` : "Running now";
    if (state.plugged_in === false) return "Not plugged in";
    if (state.departure_guessed && state.energy_kwh) return "Charges until it is full";
    return due ? `Ready by ${moment(due, view.now)}` : "Nothing to do";
  };
}

/** One button that starts a boost, or ends the one that runs. */
function boostButton(card, device, label) {
  let until = null;
  const node = button(label, () => card.wish(until ? { wish: "reset", device, what: "boost" } : { wish: "boost", device }));
  function update(state) {
    until = state.boost_until;
    setText(node, until ? `End boost (on until ${clock(until)})` : label);
  }
  return { node, update };
}

const levelNow = (state, view) => state.level?.[Math.max((view.slot_now ?? 0) - 1, 0)] ?? null;

function batteryControls(card, { name: device }) {
  const reserve = input("percent", "number");
  const boost = boostButton(card, device, "Charge now");
  card.ask("Set", [["Keep in reserve, %", reserve]], () => ({ wish: "reserve", device, percent: numberOf(reserve) }));
  card.offer(boost.node, button("Usual reserve", () => card.wish({ wish: "reset", device, what: "reserve" })));

  return (state, view) => {
    fill(reserve, state.reserve_percent);
    boost.update(state);
    return state.level ? `Holds about ${amount(levelNow(state, view), "kWh")}` : "";
  };
}

function heatingControls(card, { name: device }) {
  const least = input("min_c", "number");
  const most = input("max_c", "number");
  const boost = boostButton(card, device, "Boost for 2 hours");
  card.ask("Set", [["At least, °C", least], ["At most, °C", most]], () => {
    const [min_c, max_c] = [least, most].map(edited);
    return (min_c ?? max_c) === undefined ? null : { wish: "comfort", device, min_c, max_c };
  });
  card.offer(boost.node, button("Usual band", () => card.wish({ wish: "reset", device, what: "comfort" })));

  return (state, view) => {
    fill(least, state.min_c);
    fill(most, state.max_c);
    boost.update(state);
    return state.level ? `About ${amount(levelNow(state, view), "°C")}` : "";
  };
}

function solarCard(page) {
  const card = frame(page, { name: SOLAR.title, picture: SOLAR.icon, tone: "solar" }, () => openForm(page, SOLAR, page.home.own));
  const forecast = button("", () => openForm(page, WEATHER, page.home.own));
  card.offer(forecast);

  function update(view) {
    const output = view.solar_kwh;
    const now = output[view.slot_now];
    const totals = new Map();
    output.forEach((energy, slot) => {
      const date = view.slot_starts[slot].slice(0, 10);
      totals.set(date, (totals.get(date) ?? 0) + energy);
    });
    totals.delete(view.joined_at?.slice(0, 10)); // only a part of that day is known
    const expected = [[0, "today"], [1440, "tomorrow"]]
      .map(([minutes, name]) => [totals.get(later(view.now, minutes).slice(0, 10)), name])
      .filter(([energy]) => energy !== undefined)
      .map(([energy, name]) => `${amount(energy, "kWh")} ${name}`);
    setText(forecast, page.home.own.fields.weather ? "Change the forecast" : "Use a weather forecast");
    setText(card.doing, now > 0 ? `About ${amount((now * 60) / view.slot_minutes, "kW")} now` : "No sun now");
    setText(card.words, expected.length ? `Expected to give ${expected.join(" and ")}.` : "");
  }
  return { node: card.node, update };
}

function homeCard(page) {
  const card = frame(page, { name: HOME.title, picture: HOME.icon, tone: "muted" }, () => openForm(page, HOME, page.home.own));
  card.node.classList.add("wide");
  const back = input("until", "date");
  // The heating is back to usual when the day begins, so that the home is warm whenever they arrive.
  const away = card.ask("Set", [["Away, and back on", back]], () => ({ wish: "away", until: `${back.value}T00:00` }));
  const returned = button("We are back", () => card.wish({ wish: "reset", what: "away" }));
  const opt = button("", () => card.wish({ wish: page.view.opted_out_until ? "opt_in" : "opt_out" }));
  card.offer(returned, opt);

  function update(view) {
    const awayUntil = view.devices.find((device) => device.away_until)?.away_until;
    const optedUntil = view.opted_out_until;
    away.hidden = Boolean(awayUntil) || !view.devices.some(({ kind }) => kind === "thermal");
    returned.hidden = !awayUntil;
    back.min = later(view.now, 1440).slice(0, 10);
    back.max = later(view.now, MOST_AWAY_MINUTES).slice(0, 10);
    card.showOutcome(view);
    fill(back, later(view.now, AWAY_MINUTES).slice(0, 10));
    setText(opt, optedUntil ? "Opt back in" : "Opt out for today");
    setText(card.doing, awayUntil ? `Away until ${moment(awayUntil, view.now)}` : optedUntil ? "Not following a plan" : "Following the plan");
    setText(card.words, optedUntil ? `Opted out until ${moment(optedUntil, view.now)}.` : "Opt out, and devices run as early as they may until midnight.");
  }
  return { node: card.node, update };
}
