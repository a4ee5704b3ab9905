// What each form asks, in a household's words. Keys are those of the agent's file.
// `usual` fills a new device's form. A field with `more` is folded away, and `scale` turns the file's unit into the form's.
// A form's `subject` and a field's `standsFor` find its plausible range, where its kind and its key do not.
import { LARGE } from "./numbers.js";
import { solarByHours, solarBySlot } from "./solar.js";

const KWH_PER_LITRE_AND_DEGREE = 0.001163;
const WARMEST_ROOM_C = 35;

const perDay = (home) => 1440 / home.slot_minutes;
const tick = (key, label, hint) => ({ key, label, hint, type: "tick", wide: true, more: true });
const days = (hint) => ({ key: "days", label: "On these days", hint, type: "days", wide: true, onlyRolling: true });

/** A device with no times runs only when it is asked to, so it has no days either. */
const withoutIdleDays = (opens, closes) => (fields, values) => {
  const now = { ...values, ...fields };
  return now[opens] || now[closes] ? fields : { ...fields, days: null };
};

const CAR = {
  kind: "ev", title: "Car", article: "a", name: "car", icon: "car",
  about: "It is charged when power is cheap, and is ready when you leave. You can change any single day on its card.",
  usual: () => ({ max_kw: 11, phases: 3, arrive: "18:00", depart: "07:00", energy_kwh: 12 }),
  toFile: withoutIdleDays("arrive", "depart"),
  fields: [
    { key: "max_kw", label: "Charger's power", unit: "kW", required: true, hint: "Often 3.7 or 7.4 on one phase, and 11 on three." },
    { key: "phases", label: "Charging on", type: "choice", options: [[1, "one phase"], [3, "three phases"]], hint: "Choose one if the car or the charger has only one." },
    { key: "arrive", label: "Usually plugged in at", type: "time" },
    { key: "depart", label: "Ready by", type: "time" },
    days("The days on which it must be ready. With both times empty, it charges when you ask or, until full, when it is plugged in."),
    { key: "energy_kwh", label: "Usually needs", unit: "kWh", hint: "A car uses about 18 kWh in 100 km. With an OCPP id, leave it empty to charge until full." },
    { key: "capacity_kwh", label: "Car's battery", unit: "kWh", more: true, hint: "Lets the car report how full it is." },
    { key: "target_percent", label: "Charge it to", unit: "%", more: true, placeholder: "80" },
    { key: "min_percent", label: "Charge at once to", unit: "%", more: true, hint: "On plugging in, whatever the price." },
    { key: "at_once_kwh", label: "Or charge at once", unit: "kWh", more: true, hint: "For a car that does not report how full it is." },
    { key: "min_kw", label: "Least power", unit: "kW", more: true, hint: "By default, 6 A on each phase." },
    { key: "charge_point", label: "Charger's OCPP id", type: "text", more: true, hint: "For a charger that connects to this agent." },
  ],
};

const BATTERY = {
  kind: "battery", title: "Battery", article: "a", name: "battery", icon: "battery",
  about: "It stores cheap or solar power for the dear hours.",
  usual: () => ({ capacity_kwh: 10, max_kw: 5, min_kwh: 1, efficiency: 0.95 }),
  fields: [
    { key: "capacity_kwh", label: "Usable size", unit: "kWh", required: true },
    { key: "max_kw", label: "Power", unit: "kW", required: true, hint: "Charging and giving out." },
    { key: "min_kwh", label: "Usual reserve", unit: "kWh", hint: "The plan never goes below it." },
    { key: "wear_per_kwh", label: "Wear per kWh", hint: "Its price, over all the kWh that it will ever give. It rests when a cycle earns less." },
    { key: "efficiency", label: "Efficiency each way", unit: "%", scale: () => 100, required: true, more: true },
    { key: "initial_kwh", label: "Usual charge", unit: "kWh", more: true, hint: "What it starts with, and each plan ends with." },
    tick("never_from_grid", "Never charge it from the grid"),
    tick("never_export", "Never export from it"),
    tick("never_feed_car", "Never charge a car from it"),
  ],
};

const APPLIANCE = {
  kind: "appliance", title: "Appliance", article: "an", name: "dishwasher", icon: "appliance",
  about: "A dishwasher, a washing machine or anything else that runs once without a break.",
  usual: () => ({ minutes: 120, power_kw: 0.8, earliest: "20:00", latest: "07:00" }),
  toFile: withoutIdleDays("earliest", "latest"),
  fields: [
    { key: "minutes", label: "A run takes", unit: "minutes", required: true },
    { key: "power_kw", label: "Average power", unit: "kW", required: true, hint: "A run's kWh, over its hours." },
    { key: "earliest", label: "May start from", type: "time" },
    { key: "latest", label: "Ready by", type: "time" },
    days("The days on which it must be ready. With both times empty, it runs only when you ask."),
  ],
};

