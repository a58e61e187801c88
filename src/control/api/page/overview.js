// Health, rates, misses and radio nodes, which are refreshed together.

const SPANS = { 300: "5 minutes", 3600: "hour" };

const overview = {
  span: 300,
  about: el("span"),
  health: set(el("div.rows"), { id: "health", role: "status" }),
  figures: set(el("div"), { id: "figures" }),
  spans: el("span"),
  charts: set(el("div"), { id: "charts" }),
  radioNodes: set(el("div"), { id: "radio-nodes" }),
  misses: set(el("div"), { id: "misses" }),
  links: set(el("div"), { id: "links" }),
  ports: set(el("div"), { id: "ports" }),
  storage: set(el("div.rows"), { id: "storage" }),
};

async function readOverview() {
  const notReady = (error) => (error.waiting ? error : Promise.reject(error));
  // First, so that a page without a token is refused once.
  const rates = await getJson(`v1/rates?seconds=${overview.span}`);
  const [text, { alarms }, { waiting = {} }, { backed_off }] = await Promise.all([
    request("metrics").then((response) => response.text()),
    getJson("healthz"),
    getJson("readyz").catch(notReady),
    getJson("v1/radio-nodes"),
  ]);
  return { rates, alarms, waiting, backed_off, metrics: new Metrics(text) };
}

function drawOverview({ rates, alarms, waiting, backed_off, metrics }, refresh) {
  const { version, mode } = metrics.find("build_info")[0].labels;
  const now = Date.parse(rates.times.at(-1)) || 0;
  const up = 1e3 * Math.max(1, Math.round(now / 1e3 - metrics.sum("process_start_time_seconds")));
  update(overview.about, `${location.host} · ${mode} · version ${version} · up ${duration(up)}`);

  const choice = ([seconds, name]) => {
    const choose = () => refresh((overview.span = Number(seconds)));
    return set(button(".choice", `Last ${name}`, choose), { ariaPressed: overview.span === Number(seconds) });
  };
  update(overview.spans, Object.entries(SPANS).map(choice));
  update(overview.health, healthBanners(metrics, mode, alarms, waiting));
  update(overview.figures, figures(metrics, rates, up));
  update(overview.charts, charts(rates));
  update(overview.radioNodes, radioNodeTable(backed_off));
  update(overview.misses, missesByReason(metrics));
  update(overview.links, linkTable(metrics));
  update(overview.ports, portTable(metrics));
  update(overview.storage, columns(memoryCard(metrics), stateCard(metrics), groupCard(metrics)));
}

function healthBanners(metrics, mode, alarms, waiting) {
  const down = metrics.find("port_link_up").filter(({ value }) => !value);
  const troubles = [
    ...down.map(({ labels }) => banner("bad", `The ${PORTS[labels.port] ?? labels.port} port has no link`, "Check the cable and the switch port.")),
    ...Object.entries(alarms).map(([name, cause]) => banner(name === "radio_node_backoff" ? "warn" : "bad", ["Alarm: ", code(name)], cause && sentence(cause))),
    ...Object.entries(waiting).map(([part, cause]) => banner("warn", `Not ready: ${part}`, cause && sentence(cause))),
  ];
  const dryRuns = metrics.sum("events_total", { reason: "dry_run" });
  return [
    troubles.length ? troubles : banner("good", "Ready, with no alarm"),
    mode === "tap" && banner("idle", "This is a tap", "It learns and never sends, so it has no hits."),
    dryRuns > 0 && banner("idle", "Dry run", `${count(dryRuns, "message")} passed unchanged that would have been enriched. They are not counted as hits.`),
  ];
}

/** The sum of a group's series, for each interval. */
const summed = (rates, group) => rates.times.map((_, at) => total(Object.values(rates[group]).map((values) => values[at])));

function figures(metrics, rates, up) {
  const [hits, misses, frames] = ["hits", "misses", "frames"].map((group) => summed(rates, group));
  const amount = (values) => Math.round(total(values.map((value, at) => value * rates.seconds[at])));
  const mean = (values) => compact(amount(values) / total(rates.seconds));
  const period = up < 1e3 * overview.span ? "since the start" : `last ${SPANS[overview.span]}`;
  const rate = (label, values) => ({ label, value: compact(values.at(-1)), note: values.length > 0 && `mean ${mean(values)}` });
  return tiles([
    { label: "Hit rate", value: percent(amount(hits), amount(hits) + amount(misses)), note: period },
    rate("Hits a second", hits),
    rate("Misses a second", misses),
    rate("Frames a second", frames),
    { label: "Subscribers", value: metrics.sum("subscribers"), note: `of ${number(metrics.sum("capacity"))}` },
    { label: "Capabilities", value: metrics.sum("capabilities"), note: `distinct, in ${octets(metrics.sum("capability_bytes"))}` },
  ]);
}

