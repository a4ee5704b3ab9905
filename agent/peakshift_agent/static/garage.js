// The owner's view of a garage: its bays as a table, its drivers with their links, and the unknown cards.
import { bayState } from "./bays.js";
import { button, show } from "./forms.js";
import { labelled } from "./inputs.js";
import { ask, byId, whenChanged } from "./session.js";
import { amount, moment, sentence } from "./words.js";

const { element, setText } = Peakshift;

const MOST_CARDS = 3; // more cars than these are a table, even with no drivers
const ADDRESS_KEY = `peakshift-drivers-address ${location.pathname}`;
const QR_BORDER = 4;
const opened = new Set();

const baysOf = ({ garage }) => (garage && (garage.drivers.length || garage.bays.length > MOST_CARDS) ? garage.bays : []);
/** A bay in the table has a card only while the owner has opened it. */
export const isFolded = (page, name) => !opened.has(name) && baysOf(page).some(({ device }) => device === name);

export function showGarage(page, redraw) {
  const { garage } = page;
  byId("sessions").hidden = !garage;
  byId("bays-part").hidden = !baysOf(page).length;
  byId("drivers-part").hidden = !garage?.drivers.length;
  const place = baysOf(page).length && baysOf(page).length === page.view.devices.length ? "Your garage" : "Your home";
  setText("place", place);
  setText("place-power", `${place}, kW`);
  if (!garage) return;
  showBays(page, redraw);
  showDrivers(page);
  showUnknownCards(page);
}

function showBays(page, redraw) {
  const bays = baysOf(page);
  const { now } = page.view;
  whenChanged("bays", bays.map(({ device }) => device), (names) => byId("bays").replaceChildren(...names.map((name) => {
    const toggle = button(name, () => {
      if (!opened.delete(name)) opened.add(name);
      redraw();
      document.querySelector(`#wishes > [aria-label="${CSS.escape(name)}"]`)?.scrollIntoView({ block: "nearest" });
    }, { class: "quiet" });
    const cells = ["words", "words", "", ""].map((kind) => element("td", { class: kind }));
    return element("tr", {}, element("th", { scope: "row" }, toggle), ...cells);
  })));
  bays.forEach((bay, row) => {
    const [name, state, driver, energy, ready] = byId("bays").rows[row].cells;
    const [words, tone] = bayState(bay);
    name.firstChild.setAttribute("aria-expanded", opened.has(bay.device));
    setText(state, words).className = `words ${tone}`;
    setText(driver, bay.driver ?? page.garage.drivers.find(({ devices }) => devices.includes(bay.device))?.name ?? "");
    setText(energy, bay.session_kwh === null ? "" : amount(bay.session_kwh, "kWh"));
    setText(ready, bay.may_be_short ? "May be short" : bay.ready_at ? `${bay.need_guessed ? "about " : ""}${moment(bay.ready_at, now)}` : "");
    ready.className = bay.may_be_short ? "bad" : "";
  });
}

async function giveCard(page, card, driver) {
  try {
    await page.send("api/drivers/cards", { card, driver });
    setText("drivers-answer", "");
  } catch (error) {
    setText("drivers-answer", error.status ? sentence(error.message) : "There was no answer. Try again.");
  }
}

function showDrivers(page) {
  const { drivers } = page.garage;
  const lacking = drivers.filter((driver) => !driver.has_link);
  Object.assign(byId("all-links"), { hidden: lacking.length < 2, onclick: () => openLinks(page, lacking) });
  whenChanged("drivers", drivers.map(({ month_kwh: _kwh, month_cost: _cost, ...rest }) => rest), (listed) => byId("drivers").replaceChildren(...listed.map((driver) => {
    const given = driver.given_cards.map((card) => button(`${card} ✕`, () => giveCard(page, card), { class: "quiet", "aria-label": `Take back ${card}` }));
    const label = driver.has_link ? "New link" : "Make a link";
    return element(
      "tr", {},
      element("th", { scope: "row" }, driver.name),
      element("td", {}, button(label, () => openLinks(page, [driver]), { "aria-label": `${label} for ${driver.name}` })),
      element("td"), element("td"),
      element("td", { class: "words" }, driver.devices.join(", ")),
      element("td", { class: "words" }, driver.cards.join(", "), ...given),
    );
  })));
  drivers.forEach((driver, row) => {
    const { cells } = byId("drivers").rows[row];
    setText(cells[2], amount(driver.month_kwh, "kWh"));
    setText(cells[3], amount(driver.month_cost, page.view.currency, 2));
  });
}

