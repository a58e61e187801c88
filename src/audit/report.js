// Draws an audit. DATA is what `capcache audit --json` prints.

const { source, totals, nodes } = DATA;

const NEEDS = {
  yes: ["good", "needs capcache"],
  little: ["idle", "gains little"],
  no: ["idle", "does not need it"],
  cannot_help: ["bad", "cannot be helped"],
  unknown: ["warn", "no verdict"],
};
const NODE_KINDS = { gb: "SGSN", s1: "MME", n2: "AMF" };

const numeric = (title) => ({ title, numeric: true });
const nodeName = (node) => `${NODE_KINDS[node.interface]} ${node.address}`;
const shares = (list) => list.map(({ value, count }) => ({ label: value, value: count }));

function headline(figures) {
  const { enquiries: e, setups, setups_filled: filled, pages, gb_requests: requests } = figures;
  return tiles([
    setups > 0 && { label: "Setups without the capability", value: figures.setups_without_capability, note: `of ${count(setups, "context setup")}` },
    setups > 0 && { label: "Setups capcache would fill", value: filled, tone: filled ? "good" : "", note: `${percent(filled, setups)} of all setups` },
    pages > 0 && { label: "Pages it would fill", value: figures.pages_filled, tone: figures.pages_filled ? "good" : "", note: `of ${number(figures.pages_without_capability)} without the capability` },
    requests > 0 && { label: "Gb requests it would answer", value: figures.gb_answered, note: `of ${number(requests)}; the SGSN answered ${number(figures.gb_answered_by_core)}` },
    e.seen > 0 && { label: "Radio enquiries saved", value: e.saved, tone: e.saved ? "good" : "", note: `of ${number(e.seen)} seen` },
    e.saved > 0 && { label: "Saved on the air", value: octets(e.octets_saved), note: `and up to ${duration(e.milliseconds_saved / e.saved)} for each setup` },
  ]);
}

/** What limits the savings that are claimed. */
function caveats({ enquiries: e }) {
  return [
    e.radio_nodes_enquiring_anyway > 0 &&
      banner("warn", `${number(e.radio_nodes_enquiring_anyway)} of ${count(e.radio_nodes, "radio node")} enquire even when given the capability`,
        `No saving is claimed there, for ${count(e.not_saved, "enquiry", "enquiries")} after setups that capcache would fill.`),
    e.saved_unverified > 0 &&
      note(`${number(e.saved_unverified)} of the saved enquiries are at radio nodes that were never given a capability here. The saving assumes that they use one.`),
  ];
}

function reasons(causes) {
  const item = ({ reason, count, meaning }) => ({ label: reason.replaceAll("_", " "), value: count, note: meaning, tone: "idle" });
  return causes.length > 0 && [el("h3", "Why not the rest"), bars(causes.map(item), { limit: 4 })];
}

function messages(f) {
  const lacking = f.setups_without_capability;
  return columns(
    f.setups > 0 &&
      card("Context setups", stack([
        { label: "Core sent it", value: f.setups - lacking, tone: "series0" },
        { label: "capcache would fill", value: f.setups_filled, tone: "good" },
        { label: "Attach: rightly without", value: f.setups_rightly_without, tone: "idle" },
        { label: "Not filled", value: lacking - f.setups_filled - f.setups_rightly_without, tone: "warn" },
      ]), f.setups_repaired > 0 && note(`capcache would also replace ${count(f.setups_repaired, "truncated capability", "truncated capabilities")}.`), reasons(f.setups_not_filled)),
    f.pages > 0 &&
      card("Pages", stack([
        { label: "Core sent it", value: f.pages - f.pages_without_capability, tone: "series0" },
        { label: "capcache would fill", value: f.pages_filled, tone: "good" },
        { label: "Not filled", value: f.pages_without_capability - f.pages_filled, tone: "warn" },
      ]), reasons(f.pages_not_filled)),
    f.gb_requests > 0 &&
      card("RA-CAPABILITY-UPDATE", bars([
        { label: "The SGSN answered", value: f.gb_answered_by_core },
        { label: "capcache would answer", value: f.gb_answered, tone: "good" },
      ], { total: f.gb_requests }), reasons(f.gb_not_answered)),
  );
}

