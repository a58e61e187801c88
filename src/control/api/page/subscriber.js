// The search for one subscriber, and the live trace.

const TRACE_ROWS = 100;
const TRACE_FRAMES = 20;
/** The workers are slower while anybody traces, so a forgotten trace ends by itself. */
const TRACE_MS = 10 * 60e3;
const TONES = { answered: "good", enriched: "good", learned: "series0", deleted: "series3", skipped: "warn" };

const search = {
  field: set(el("input"), {
    id: "identity",
    type: "search",
    placeholder: "IMSI, tlli-…, s-tmsi-… or 5g-s-tmsi-…",
    ariaLabel: "Subscriber",
    autocomplete: "off",
    spellcheck: false,
  }),
  result: set(el("div.rows"), { id: "subscriber" }),
  /** Numbers the searches, so that a late answer cannot replace a newer one. */
  latest: 0,
};

const trace = {
  button: set(button("", "Trace", () => (trace.running ? trace.running.abort() : runTrace())), { id: "start-trace" }),
  result: set(el("div.rows"), { id: "trace" }),
  running: null,
};

function subscriberCard() {
  const form = el("form", search.field, el("button.primary", "Look up"), trace.button);
  form.onsubmit = (event) => {
    event.preventDefault();
    lookUp(search.field.value.trim());
  };
  const help = note(`A trace follows this subscriber, or with an empty field the next ${TRACE_FRAMES} frames. The workers are slower while it runs.`);
  return card(null, form, help, search.result, trace.result);
}

async function lookUp(identity, node) {
  const own = ++search.latest;
  let content;
  try {
    // A browser would take dots alone for a step up the path.
    if (/^\.*$/.test(identity)) throw new Refusal(400, { detail: "type an IMSI or a temporary identity" });
    const query = node ? `?node=${encodeURIComponent(node)}` : "";
    content = subscriberView(await getJson(`v1/subscribers/${encodeURIComponent(identity)}${query}`));
  } catch (error) {
    content = error.candidates
      ? candidates(identity, error.candidates)
      : banner(error.status === 404 ? "idle" : "warn", identity && code(identity), explain(error));
  }
  if (own === search.latest) fill(search.result, content);
}

function candidates(identity, found) {
  const row = ({ node, imsi }) => [button(".link", node, () => lookUp(identity, node)), imsi ?? "not known"];
  return [banner("warn", code(identity), "Several core nodes have handed out this identity. Choose one."), table(["Core node", "IMSI"], found.map(row))];
}

function subscriberView({ imsi, systems, capabilities }) {
  const system = ([name, title]) => {
    const own = Object.entries(capabilities).filter(([kind]) => DATA.systemOfKind[kind] === name);
    return systems[name] && card(title, contextView(systems[name]), own.map(capabilityView));
  };
  return [el("h3", imsi ? ["IMSI ", code(imsi)] : "The IMSI is not known"), columns(Object.entries(SYSTEMS).map(system))];
}

function contextView(context) {
  const { verdict, reason, explanation } = context.supply;
  const [tone, title] = { yes: ["good", "Would be supplied"], no: ["warn", "Would not be supplied"] }[verdict] ?? ["series0", "May be supplied"];
  const area = context.routeing_area;
  const coded = (text) => text && code(text);
  return [
    banner(tone, title, verdict !== "yes" && [explanation, " ", coded(reason)]),
    facts([
      ["Temporary identity", coded(context.temporary)],
      ["Core node", coded(context.node)],
      ["IMEISV", coded(context.imeisv)],
      ["State", context.state],
      ["Routeing area", area && `MCC ${area.mcc}, MNC ${area.mnc}, LAC ${area.lac}, RAC ${area.rac}`],
      ["Cell", context.cell],
      context.nb_iot && ["Access", "NB-IoT"],
      context.voice_support !== null && ["Voice support", plain(context.voice_support)],
      ["Last seen", dateTime(context.last_seen)],
    ]),
  ];
}

/** A decoded value in words. Numbers get the prefix. */
function plain(value, prefix = "") {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "string") return RATS[value] ?? value;
  if (value === null || typeof value === "number") return `${prefix}${value}`;
  if (Array.isArray(value)) {
    return value.map((item) => plain(item, prefix)).join(typeof value[0] === "object" ? "; " : ", ") || "none";
  }
  const { name, ...others } = value;
  return present([name, Object.entries(others).map(([field, item]) => `${field.replaceAll("_", " ")} ${plain(item)}`)]).join(", ");
}

function capabilityView([kind, { length, hex, decoded }]) {
  const said = DATA.decodedFields.map(([field, label, prefix]) => field in decoded && [label, plain(decoded[field], prefix)]);
  return el(
    "div.capability",
    el("h4", code(kind), " ", el("small", count(length, "octet"))),
    decoded.error ? note(sentence(`it ${decoded.error}`)) : facts(said),
    folded("Hex", el("code.hex", hex)),
  );
}

function eventRow({ time, worker, frame, interface: link, message, imsi, identity, event, kind, capability, reason }) {
  const size = capability && `, ${count(capability.length / 2, "octet")}`;
  return [
    el("span.time", `${clock(Date.parse(time))}.${time.slice(20, 23)}`, frame > 0 && note(`frame ${worker}/${frame}`)),
    [LINKS[link] && el("b", LINKS[link], " "), message],
    [imsi, identity].map((name) => name && el("div", code(name))),
    [
      badge(event === "answered" && reason ? "warn" : (TONES[event] ?? "idle"), event),
      kind && [" ", code(kind), size],
      reason && note(code(reason), " ", DATA.reasons[reason]),
    ],
  ];
}

async function runTrace() {
  const identity = search.field.value.trim();
  const query = new URLSearchParams({ trace: true, ...(identity ? { subscriber: identity } : { frames: TRACE_FRAMES }) });
  const whom = () => (identity ? code(identity) : `the next ${TRACE_FRAMES} frames`);
  let [events, lost, live, ending] = [[], 0, false, null];
  const draw = () =>
    update(
      trace.result,
      el("h3", "Trace of ", whom(), " ", live ? badge("good", "live") : badge("idle", "ended")),
      ending && banner("warn", null, ending),
      lost > 0 && banner("warn", null, `${count(lost, "event")} came too fast and were lost. Some may belong here.`),
      table(["Time", "Message", "Subscriber", "Decision"], events.map(eventRow), { empty: live ? "Waiting for a message." : "No message passed." }),
      events.length === TRACE_ROWS && note(`These are the last ${TRACE_ROWS} events, the newest first.`),
    );

  const running = (trace.running = new AbortController());
  const timeout = setTimeout(() => {
    ending = `A trace ends after ${duration(TRACE_MS)}.`;
    running.abort();
  }, TRACE_MS);
  const drawing = setInterval(() => live && draw(), 250);
  fill(trace.button, "Stop the trace");
  update(trace.result);
  try {
    const response = await request(`v1/events?${query}`, running.signal);
    live = true;
    draw();
    trace.result.scrollIntoView({ block: "nearest", behavior: "smooth" });
    for await (const batch of jsonLines(response)) {
      lost += total(batch.map((line) => line.count ?? 0));
      events = batch.filter(({ event }) => event !== "lost").reverse().concat(events).slice(0, TRACE_ROWS);
    }
  } catch (error) {
    if (!running.signal.aborted) ending = explain(error);
  }

  clearTimeout(timeout);
  clearInterval(drawing);
  [live, trace.running] = [false, null];
  fill(trace.button, "Trace");
  draw();
}