function showUnknownCards(page) {
  const names = page.garage.drivers.map(({ name }) => name);
  const cards = page.garage.unknown_cards.map(({ card, device, at }) => [card, `was refused at ${device}, at ${moment(at, page.view.now)}.`]);
  whenChanged("unknown cards", [cards, names], () => byId("unknown-cards").replaceChildren(...cards.map(([card, words]) => {
    const driver = element("select", { required: "", "aria-label": `Driver of ${card}` }, new Option("Whose is it?", ""), ...names.map((name) => new Option(name, name)));
    const form = element(
      "form", { class: "notice row" },
      element("span", { class: "sentence" }, "The card ", element("code", {}, card), ` ${words}`),
      driver, element("button", { class: "primary" }, "Give"), button("Dismiss", () => giveCard(page, card)),
    );
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      giveCard(page, card, driver.value);
    });
    return form;
  })));
}

function rememberedAddress(address) {
  try {
    if (address) localStorage.setItem(ADDRESS_KEY, address);
    return localStorage.getItem(ADDRESS_KEY);
  } catch {
    return null;
  }
}

const closer = (label) => button(label, () => byId("dialog").close());

/** A link is shown once, since the agent keeps only its hash. */
function openLinks(page, drivers) {
  const title = element("h2", { id: "dialog-title" }, drivers.length > 1 ? `Links for ${drivers.length} drivers` : `A link for ${drivers[0].name}`);
  const address = element("input", { type: "url", required: "", value: rememberedAddress() ?? new URL(".", location).href });
  const hint = element("p", { class: "warn" });
  const check = () => setText(hint, /\/\/(localhost|127\.|\[::1\])/.test(address.value) ? "No phone can reach this address. Give the one of your proxy." : "");
  const answer = element("p", { class: "answer bad", role: "alert" });
  const make = element("button", { class: "primary" }, "Make");
  const form = element(
    "form", {}, title,
    element("p", { class: "muted" }, "Whoever has a link sees and steers that driver's charging, and nothing else.", drivers[0].has_link ? " The earlier link then stops working." : ""),
    labelled("Address at which phones reach this agent", address), hint,
    element("div", { class: "actions" }, answer, element("div", { class: "row" }, make, closer("Cancel"))),
  );
  address.addEventListener("input", check);
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    make.disabled = true;
    const slips = [];
    try {
      for (const { name } of drivers) slips.push(slip(name, await ask("api/drivers/links", { driver: name, address: address.value })));
      rememberedAddress(address.value);
    } catch (error) {
      setText(answer, error.status ? sentence(error.message.replace(/^request: address:/, "The address")) : "There was no answer. Try again.");
    }
    make.disabled = false;
    const actions = element("div", { class: "row" }, button("Print", () => print(), { class: "primary" }), closer("Close"), element("span", { class: "muted" }, "It is not shown again."));
    if (slips.length) show(title, element("div", { class: "slips" }, ...slips), element("div", { class: "actions" }, answer, actions));
  });
  check();
  show(form);
}

function slip(name, { link, qr }) {
  const [picture, squares] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  const side = qr.length + 2 * QR_BORDER;
  squares.setAttribute("d", qr.flatMap((row, y) => [...row].map((dark, x) => (dark === "1" ? `M${x} ${y}h1v1h-1z` : ""))).join(""));
  for (const [key, value] of Object.entries({ viewBox: `${-QR_BORDER} ${-QR_BORDER} ${side} ${side}`, role: "img", "aria-label": `QR code for ${name}` })) picture.setAttribute(key, value);
  picture.append(squares);
  return element(
    "figure", { class: "slip" }, element("h3", {}, name), picture,
    element("figcaption", {}, element("p", {}, "Scan this to see your charging, and to say when you leave. Keep it to yourself."), element("code", {}, link)),
  );
}
