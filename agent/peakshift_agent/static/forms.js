// The dialog in which the owner adds, changes and removes a device. The agent checks; this only asks.
import { CHOICES, MEANT, SOLAR, WEATHER, formFor, rangesFor, wiringFields } from "./fields.js";
import { icon } from "./icons.js";
import { makeInput } from "./inputs.js";
import { relabelled } from "./numbers.js";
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
  const overridden = page.view.devices.find(({ name }) => name === part?.device)?.overridden ?? {};
  const stated = isNew ? { ...form.usual(home), name: freeName(form.name, home) } : part.fields;
  const values = form.fromFile?.(stated, home) ?? stated;
  const inputs = [...(isNew ? [NAME] : []), ...form.fields, ...wiringFields(form, home)]
    .filter((field) => home.rolling || !field.onlyRolling)
    .concat(MEANT)
    .map((field) => ({ ...field, plausible: rangesFor(form, home)[field.standsFor ?? field.key], overridden: overridden[field.key] }))
    .map((field) => makeInput(field, values[field.key], home));
  // The home's own fields are spread over several forms, and each goes back only for its own.
  const restorable = (part?.changed ?? []).filter((key) => part.device || key === form.ownKey || inputs.some(({ field }) => field.key === key && key !== "large"));
  const answer = element("p", { class: "answer bad", role: "alert" });
  const save = element("button", { class: "primary" }, isNew ? "Add" : "Save");
  const group = (more) => element("div", { class: "fields" }, ...inputs.filter(({ field }) => Boolean(field.more) === more).map(({ node }) => node));

  async function send(change) {
    save.disabled = true;
    try {
      await page.send("api/home/changes", change);
      dialog.close();
    } catch (error) {
      showRefusal(error.status ? inOwnUnits(error.message, inputs) : "There was no answer, so this may not have been saved. Try again.", answer, inputs);
    }
    save.disabled = false;
  }

  const node = element(
    "form", {},
    element("h2", { id: "dialog-title" }, isNew ? `Add ${form.article} ${form.title.toLowerCase()}` : (part.device ?? form.title)),
    element("p", { class: "muted" }, form.about),
    group(false),
    element("details", {}, element("summary", {}, "More settings"), group(true)),
    ...(restorable.length ? [button(`Go back to what ${home.file} says`, () => send({ change: "restore", device: part.device, ...(!part.device && { only: restorable }) }), { class: "quiet" })] : []),
    element(
      "div", { class: "actions" },
      answer,
      element("div", { class: "row" }, save, button("Cancel", () => dialog.close()), element("span", { class: "grow" }), ...removeButton(form, part, answer, send)),
    ),
  );
  node.addEventListener("invalid", (event) => event.target.closest("details")?.setAttribute("open", ""), true);
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    const touched = inputs.filter((input) => isNew || input.changed());
    const entered = Object.fromEntries(touched.map((input) => [input.field.key, input.read()]));
    try {
      const large = inputs.at(-1).read();
      for (const { field, problem } of touched) {
        if (problem(large)) throw new RangeError(`${field.key}: ${problem(large)}`);
      }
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

export function show(...content) {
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
  const byKey = new Map(fields.flatMap((field) => [[field.key, field], [field.standsFor, field]]));
  const [, key, rest] = message.match(/^(?:change: |fields: |weather: |panels\[0\]: |device (?:'.*?'|".*?"): )*(\w+)(?:\[\d+\])?: (.*)$/s) ?? [];
  const field = byKey.get(key);
  const labels = new Map([...byKey].map(([name, { label }]) => [name, label]));
  return { field, rest, words: field ? `“${field.label}” ${relabelled(rest, labels)}` : relabelled(message.replace(/^change: /, ""), labels) };
}

/** The agent's numbers are in the file's units, which would mislead where the form has its own. */
function inOwnUnits(message, inputs) {
  const { field, rest } = inLabels(message, inputs.map((input) => input.field));
  if (!(field?.scale || field?.standsFor) || !/^is -?\d/.test(rest)) return message;
  const { control, problem } = inputs.find((input) => input.field === field);
  return `${field.key}: ${problem(false) ?? `cannot be ${control.value} ${field.unit}.`}`;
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

/** What the file has and the page has removed, each with the way back. */
export function showRemoved(page) {
  const { own, devices, file } = page.home;
  const isRemoved = ({ ownKey }) => own.changed.includes(ownKey) && !(ownKey in own.fields);
  const removed = [
    ...devices.filter((part) => !part.fields && part.source === "both").map(({ device }) => [device, { device }]),
    ...[SOLAR, WEATHER].filter(isRemoved).map((form) => [form.title, { only: [form.ownKey] }]),
  ];
  whenChanged("removed", removed, () => byId("removed").replaceChildren(...removed.map(([name, what]) => {
    const words = element("span", { class: "grow muted" }, `“${name}” is in ${file}, and was removed here.`);
    const restore = () => page.send("api/home/changes", { change: "restore", ...what }).catch((error) => setText(words, error.message));
    return element("div", { class: "card row" }, words, button("Bring it back", restore, { "aria-label": `Bring back ${name}` }));
  })));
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
