// Asks the API, with GET alone.

/** The token lasts as long as the tab. */
const session = {
  get token() {
    return sessionStorage.getItem("token");
  },
  set token(text) {
    if (text) sessionStorage.setItem("token", text);
    else sessionStorage.removeItem("token");
  },
};

const PATIENCE_MS = 10e3;

/** An error response: `status`, and the problem's other fields. */
class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail ?? `the appliance answered ${status}`);
    set(this, problem, { status });
  }
}

/** Paths are relative, so that the page also works under a proxy's prefix. */
async function request(path, signal = AbortSignal.timeout(PATIENCE_MS)) {
  const headers = session.token ? { Authorization: `Bearer ${session.token}` } : {};
  const response = await fetch(path, { headers, signal });
  if (!response.ok) throw new Refusal(response.status, await response.json().catch(() => ({})));
  return response;
}

const getJson = async (path, signal) => (await request(path, signal)).json();

/** The API's errors are written to follow a colon. */
function sentence(text) {
  return `${text[0].toUpperCase()}${text.slice(1)}${text.endsWith(".") ? "" : "."}`;
}

const explain = (error) => (error instanceof Refusal ? sentence(error.message) : "The appliance does not answer.");

/** Gives the lines of a streamed body, a batch at a time. */
async function* jsonLines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const whole = (rest + piece.value).split("\n");
    rest = whole.pop();
    yield whole.map((line) => JSON.parse(line));
  }
}

/** One reading of /metrics. Names lack `capcache_`. */
class Metrics {
  constructor(text) {
    this.samples = [...text.matchAll(/^(?:capcache_)?(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
      name,
      labels: Object.fromEntries([...labels.matchAll(/(\w+)="([^"]*)"/g)].map((pair) => pair.slice(1))),
      value: Number(value),
    }));
  }

  find(name, labels = {}) {
    const wanted = Object.entries(labels);
    return this.samples.filter((own) => own.name === name && wanted.every(([label, value]) => own.labels[label] === value));
  }

  has(name) {
    return this.find(name).length > 0;
  }

  sum(name, labels) {
    return total(this.find(name, labels).map(({ value }) => value));
  }

  /** The values that a label has, each once. */
  values(name, label) {
    return [...new Set(this.find(name).map(({ labels }) => labels[label]))];
  }
}

const total = (values) => values.reduce((sum, value) => sum + value, 0);

// The API's names, in words.

const LINKS = { gb: "Gb", s1: "S1", n2: "N2" };
const SYSTEMS = { gprs: "Gb (2G)", eps: "S1 (4G)", "5gs": "N2 (5G)" };
const RATS = { geran: "GERAN", utra: "UTRA", cdma2000: "CDMA2000", eutra: "E-UTRA", "nb-iot": "NB-IoT", nr: "NR" };
const PORTS = { ran: "RAN", core: "Core" };

const dateTime = (text) => new Date(text).toLocaleString("sv-SE");
const button = (selector, label, onclick) => set(el(`button${selector}`, label), { type: "button", onclick });

/** Redraws a node only when what it shows has changed, so that a selection or an opened list stays. */
function update(node, ...content) {
  const drawn = el("div", content);
  if (node.drawn === drawn.innerHTML) return;
  node.drawn = drawn.innerHTML;
  fill(node, [...drawn.childNodes]);
}
