// Lays the page out, asks for the token where one is needed, and keeps the figures fresh.

const REFRESH_MS = 2e3;

const tokenField = set(el("input"), {
  id: "token",
  type: "password",
  ariaLabel: "Token",
  autocomplete: "off",
  required: true,
  pattern: "\\s*[!-~]+\\s*",
  title: "A token has only ASCII letters, digits and signs.",
});
const tokenError = el("div.rows");
const tokenForm = el("form", tokenField, el("button.primary", "Open"));
const tokenHelp = el("p", "Paste the content of the file that ", code("api.token_file"), " names. This tab keeps it until it is closed.");
const signIn = set(card("This appliance needs its token", tokenHelp, tokenForm, tokenError), { hidden: true });
const signOut = set(button(".link", "Forget the token", forgetToken), { id: "forget", hidden: true });

const toolbar = (title, ...tools) => el("div.toolbar", heading(title), tools);
const live = el(
  "div.rows",
  overview.figures,
  toolbar("Rates", overview.spans),
  overview.charts,
  card("Backed-off radio nodes", overview.radioNodes),
  heading("Since the start"),
  columns(card("Misses by reason", overview.misses), el("div.rows", card("Links", overview.links), card("Frames", overview.ports))),
);
const sections = el(
  "div.rows",
  live,
  heading("Subscriber"),
  subscriberCard(),
  toolbar("Inventory", inventory.button),
  inventory.result,
  heading("Memory, state and group"),
  overview.storage,
);
sections.hidden = true;
page("status", [overview.about, signOut], signIn, overview.health, sections);

tokenForm.onsubmit = (event) => {
  event.preventDefault();
  session.token = tokenField.value.trim();
  tokenField.value = "";
  refresh();
};

function forgetToken() {
  session.token = null;
  location.reload();
}

function askForToken(status) {
  const cause = status === 403 ? "That token opens only /metrics." : "That is not the token.";
  fill(tokenError, session.token && banner("bad", cause));
  session.token = null;
  trace.running?.abort();
  update(overview.health);
  [signIn.hidden, sections.hidden, signOut.hidden] = [false, true, true];
  tokenField.focus();
}

let [timer, round, lastRead] = [0, 0, null];

async function refresh() {
  clearTimeout(timer);
  const own = ++round;
  const { reading, error } = await readOverview().then((reading) => ({ reading }), (error) => ({ error }));
  if (own !== round) return;
  if ([401, 403].includes(error?.status)) return askForToken(error.status);

  // A tab that nobody sees asks nothing.
  timer = setTimeout(() => document.hidden || refresh(), REFRESH_MS);
  for (const part of [live, overview.storage]) part.classList.toggle("stale", Boolean(error));
  if (error) {
    const age = lastRead && `The figures are those of ${clock(lastRead)}. `;
    return update(overview.health, banner("bad", explain(error), age, "Trying again."));
  }

  if (!lastRead && reading.metrics.sum("subscribers") <= COUNTED_UNASKED) takeInventory();
  lastRead = Date.now();
  [signIn.hidden, sections.hidden, signOut.hidden] = [true, false, !session.token];
  drawOverview(reading, refresh);
}

document.onvisibilitychange = () => document.hidden || !signIn.hidden || refresh();
refresh();