/** For each capture, a display filter that shows the examples in Wireshark. */
function examples(list) {
  const inFile = (file) => {
    const frames = list.filter((example) => example.file === file).map(({ frame }) => frame);
    return el("div", source.files.length > 1 && `${source.files[file]}: `, code(`frame.number in {${frames.join(", ")}}`));
  };
  const files = [...new Set(list.map(({ file }) => file))];
  const imsis = [...new Set(list.flatMap(({ imsi }) => imsi ?? []))];
  return [source.files.length ? files.map(inFile) : code(list[0].time), imsis.length > 0 && note(`IMSI ${imsis.join(", ")}`)];
}

function faults({ findings }) {
  const row = (finding) => [finding.node, `It ${finding.text}.`, finding.count, examples(finding.examples)];
  const heads = ["Core node", "Fault", numeric("Messages"), source.files.length ? "Wireshark filter" : "First seen"];
  return card("What the core does wrong", table(heads, findings.map(row), { empty: "No fault was seen.", limit: 12 }));
}

function phones({ capabilities: c, setups_with_masked_imeisv: masked }) {
  const size = (most) => (most < 1024 ? `${most}` : `${most / 1024}K`);
  const sizes = c.sizes.map(({ value, count }) => ({ label: size(Number(value)), value: count }));
  const none = { empty: "No capability was decoded.", total: c.seen, limit: 8 };
  return [
    card("Capabilities of up to so many octets", histogram(sizes, { empty: "No capability passed." }),
      c.seen > 0 && note(`${number(c.seen)} passed, of ${number(c.shortest)} to ${number(c.longest)} octets and ${number(c.mean)} on average.`, c.undecodable > 0 && ` ${number(c.undecodable)} cannot be decoded.`)),
    card("Radio access technologies", bars([...shares(c.rats), ...(c.en_dc ? [{ label: "EN-DC", value: c.en_dc }] : [])], none)),
    card("Bands", bars(shares(c.bands), none)),
    card("Device types (TAC)", bars(shares(c.device_types), { total: masked, limit: 8, empty: "The core sends no Masked IMEISV." })),
  ];
}

function network(f) {
  const part = (some, all) => (all ? `${percent(some, all)} (${number(some)} of ${number(all)})` : "nothing to tell by");
  return f.setups > 0 && card("The network", facts([
    ["NAS ciphered, where it shows", part(f.setups_ciphered, f.setups_ciphered + f.setups_in_clear)],
    ["Setups with a Masked IMEISV", part(f.setups_with_masked_imeisv, f.setups)],
    ["Tunnels kept over idle", part(f.tunnels_kept, f.tunnels_kept + f.tunnels_changed)],
    ["Filled setups that need IP fragments", part(f.setups_needing_fragments, f.setups_filled + f.setups_repaired)],
    ["Radio nodes", number(f.enquiries.radio_nodes)],
  ]));
}

const verdict = ({ need, verdict }) => banner(NEEDS[need][0], verdict);
const details = (figures) => [messages(figures), faults(figures), columns(network(figures), phones(figures))];

function byNode() {
  const heads = ["Core node", "Verdict", ...["Setups", "Lacked", "Filled", "Pages filled", "Gb answered", "Enquiries saved"].map(numeric)];
  const row = (node) => {
    const calls = (value) => (node.interface === "gb" ? null : value);
    const cells = [node.setups, node.setups_without_capability, node.setups_filled, node.pages_filled].map(calls);
    return [nodeName(node), badge(...NEEDS[node.need]), ...cells, node.interface === "gb" ? node.gb_answered : null, calls(node.enquiries.saved)];
  };
  // A node's charts are drawn when it is opened, since there may be hundreds.
  const section = (node) => {
    const body = el("div.rows");
    return set(folded(nodeName(node), body), { ontoggle: () => fill(body, verdict(node), headline(node), caveats(node), details(node)) });
  };
  return [heading("By core node"), card(null, table(heads, nodes.map(row), { limit: 12 })), nodes.length > 1 && nodes.map(section)];
}

const origin = source.files.length > 3 ? `${source.files[0]} and ${number(source.files.length - 1)} more` : source.files.join(", ");
page(
  "audit",
  [origin || "A running appliance", count(source.frames, "frame"), source.start && `${duration(source.seconds * 1e3)} from ${source.start}`].filter(Boolean).join(" · "),
  verdict(totals),
  source.warnings.map((text) => banner("warn", "About the input", text)),
  nodes.length > 0 && [headline(totals), caveats(totals), details(totals), byNode()],
  note(
    "A radio node that is not given a phone's radio capability must ask the phone for it before it can set up bearers as the phone allows: that is a radio enquiry. ",
    "A saving is counted only for an enquiry that was seen after a setup which capcache would have filled. Its time runs from the setup to the report, of which the enquiry is a part.",
  ),
);
