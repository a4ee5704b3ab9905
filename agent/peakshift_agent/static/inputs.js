// One field of a form: its control, and the way between that and a value as the agent's file would hold it.
import { numberControl, numberOf, numberProblem, rounded } from "./numbers.js";

const { element } = Peakshift;

const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const DAY_SETS = { daily: DAYS, weekdays: DAYS.slice(0, 5), weekends: DAYS.slice(5) };

let hints = 0;

/**
 * Gives `{node, control, read, changed, problem}` for a field of fields.js. `read` gives null for an empty control.
 * A field that is left alone is never sent, so a value that no control can show survives an edit.
 */
export function makeInput(field, value, home) {
  const made = (BUILDERS[field.type] ?? numberInput)(field, value ?? null, home);
  const first = JSON.stringify(made.read());
  const node = element("div", field.wide ? { class: "wide" } : {}, made.node);
  if (field.hint) {
    const id = `hint-${(hints += 1)}`;
    node.append(element("small", { id }, field.hint));
    made.control.setAttribute("aria-describedby", id);
  }
  if (field.overridden) node.append(element("small", { class: "overridden" }, field.overridden));
  return { problem: () => null, changed: () => JSON.stringify(made.read()) !== first, ...made, node, field };
}

export function labelled(label, control) {
  return element("label", { class: "field" }, label, control);
}

const titled = (field, control) => labelled(field.unit ? `${field.label}, ${field.unit}` : field.label, control);

/** The owner's number is the file's times `field.scale(home)`. */
function numberInput(field, value, home) {
  const scale = field.scale?.(home) ?? 1;
  const control = numberControl(field);
  const varies = value !== null && typeof value !== "number";
  control.required = Boolean(field.required) && !varies;
  control.placeholder = varies ? "varies by the hour" : (field.placeholder ?? "");
  if (value !== null && !varies) control.defaultValue = rounded(value * scale);
  const { plausible, unit } = field;
  const inUnit = (end) => rounded(plausible.unit === unit ? end : end * scale);
  const range = plausible && { least: inUnit(plausible.least), most: inUnit(plausible.most) };
  return {
    node: titled(field, control),
    control,
    read: () => numberOf(control) && rounded(numberOf(control) / scale),
    changed: () => control.value !== control.defaultValue,
    problem: (large) => numberProblem(control, { unit, range, large }),
  };
}

function textInput(field, value) {
  const control = element("input", { type: "text", maxlength: 64, autocomplete: "off", autocapitalize: "off" });
  control.required = Boolean(field.required);
  control.value = value ?? "";
  return { node: titled(field, control), control, read: () => control.value.trim() || null };
}

/** A local time of day. On one fixed horizon it has a date too, and the horizon's offset. */
function timeInput(field, value, home) {
  const dated = !home.rolling && !field.daily;
  const control = element("input", { type: dated ? "datetime-local" : "time" });
  const offsetOf = (time) => time?.match(/(Z|[+-]\d\d:\d\d)$/)?.[0];
  const offset = dated ? (offsetOf(value) ?? offsetOf(home.slot_starts[0] ?? home.now)) : "";
  control.required = dated || Boolean(field.daily);
  if (value && !dated) control.value = value.replace(/^(\d):/, "0$1:").replace(/^24/, "00").slice(0, 5);
  else if (value?.length > 5) control.value = value.slice(0, 16);
  return { node: titled(field, control), control, read: () => (control.value ? control.value + offset : null) };
}

function daysInput(field, value) {
  const words = [value ?? "daily"].flat().flatMap((text) => String(text).toLowerCase().split(",")).map((word) => word.trim());
  const chosen = words.flatMap((word) => DAY_SETS[word] ?? [word.slice(0, 3)]);
  const boxes = DAYS.map((name) => Object.assign(element("input", { type: "checkbox" }), { checked: chosen.includes(name) }));
  const labels = DAYS.map((name, index) => element("label", {}, boxes[index], name[0].toUpperCase() + name.slice(1)));
  const node = element("fieldset", {}, element("legend", {}, field.label), element("div", { class: "days" }, ...labels));
  return { node, control: boxes[0], read: () => (boxes.every((box) => box.checked) ? null : DAYS.filter((_, index) => boxes[index].checked)) };
}

/** `field.options` are pairs of a value and its words. A value from the file that is not among them joins them. */
function choiceInput(field, value) {
  const isChosen = ([option]) => JSON.stringify(option) === JSON.stringify(value);
  const known = field.options.some(isChosen);
  const options = known ? field.options : [...field.options, [value, value === null ? "Not set" : String(value)]];
  const control = element("select", {}, ...options.map(([, words]) => element("option", {}, words)));
  control.selectedIndex = options.findIndex(isChosen);
  return { node: titled(field, control), control, read: () => options[control.selectedIndex][0] };
}

function tickInput(field, value) {
  const control = Object.assign(element("input", { type: "checkbox" }), { checked: value === true });
  return { node: element("label", { class: "tick" }, control, field.label), control, read: () => control.checked || null };
}

const BUILDERS = { text: textInput, time: timeInput, days: daysInput, choice: choiceInput, tick: tickInput };