const band = (least, most) => [
  { key: "min_c", label: least, unit: "°C", required: true, signed: true },
  { key: "max_c", label: most, unit: "°C", required: true, signed: true },
];
const ELECTRIC_POWER = { key: "max_kw", label: "Electric power", unit: "kW", required: true, hint: "What it draws, not the heat that it gives." };
const SWITCHING = [
  { key: "min_kw", label: "Least power", unit: "kW", more: true, hint: "Below this it is off." },
  { key: "min_run_minutes", label: "Shortest run", unit: "minutes", more: true },
  tick("on_off", "A relay switches it, so it is only on or off"),
];

const HEATING = {
  kind: "thermal", subject: "room", title: "Heat pump", article: "a", name: "heat pump", icon: "heating",
  about: "The home is warmed a little when power is cheap, and coasts when it is dear. A wider band saves more.",
  usual: () => ({ min_c: 19.5, max_c: 21.5, max_kw: 2.5, cop: 3.2, outdoor_c: 5, loss_kw_per_c: 0.15, capacity_kwh_per_c: 7 }),
  fields: [
    ...band("Rooms at least", "Rooms at most"),
    ELECTRIC_POWER,
    { key: "cop", label: "Heat per kWh", unit: "COP", hint: "About 3 for a heat pump, and 1 for a plain heater." },
    { key: "loss_kw_per_c", label: "Heat loss", unit: "W per °C", scale: () => 1000, required: true, hint: "Roughly 60 for a flat, 150 for a house and 300 for a draughty one." },
    { key: "outdoor_c", label: "Usually outdoors", unit: "°C", required: true, signed: true, hint: "Until a sensor or a forecast says otherwise." },
    { key: "capacity_kwh_per_c", label: "Heat that the building stores", unit: "kWh per °C", required: true, more: true, wide: true },
    ...SWITCHING,
    tick("cooling", "It cools, and does not heat"),
  ],
};

const TANK = {
  kind: "thermal", subject: "tank", title: "Water heater", article: "a", name: "hot water", icon: "tank",
  about: "The tank is heated when power is cheap, and always stays hot enough.",
  usual: (home) => ({ min_c: 50, draw_kwh: 6 / perDay(home), max_c: 70, max_kw: 2, cop: 1, outdoor_c: 18, loss_kw_per_c: 0.0015, capacity_kwh_per_c: 200 * KWH_PER_LITRE_AND_DEGREE }),
  fields: [
    ...band("Water at least", "Water at most"),
    { key: "capacity_kwh_per_c", label: "Tank", unit: "litres", scale: () => 1 / KWH_PER_LITRE_AND_DEGREE, required: true },
    ELECTRIC_POWER,
    { key: "draw_kwh", label: "Hot water used", unit: "kWh a day", scale: perDay, hint: "About 2 for each person." },
    { key: "legionella_c", label: "Once a week reach", unit: "°C", hint: "Against legionella; often 60." },
    { key: "cop", label: "Heat per kWh", unit: "COP", more: true, hint: "1 for an immersion heater." },
    { key: "loss_kw_per_c", label: "Heat loss", unit: "W per °C", scale: () => 1000, required: true, more: true },
    { key: "outdoor_c", label: "The room around it", unit: "°C", required: true, signed: true, more: true },
    ...SWITCHING,
  ],
};

const MONTHS = ["January", "February", "March", "April", "May", "June", "July", "August", "September", "October", "November", "December"];

export const SOLAR = {
  title: "Solar panels", icon: "solar", ownKey: "pv_kwh",
  about: "Devices are moved into the sunny hours. Other months follow from the sun's path. Readings of the panels, or a weather forecast, take over from this.",
  fromFile(values, home) {
    const month = hasSolar(values) || !home.rolling ? values.pv_month : Number(home.now.slice(5, 7));
    return { ...values, ...solarByHours(values.pv_kwh, home), pv_month: month ?? null };
  },
  toFile(fields, values, home) {
    const { day_kwh: energy, from, until, ...rest } = fields;
    const isUntouched = [energy, from, until].every((value) => value === undefined);
    // A list from the file may have a shape of its own, so it stays unless it no longer fits.
    return isUntouched && !home.own.problem ? rest : { pv_month: values.pv_month, ...rest, pv_kwh: solarBySlot({ ...values, ...fields }, home) };
  },
  removal: (values) => hasSolar(values) && { change: "edit", fields: { pv_kwh: null } },
  fields: [
    { key: "day_kwh", standsFor: "pv_kwh", label: "A usual day gives", unit: "kWh", required: true, hint: "Your inverter's app shows it." },
    { key: "pv_month", label: "In the month of", type: "choice", onlyRolling: true, options: [...MONTHS.map((name, index) => [index + 1, name]), [null, "any month"]] },
    { key: "from", label: "Sun on the panels from", type: "time", daily: true },
    { key: "until", label: "Until", type: "time", daily: true },
    { key: "export_limit_kw", label: "Most that you may export", unit: "kW", more: true, wide: true },
    tick("can_curtail", "The inverter can hold its output back", "It then does so when export costs money."),
  ],
};

