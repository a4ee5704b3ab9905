// Talking to the service that served the page, with the token that this browser remembers for it.
const { setText } = Peakshift;

// Services behind one proxy share an origin, and differ only in their folder. A home's two pages share one.
const TOKEN_KEY = `peakshift-token ${new URL(".", location).pathname}`;
const drawn = new Map();
let unstored = null; // storage can be switched off, and the page must then work until it is closed

export const byId = (id) => document.getElementById(id);
export const hasToken = () => Boolean(remembered());

/** Read for each request, since another tab may have signed out. */
function remembered() {
  try {
    return unstored ?? localStorage.getItem(TOKEN_KEY);
  } catch {
    return null;
  }
}

function remember(token) {
  unstored = null;
  try {
    if (token) localStorage.setItem(TOKEN_KEY, token);
    else localStorage.removeItem(TOKEN_KEY);
  } catch {
    unstored = token;
  }
}

/** A GET, or a POST of `body`. A refusal is thrown with its `status`; silence is thrown without one. */
export async function request(path, body) {
  const token = remembered();
  const response = await fetch(path, {
    headers: { ...(token && { Authorization: `Bearer ${token}` }), ...(body && { "Content-Type": "application/json" }) },
    ...(body && { method: "POST", body: JSON.stringify(body) }),
    signal: AbortSignal.timeout(30000),
  });
  if (response.ok) return response;
  const isJson = response.headers.get("Content-Type")?.includes("json");
  const said = isJson ? (await response.json()).error : await response.text();
  throw Object.assign(new Error(said || `status ${response.status}`), { status: response.status });
}

export const ask = async (path, body) => (await request(path, body)).json();

/** Forgets the token, and shows the form for one in place of the content. */
export function signOut(problem = "") {
  remember(null);
  setText("problem", problem);
  byId("state").hidden = true;
  byId("content").hidden = true;
  byId("sign-in").hidden = false;
}

/** Signing in or out in another tab counts here too, also for a page that comes back from the browser's history. */
export function followSession(signedIn, signedOut) {
  const enter = () => {
    byId("sign-in").hidden = true;
    signedIn();
  };
  const follow = () => (hasToken() ? enter() : signedOut());
  addEventListener("storage", (event) => [TOKEN_KEY, null].includes(event.key) && follow());
  addEventListener("pageshow", (event) => event.persisted && follow());
  byId("sign-in").addEventListener("submit", (event) => {
    event.preventDefault();
    remember(byId("token").value.replace(/[^ -~]/g, "").trim() || "none"); // a header holds only ASCII
    byId("token").value = "";
    enter();
  });
}

/** Redraws only what changed, so that focus, scrolling and a screen reader's place survive each poll. */
export function whenChanged(name, content, draw) {
  const key = JSON.stringify(content);
  if (drawn.get(name) !== key) draw(content);
  drawn.set(name, key);
}
