// What a bay is doing, in the same words for its driver and for the owner.
import { amount } from "./words.js";

const STATES = {
  unplugged: ["Not plugged in", ""],
  offline: ["Charger offline", "warn"],
  taken: ["In use", ""],
  needs_card: ["Waiting for a card", "warn"],
  refused: ["Card refused", "warn"],
  starting: ["About to charge", "good"],
  waiting: ["Waiting to charge", "good"],
  held: ["Waiting for its turn", "good"],
  full: ["Charged", "good"],
  stopped: ["Not charging", ""],
};

/** With its tone. */
export const bayState = (bay) => STATES[bay.state] ?? [`Charging at ${amount(bay.power_kw, "kW")}`, "good"];
