// The street's page. Any agent serves it, and so does the coordinator. A launcher shows only the negotiation.
import { showNegotiation, tone } from "./negotiation.js";
import { ask, byId, followSession, hasToken, signOut, whenChanged } from "./session.js";
import { showStreet } from "./street.js";
import { notice } from "./words.js";

const { setText, poll } = Peakshift;

const POLL_S = 1;
const STANDINGS = {
  starting: "The homes are starting",
  waiting: "Waiting for homes",
  negotiating: "The homes are negotiating",
  converged: "The homes agree",
  "not converged": "The homes did not reach agreement",
  kept: "This home cannot reach the others",
  alone: "This home cannot reach the others",
};

async function refresh() {
  if (!byId("sign-in").hidden) return;
  const view = await ask("community");
  if (!byId("sign-in").hidden) return;
  const standing = STANDINGS[view.state] ?? STANDINGS.waiting;
  const source = view.served_by === null ? "the coordinator" : view.served_by;
  if (view.launcher && byId("content").hidden) byId("negotiation").open = true;
  byId("content").hidden = false;
  byId("pages").hidden = view.served_by === null;
  byId("sign-out").hidden = !hasToken();
  setText("problem", "");
  setText("headline", view.street ? "The street" : standing);
  setText("standing", view.street ? `${standing}. As seen by ${source}.` : "");
  const badge = (view.street && { converged: "Agreed", "not converged": "Not agreed" }[view.state]) || view.state;
  Object.assign(setText("state", badge), { className: `badge ${tone(view.state)}`, hidden: false });
  whenChanged("notices", view.notices, (notices) => byId("notices").replaceChildren(...notices.map((text) => notice(text))));
  if (view.street) showStreet(view);
  await showNegotiation(view, refreshNow);
}

function askForToken(problem) {
  signOut(problem);
  setText("headline", "This page needs a token");
  setText("standing", "");
}

function failed(error) {
  if (error.status === 401) return askForToken(hasToken() ? "That is not the right token." : "");
  if (error.status === 503) return setText("headline", "Waiting for the first negotiation");
  byId("limit").hidden = true; // nothing says that it is still guarded
  setText("problem", "There is no answer, so what you see may be out of date. Trying again…");
  Object.assign(setText("state", "offline"), { className: "badge bad", hidden: false });
}

followSession(() => refreshNow(), () => askForToken());
byId("sign-out").addEventListener("click", () => askForToken());
const refreshNow = poll(refresh, POLL_S, failed);