const COMPASS = ["south", "south-west", "west", "north-west", "north", "north-east", "east", "south-east"];

/** It shows the first plane of panels. Any others in the file stay. */
export const WEATHER = {
  title: "Weather forecast", icon: "weather", ownKey: "weather",
  about: "Solar output and heating then follow the weather. This tells the service where your home is, to about a kilometre. Its free use is meant for private homes.",
  fromFile: (values) => ({ ...values, source: "open-meteo", ...values.weather, ...values.weather?.panels?.[0] }),
  toFile({ large, ...fields }, values) {
    const { source, latitude, longitude, peak_kw: peak, tilt, facing, panels = [] } = { ...values, ...fields };
    const first = peak ? [{ peak_kw: peak, tilt, facing }] : [];
    return { large, weather: { source, latitude, longitude, panels: [...first, ...panels.slice(1)] } };
  },
  removal: (values) => values.weather && { change: "edit", fields: { weather: null } },
  fields: [
    { key: "source", label: "Service", type: "choice", wide: true, options: [["open-meteo", "Open-Meteo: sun and temperature"], ["forecast.solar", "Forecast.Solar: sun only"]] },
    { key: "latitude", label: "Latitude", unit: "° north", required: true, signed: true },
    { key: "longitude", label: "Longitude", unit: "° east", required: true, signed: true, hint: "West is negative." },
    { key: "peak_kw", label: "Solar panels' rating", unit: "kW", wide: true, hint: "Leave it empty if you have none." },
    { key: "facing", label: "They face", type: "choice", options: [[null, "the equator"], ...COMPASS.map((point) => [point, point])] },
    { key: "tilt", label: "Tilt from level", unit: "°", placeholder: "30" },
  ],
};

export const HOME = {
  title: "The whole home", icon: "home",
  about: "What the home uses besides its devices, and what its own connection can carry.",
  fields: [
    { key: "fixed_kwh", label: "Other use", unit: "kWh a day", scale: perDay, wide: true, hint: "Lights, cooking and the like. It is added to a meter file's load, and a day of meter readings replaces it." },
    { key: "import_limit_kw", label: "Most that you may draw", unit: "kW", hint: "25 A is 5.75 kW on each phase." },
    { key: "export_limit_kw", label: "Most that you may export", unit: "kW" },
  ],
};

/** Where a device or the home hangs. A street asks only what its wiring leaves open. */
export function wiringFields(form, home) {
  if (!form.kind && form !== HOME) return [];
  const choice = (key, label, values, hint) => ({
    key, label, hint, type: "choice", more: form !== CAR && form !== HOME,
    options: [[null, "not set here"], ...values.map((value) => [value, [value].flat().join(", ")])],
  });
  return [
    ...(home.circuits.length > 1 ? [choice("circuit", "Circuit", home.circuits, "The board that feeds it.")] : []),
    ...(home.line_choices.length ? [choice("lines", "Lines", home.line_choices, "The street's lines on its terminals, in order. Ask the electrician.")] : []),
  ];
}

export const CHOICES = [CAR, SOLAR, BATTERY, HEATING, TANK, APPLIANCE, WEATHER];

export const MEANT = tick("large", LARGE, "For an installation that is far larger than a household's.");

export const rangesFor = (form, home) => home.ranges[form.subject ?? form.kind ?? "home"];

export const hasSolar = (values) => [values?.pv_kwh ?? 0].flat().some((energy) => energy > 0);

/** The form for a device's table, or for the home's own. */
export function formFor(values) {
  if (values.kind === "thermal") return Math.max(...[values.max_c].flat()) > WARMEST_ROOM_C ? TANK : HEATING;
  return [CAR, BATTERY, APPLIANCE].find((form) => form.kind === values.kind) ?? HOME;
}
