// The dialog in which the owner adds, changes and removes a device. The agent checks; this only asks.
import { CHOICES, SOLAR, WEATHER, formFor, wiringFields } from "./fields.js";
import { icon } from "./icons.js";
import { makeInput } from "./inputs.js";
import { byId, whenChanged } from "./session.js";

const { element, setText } = Peakshift;

const NAME = { key: "name", label: "Name", type: "text", required: true, wide: true };
const dialog = byId("dialog");

export function button(label, action, attributes = {}) {
  const made = element("button", { type: "button", ...attributes }, label);
  made.addEventListener("click", action);
  return made;
}

/** Everything here takes `page`: its latest `view` and `home`, and `send(path, body)`. */
export function choiceButtons(page) {
  return CHOICES.map((form) => {
    const made = button(form.title, () => openForm(page, form, form.kind ? null : page.home.own));
    made.prepend(icon(form.icon));
    return made;
  });
}

export function openChoices(page) {
  const cancel = element("div", { class: "actions" }, button("Cancel", () => dialog.close()));
  show(element("h2", { id: "dialog-title" }, "What would you like to add?"), element("div", { class: "choices" }, ...choiceButtons(page)), cancel);
}

export function openDevice(page, name) {
  const part = page.home.devices.find((each) => each.device === name);
  if (part?.fields) openForm(page, formFor(part.fields), part);
}

/** `part` is what is being changed, or null for a new device. A form with no `kind` is of the home itself. */
export function openForm(page, form, part) {
  const home = { ...page.home, now: page.view.now, slot_starts: page.view.slot_starts };
  const isNew = part === null;
  const stated = isNew ? { ...form.usual(home), name: freeName(form.name, home) } : part.fields;
  const values = form.fromFile?.(stated, home) ?? stated;
  const inputs = [...(isNew ? [NAME] : []), ...form.fields, ...wiringFields(form, home)]
    .filter((field) => home.rolling || !field.onlyRolling)
    .map((field) => makeInput(field, values[field.key], home));
  const answer = element("p", { class: "answer bad", role: "alert" });
  const save = element("button", { class: "primary" }, isNew ? "Add" : "Save");
  const group = (more) => element("div", { class: "fields" }, ...inputs.filter(({ field }) => Boolean(field.more) === more).map(({ node }) => node));

  async function send(change) {
    save.disabled = true;
    try {
      await page.send("api/home/changes", change);
      dialog.close();
    } catch (error) {
      showRefusal(error.status ? error.message : "There was no answer, so this may not have been saved. Try again.", answer, inputs);
    }
    save.disabled = false;
  }

  const node = element(
    "form", {},
    element("h2", { id: "dialog-title" }, isNew ? `Add ${form.article} ${form.title.toLowerCase()}` : (part.device ?? form.title)),
    element("p", { class: "muted" }, form.about),
    group(false),
    ...(inputs.some(({ field }) => field.more) ? [element("details", {}, element("summary", {}, "More settings"), group(true))] : []),
    ...(part?.source === "both" && part.device ? [button(`Go back to what ${home.file} says`, () => send({ change: "restore", device: part.device }), { class: "quiet" })] : []),
    element(
      "div", { class: "actions" },
      answer,
      element("div", { class: "row" }, save, button("Cancel", () => dialog.close()), element("span", { class: "grow" }), ...removeButton(form, part, answer, send)),
    ),
  );
  node.addEventListener("invalid", (event) => event.target.closest("details")?.setAttribute("open", ""), true);
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    const entered = Object.fromEntries(inputs.filter((input) => isNew || input.changed()).map((input) => [input.field.key, input.read()]));
    try {
      const fields = form.toFile?.(entered, values, home) ?? entered;
      send(isNew ? { change: "add", device: fields.name, fields: { kind: form.kind, ...fields } } : { change: "edit", device: part.device, fields });
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      showRefusal(error.message, answer, inputs);
    }
  });
  show(node);
}

/** It asks once more, since whatever the device still had to do goes with it. */
function removeButton(form, part, answer, send) {
  const change = part?.device ? { change: "remove", device: part.device } : part && form.removal?.(part.fields);
  if (!change) return [];
  const made = button("Remove", () => {
    if (made.textContent !== "Remove") return send(change);
    setText(made, "Yes, remove");
    setText(answer, `Peakshift will no longer plan with it${part.device ? ", and anything that it still had to do is dropped" : ""}.`);
  }, { class: "danger" });
  return [made];
}

function show(...content) {
  dialog.replaceChildren(...content);
  if (!dialog.open) dialog.showModal();
  dialog.querySelector("input, button").focus();
}

function freeName(name, home) {
  const taken = new Set(home.devices.filter((part) => part.fields).map((part) => part.device));
  let free = name;
  for (let count = 2; taken.has(free); count += 1) free = `${name} ${count}`;
  return free;
}

/** The agent's words with the form's labels in place of the file's keys, and the field that they are about. */
function inLabels(message, fields) {
  const byKey = new Map(fields.map((field) => [field.key, field]));
  const [, key, rest] = message.match(/^(?:change: |fields: |weather: |panels\[0\]: |device (?:'.*?'|".*?"): )*(\w+)(?:\[\d+\])?: (.*)$/s) ?? [];
  const field = byKey.get(key);
  const relabel = (text) => text.replace(/\b[a-z]+(?:_[a-z]+)+\b/g, (word) => (byKey.has(word) ? `“${byKey.get(word).label}”` : word));
  const words = field ? `“${field.label}” ${relabel(rest)}` : relabel(message.replace(/^change: /, ""));
  return { field, words: words.replace(/ Fix: (.)/, (_, first) => ` ${first.toUpperCase()}`) };
}

function showRefusal(message, answer, inputs) {
  const { field, words } = inLabels(message, inputs.map((input) => input.field));
  setText(answer, words);
  for (const { control, field: own } of inputs) {
    control.setAttribute("aria-invalid", own === field);
    if (own !== field) continue;
    control.closest("details")?.setAttribute("open", "");
    control.focus();
  }
}

/** A notice for each change made here that is no longer wholly in force, with the ways to settle it. */
export function showUnsettled(page) {
  const { own, devices, file } = page.home;
  const parts = [own, ...devices].filter((part) => part.problem || part.overruled);
  const settle = (change, { device }) => (event) => {
    page.send("api/home/changes", { change, device }).catch((error) => setText(event.target.closest(".notice").firstChild, error.message));
  };
  whenChanged("unsettled", parts, () => byId("unsettled").replaceChildren(...parts.map((part) => {
    const name = part.device === null ? "your home" : `“${part.device}”`;
    if (!part.problem) {
      const words = `${file} was edited after you changed ${name} here. Where the two differ, the file's later change is used.`;
      return element("div", { class: "notice row" }, element("span", { class: "grow" }, words), button("Understood", settle("accept", part)));
    }
    const form = { pv_kwh: SOLAR, weather: WEATHER }[part.problem.split(/[:[]/)[0]] ?? formFor(part.fields);
    const words = `What you set for ${name} no longer fits, so it is not used. ${inLabels(part.problem, form.fields).words}`;
    return element(
      "div", { class: "notice bad" },
      element("p", {}, words),
      element("div", { class: "row" }, button("Correct it", () => openForm(page, form, part)), button("Discard it", settle("restore", part))),
    );
  })));
}
