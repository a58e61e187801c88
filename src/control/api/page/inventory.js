// Subscribers by RAT, band and device type.

/** An inventory walks over every record, so that of a larger cache waits to be asked for. */
const COUNTED_UNASKED = 100_000;
const INVENTORY_MS = 10 * 60e3;

const inventory = {
  button: set(button("", "Count now", takeInventory), { id: "count" }),
  result: set(el("div.rows", card(null, empty("Counting reads every record, which takes a while in a cache of this size."))), { id: "inventory" }),
};

async function takeInventory() {
  set(fill(inventory.button, "Counting…"), { disabled: true });
  try {
    fill(inventory.result, inventoryView(await getJson("v1/inventory", AbortSignal.timeout(INVENTORY_MS))));
  } catch (error) {
    fill(inventory.result, banner("warn", "The inventory could not be taken", explain(error)));
  }
  set(fill(inventory.button, "Count again"), { disabled: false });
}

function inventoryView({ subscribers, capabilities, en_dc, undecodable, rats, bands, tacs }) {
  const when = `Counted at ${clock(Date.now())}`;
  if (!subscribers) return card(null, empty(`${when}: no subscriber has a radio capability yet.`));

  const chart = (counts, label, none) => {
    const items = counts.map(({ value, subscribers: having }) => ({ label: label(value), value: having }));
    return bars(items.sort((a, b) => b.value - a.value), { total: subscribers, limit: 8, empty: none });
  };
  const summary = [
    `${count(subscribers, "subscriber")} with ${count(capabilities, "distinct radio capability", "distinct radio capabilities")}`,
    `${number(en_dc)} with EN-DC`,
    undecodable > 0 && `${number(undecodable)} with a capability that cannot be decoded`,
  ];
  return [
    note(`${when}: ${present(summary).join("; ")}.`),
    columns(
      card("Radio access technologies", chart(rats, (rat) => RATS[rat] ?? rat, "No capability names one.")),
      card("Bands", chart(bands, String, "No capability names one.")),
      card("Device types, by TAC", chart(tacs, code, "No IMEISV has been seen.")),
    ),
  ];
}
