// Numbers as people type them. A browser's own number input drops a comma that its language lacks, so 13,5 becomes 135.
const { element } = Peakshift;

const DECIMAL = /^[+-]?(\d+[.,]?\d*|[.,]\d+)$/;
const MAY_BE_THOUSANDS = /^[1-9]\d{0,2}[.,]\d{3}$/;

export const LARGE = "Its unusual values are meant";
export const rounded = (value) => Number(value.toPrecision(6));

const typed = (control) => control.value.normalize("NFKC").replace("−", "-").trim();

/** A phone's decimal keypad has no minus. */
export const numberControl = ({ signed }, attributes = {}) => element("input", { type: "text", autocomplete: "off", ...(!signed && { inputmode: "decimal" }), ...attributes });

/** Null if it is empty. Ask `numberProblem` first. */
export const numberOf = (control) => (typed(control) ? Number(typed(control).replace(",", ".")) : null);

/**
 * What is wrong with a control's number, to follow its label, or else null.
 * `range` is the agent's plausible one, in the control's unit. It does not bind what is `large`.
 */
export function numberProblem(control, { unit = "", range, large }) {
  const text = typed(control);
  if (!text) return null;
  if (!DECIMAL.test(text)) return "is not a number. Write digits and at most one decimal mark, such as 13.5 or 13,5.";
  if (!range) return null;
  const value = numberOf(control);
  const fits = (each) => large || (each >= range.least && each <= range.most);
  const thousands = rounded(value * 1000);
  if (MAY_BE_THOUSANDS.test(text) && fits(value) && fits(thousands) && text !== control.defaultValue) {
    return `could mean two things. Write ${thousands}, or ${value}${MAY_BE_THOUSANDS.test(value) ? "0" : ""}.`;
  }
  if (fits(value)) return null;
  const inUnit = (each) => `${each} ${unit}`.trim();
  const small = { kW: "watts", kWh: "Wh", "kWh a day": "Wh" }[unit];
  const fix = small && value >= 100 && fits(value / 1000) ? `Write ${rounded(value / 1000)} if that was in ${small}` : `Give ${range.least} to ${inUnit(range.most)}`;
  return `is ${inUnit(value)}, which is unlikely. ${fix}${unit === "%" || (value < 0 && range.least >= 0) ? "" : `, or tick “${LARGE}” under More settings`}.`;
}

/** The agent's refusal, with labels in place of the file's keys. */
export function relabelled(text, labels) {
  return text
    .replace(/add large = true if it is meant/, `tick “${LARGE}” under More settings`)
    .replace(/\b[a-z]+(?:_[a-z]+)+\b/g, (key) => (labels.has(key) ? `“${labels.get(key)}”` : key))
    .replace(/(“[^”]+”) = true/, "tick $1")
    .replace(/ Fix: (.)/, (_, first) => ` ${first.toUpperCase()}`);
}