function charts(rates) {
  const times = rates.times.map(Date.parse);
  const starting = "The first rates come a second after the start.";
  const hitRate = ([link, label], index) => {
    const ratio = (hits, at) => hits / (hits + rates.misses[link][at]);
    return { label, values: rates.hits[link].map(ratio), tone: `series${index}` };
  };
  const used = Object.entries(LINKS).map(hitRate).filter(({ values }) => values.some(isNumber));
  const decisions = [["Hits", "hits", "good"], ["Misses", "misses", "bad"], ["Learned", "learned", "idle"]];
  return columns(
    card("Hit rate", lines(times, used, { top: 1, format: (value) => percent(value), empty: times.length ? "There was no hit or miss in this time." : starting })),
    card("Decisions a second", lines(times, decisions.map(([label, group, tone]) => ({ label, tone, values: summed(rates, group) })), { empty: starting })),
    card("Frames received a second", lines(times, Object.entries(PORTS).map(([port, label]) => ({ label, values: rates.frames[port] })), { empty: starting })),
  );
}

function missesByReason(metrics) {
  const item = (reason) => {
    const counted = metrics.find("misses_total", { reason }).filter(({ value }) => value);
    return {
      label: [code(reason), " ", el("small", counted.map(({ labels }) => LINKS[labels.interface]).join(", "))],
      value: total(counted.map(({ value }) => value)),
      note: DATA.reasons[reason],
      tone: "bad",
    };
  };
  const items = metrics.values("misses_total", "reason").map(item).filter(({ value }) => value);
  items.sort((a, b) => b.value - a.value);
  return bars(items, { total: metrics.sum("misses_total"), limit: Infinity, empty: "There has been no miss." });
}

const numeric = (...titles) => titles.map((title) => ({ title, numeric: true }));

function radioNodeTable(nodes) {
  const stillAdded = ({ max_octets, fragments }) => {
    const limits = [max_octets !== null && `up to ${count(max_octets, "octet")}`, !fragments && "what fits one packet"];
    return max_octets === 0 ? "nothing" : present(limits).join(", and only ");
  };
  const row = ({ address, vlan, cause, explanation, until, ...limits }) => [
    [code(address), vlan && note(`VLAN ${vlan}`)],
    [badge("warn", cause), note(explanation)],
    stillAdded(limits),
    dateTime(until),
  ];
  return table(["Radio node", "Cause", "Still added", "Until"], nodes.map(row), { limit: 10, empty: "No radio node is backed off." });
}

function linkTable(metrics) {
  const row = ([link, label]) => {
    const [hits, misses] = ["hits_total", "misses_total"].map((name) => metrics.sum(name, { interface: link }));
    const events = (event) => metrics.sum("events_total", { interface: link, event });
    return [el("b", label), hits, misses, percent(hits, hits + misses), events("learned"), events("deleted")];
  };
  return table(["Link", ...numeric("Hits", "Misses", "Hit rate", "Learned", "Deleted")], Object.entries(LINKS).map(row));
}

function portTable(metrics) {
  const row = (port) => [
    [el("b", PORTS[port] ?? port), " ", metrics.sum("port_link_up", { port }) ? badge("good", "up") : badge("bad", "down")],
    ...["received_frames", "sent_frames", "missed_frames", "errors"].map((name) => metrics.sum(`port_${name}_total`, { port })),
  ];
  return table(["Port", ...numeric("Received", "Sent", "Dropped", "Errors")], metrics.values("port_link_up", "port").map(row));
}

function memoryCard(metrics) {
  const used = (part, whole) => percent(metrics.sum(part), metrics.sum(whole));
  return card("Memory", facts([
    ["In use", octets(metrics.sum("process_resident_memory_bytes") + metrics.sum("hugepage_bytes"))],
    ["Subscribers", `${used("subscribers", "capacity")} of capacity`],
    ["Capability store", `${used("capability_bytes", "capability_limit_bytes")} full`],
    ["Packet buffers", `${used("mbufs_in_use", "mbufs")} in use`],
  ]));
}

function stateCard(metrics) {
  const title = "State on disk";
  if (!metrics.has("state_journal_bytes")) return card(title, empty("No state is kept. A restart empties the cache."));
  return card(title, facts([
    ["Snapshot", [octets(metrics.sum("state_snapshot_bytes")), metrics.sum("state_snapshot_running") > 0 && "; a new one is being written"]],
    ["Journal", octets(metrics.sum("state_journal_bytes"))],
    ["Loaded at start", `${count(metrics.sum("state_loaded_changes"), "change")} in ${duration(1e3 * metrics.sum("state_load_seconds"))}`],
    ["Lost changes", number(metrics.sum("state_lost_changes_total"))],
  ]));
}

function groupCard(metrics) {
  if (!metrics.has("group_peers")) return card("Group", empty("This appliance is in no group."));
  return card("Group", facts([
    ["Redis", [metrics.sum("group_connected") ? badge("good", "connected") : badge("bad", "unreachable"), " ", metrics.sum("group_isolated") > 0 && badge("bad", "isolated")]],
    ["Other members", number(metrics.sum("group_peers"))],
    ["Behind them by", duration(1e3 * metrics.sum("group_lag_seconds"))],
    ["Waiting for Redis", count(metrics.sum("group_backlog"), "change")],
  ]));
}
