//! `capcache show`: one subscriber's record, and what its capabilities say.

use super::decode::save_pcap;
use crate::control::client::{Client, Target};
use crate::decode;
use crate::types::{Identity, Kind, System};
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// The fields of a system in the API's subscriber, and their labels.
const LINES: [(&str, &str); 10] = [
    ("temporary", "Temporary identity"),
    ("p_tmsi", "P-TMSI"),
    ("node", "Core node"),
    ("imeisv", "IMEISV"),
    ("state", "State"),
    ("routeing_area", "Routeing area"),
    ("cell", "Cell"),
    ("nb_iot", "On NB-IoT"),
    ("voice_support", "Voice support"),
    ("last_seen", "Last seen"),
];

/// Prints a subscriber's record, and what its capabilities say.
#[derive(clap::Args)]
pub struct Args {
    /// An IMSI, or an identity such as tlli-c0000001, s-tmsi-01c0000001 or 5g-s-tmsi-0040c0000001
    subscriber: Identity,
    /// The core node, if several have handed out the temporary identity
    #[arg(long, value_parser = node)]
    node: Option<u32>,
    /// Only the capability of this kind: gprs, eps, 5gs, eps-paging, ...
    #[arg(long)]
    kind: Option<Kind>,
    /// Print the record as JSON
    #[arg(long, group = "form")]
    json: bool,
    /// Print only the capability, in hex
    #[arg(long, group = "form")]
    hex: bool,
    /// Write only the capabilities, as a pcap that Wireshark dissects; - is standard output
    #[arg(long, value_name = "FILE", group = "form")]
    pcap: Option<PathBuf>,
    #[command(flatten)]
    target: Target,
}

fn node(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 16).map_err(|_| "a node is 8 hexadecimal digits")
}

#[derive(Deserialize)]
struct Capability {
    hex: String,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let query = args.node.map(|node| format!("?node={node:08x}")).unwrap_or_default();
    let path = format!("/v1/subscribers/{}{query}", args.subscriber);
    let mut subscriber: Value = Client::new(&args.target)?.get_json(&path)?;
    if let (Some(kind), Some(Value::Object(held))) = (args.kind, subscriber.get_mut("capabilities"))
    {
        let others = held.keys().cloned().collect::<Vec<_>>().join(", ");
        held.retain(|name, _| name == kind.name());
        ensure!(
            !held.is_empty(),
            "no {kind} capability is held for this subscriber; it has: {}",
            if others.is_empty() { "none" } else { &others }
        );
    }
    let capabilities =
        capabilities(&subscriber).context("the appliance's answer cannot be read")?;
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{subscriber:#}")?;
    } else if args.hex || args.pcap.is_some() {
        match (&capabilities[..], &args.pcap) {
            ([], _) => bail!("no capability is held for this subscriber"),
            (_, Some(path)) => save_pcap(path, &capabilities)?,
            ([(_, octets)], None) => writeln!(out, "{}", hex::encode(octets))?,
            (several, None) => {
                let kinds: Vec<_> = several.iter().map(|(kind, _)| kind.name()).collect();
                bail!("choose a capability with --kind: {}", kinds.join(", "));
            }
        }
    } else {
        print(&subscriber, &capabilities, &mut out)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn capabilities(subscriber: &Value) -> Result<Vec<(Kind, Vec<u8>)>> {
    let held = BTreeMap::<Kind, Capability>::deserialize(&subscriber["capabilities"])?;
    held.into_iter().map(|(kind, held)| Ok((kind, hex::decode(held.hex)?))).collect()
}

fn print(
    subscriber: &Value,
    capabilities: &[(Kind, Vec<u8>)],
    out: &mut impl Write,
) -> io::Result<()> {
    writeln!(out, "IMSI {}", subscriber["imsi"].as_str().unwrap_or("unknown"))?;
    for system in System::ALL {
        let Some(record) = subscriber["systems"].get(system.name()) else {
            continue;
        };
        writeln!(out, "\nOn {}", ["Gb (2G)", "S1 (4G)", "N2 (5G)"][system as usize])?;
        for (field, label) in LINES {
            if !record[field].is_null() && (field != "nb_iot" || record[field] == true) {
                writeln!(out, "  {label:<18} {}", decode::plain(&record[field], ""))?;
            }
        }
        let [verdict, explanation] = ["verdict", "explanation"]
            .map(|field| record["supply"][field].as_str().unwrap_or_default());
        let verdict = verdict.replace('_', " ").replace("imeisv", "the IMEISV");
        writeln!(out, "  {:<18} {verdict}. {explanation}", "Supplied")?;
        for (kind, octets) in capabilities.iter().filter(|(kind, _)| kind.system() == system) {
            write!(out, "\n{kind}, {} octets\n{}", octets.len(), decode::describe(*kind, octets))?;
        }
    }
    Ok(())
}
