//! `capcache inventory`: counts the subscribers of a running appliance or of captures.

use super::feed::{Inputs, Observer, Options};
use crate::cache::{Blob, Store};
use crate::capture::Merged;
use crate::config::Config;
use crate::control::client::{Client, Target};
use crate::decode::{Memo, normal_form};
use crate::engine::{Detail, Event, Outcome};
use crate::exchange::{Filter, Inventory, Report};
use crate::runtime::Offline;
use crate::types::{Identity, Imsi, Kind, System};
use anyhow::Result;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// Counts subscribers by radio access technology, band and device type.
#[derive(clap::Args)]
pub struct Args {
    /// Captures to count in place of a running appliance; - is standard input
    #[arg(value_name = "FILE", conflicts_with_all = ["socket", "url"])]
    files: Vec<PathBuf>,
    #[command(flatten)]
    filter: Filter,
    /// How to print the counts
    #[arg(long, default_value = "table")]
    format: Format,
    /// How many device types the table shows; JSON and CSV have all
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let report: Report = if args.files.is_empty() {
        Client::new(&args.target)?.get_json(&format!("/v1/inventory?{}", args.filter.query()))?
    } else {
        of_captures(args)?
    };
    let mut out = io::BufWriter::new(io::stdout().lock());
    match if args.json { Format::Json } else { args.format } {
        Format::Table => report.write_table(args.top, &mut out)?,
        Format::Json => writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?,
        Format::Csv => report.write_csv(&mut out)?,
    }
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

fn of_captures(args: &Args) -> Result<Report> {
    let config = args.options.config(args.target.config.as_deref(), Config::default())?;
    let mut engine = Offline::new(&config, 1, Detail::Events)?;
    engine.set_keep_frames(false);
    let mut seen = Seen {
        store: Store::new(usize::MAX / 2),
        hasher: RandomState::new(),
        phones: HashMap::new(),
    };
    Inputs::open(&args.files, &args.options, &config, true)?.feed(&mut engine, &mut seen)?;
    // On Gb, only the record has the IMEI.
    for record in engine.records().iter().filter(|record| record.device != 0) {
        let key = (Name::Identity(record.key.identity()), record.key.system());
        seen.phones.entry(key).and_modify(|phone| phone.device = record.device);
    }
    let (mut inventory, memo) = (Inventory::new(args.filter.clone()), Memo::default());
    for ((name, _), phone) in &seen.phones {
        let capabilities = phone.capabilities.iter().map(|(kind, blob)| (*kind, blob));
        inventory.add_parts(name.imsi(), phone.device, capabilities, &memo);
    }
    Ok(inventory.report())
}

/// The best that a capture has shown of who a subscriber is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Name {
    Identity(Identity),
    Connection(u64),
    /// The hash of a capability that came outside any connection.
    Capability(u64),
}

impl Name {
    fn imsi(self) -> Option<Imsi> {
        match self {
            Self::Identity(Identity::Imsi(imsi)) => Some(imsi),
            _ => None,
        }
    }
}

#[derive(Default)]
struct Phone {
    device: u64,
    capabilities: BTreeMap<Kind, Blob>,
}

/// Each subscriber's last capabilities. Unlike the cache, it keeps them after a detach.
struct Seen {
    store: Store,
    hasher: RandomState,
    phones: HashMap<(Name, System), Phone>,
}

impl Seen {
    fn add(&mut self, event: &Event, system: System) -> Result<()> {
        let learned =
            event.kind.zip(event.capability.as_deref()).filter(|_| event.event == Outcome::Learned);
        let connection =
            (event.phone.connection != 0).then_some(Name::Connection(event.phone.connection));
        let identities = [event.imsi.map(Identity::Imsi), event.identity];
        let mut names = identities.into_iter().flatten().map(Name::Identity).chain(connection);
        let best = match (names.next(), learned) {
            (Some(name), _) => name,
            (None, Some((kind, octets))) => {
                Name::Capability(self.hasher.hash_one(normal_form(kind, octets)))
            }
            (None, None) => return Ok(()),
        };
        // What was seen under a lesser name is the same phone's.
        let earlier = names.filter_map(|name| self.phones.remove(&(name, system))).last();
        let phone =
            self.phones.entry((best, system)).or_insert_with(|| earlier.unwrap_or_default());
        if let Some((kind, octets)) = learned {
            phone.capabilities.insert(kind, self.store.intern(octets)?);
        }
        if event.phone.device != 0 {
            phone.device = event.phone.device;
        }
        Ok(())
    }
}

impl Observer for Seen {
    fn pushed(&mut self, engine: &mut Offline, _: &Merged<'_>) -> Result<()> {
        engine
            .drain_events()
            .try_for_each(|event| event.interface.map_or(Ok(()), |system| self.add(&event, system)))
    }
}
