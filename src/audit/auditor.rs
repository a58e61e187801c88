//! Adds up the engine's observations.

use super::enquiries::{Pending, RadioNode, Setup, savings};
use super::faults::Faults;
use super::report::{CoreNode, Example, Fault, Report, Source};
use super::sums::Sums;
use crate::decode::{Memo, Summary, normal_form};
use crate::engine::{Observation, Observed};
use crate::exchange::Tac;
use crate::types::{Kind, Reason, System};
use foldhash::HashMap;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

const MOST_CORE_NODES: usize = 256;
const MOST_RADIO_NODES: usize = 1 << 18;
/// The capabilities that are counted by their hash before their bands are added up.
const MOST_UNSETTLED: usize = 32_768;
const MEMO_OCTETS: usize = 4 << 20;

/// Where and when a message was seen.
#[derive(Clone, Copy)]
pub struct Place {
    /// The capture's place among those named.
    pub file: Option<usize>,
    /// Nanoseconds since the Unix epoch.
    pub time: u64,
}

struct Node {
    system: System,
    /// None for all beyond the limit.
    address: Option<IpAddr>,
    sums: Sums,
    faults: Faults,
}

pub struct Audit {
    nodes: Vec<Node>,
    places: HashMap<(System, Option<IpAddr>), u16>,
    /// Beyond the limit, a core node's further radio nodes count as one without an address.
    radio_nodes: HashMap<(u16, Option<IpAddr>), RadioNode>,
    pending: Pending,
    /// By core node and hash, how often each capability has passed.
    unsettled: HashMap<(u16, u64), (Arc<Summary>, u64)>,
    memo: Memo,
    /// The times of the first message and of the last.
    span: Option<(u64, u64)>,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            places: HashMap::default(),
            radio_nodes: HashMap::default(),
            pending: Pending::default(),
            unsettled: HashMap::default(),
            memo: Memo::new(MEMO_OCTETS),
            span: None,
        }
    }
}

impl Audit {
    pub fn add(&mut self, seen: &Observation, place: Place) {
        let (first, last) = self.span.unwrap_or((place.time, place.time));
        self.span = Some((first.min(place.time), last.max(place.time)));
        let number = self.number(seen);
        let node = &mut self.nodes[usize::from(number)];
        let example = || Example {
            file: place.file,
            frame: seen.frame,
            time: rfc3339(place.time),
            imsi: seen.imsi.map(|imsi| imsi.to_string()),
        };

        let connection = (number, seen.connection);
        match seen.what {
            Observed::ContextSetup => {
                let setup = node.add_setup(seen, example);
                self.radio_node(number, seen).setup(setup);
                self.pending.insert(connection, place.time, setup);
            }
            Observed::Page => return node.add_page(seen, example),
            Observed::Indication => {
                let octets = seen.carried.as_ref().map_or(0, Vec::len);
                node.sums.enquiries.seen += 1;
                node.sums.enquiries.octets += octets as u64;
                let earlier =
                    self.pending.take(connection, place.time).filter(|_| seen.connection != 0);
                let radio_node = self.radio_node(number, seen);
                earlier.inspect(|&(setup, wait)| radio_node.enquiry(setup, octets, wait));
            }
            Observed::OtherCarrier => {}
            Observed::GbRequest => {
                node.sums.counts.gb_requests += 1;
                match seen.reason {
                    None => {
                        node.sums.counts.gb_answered += 1;
                        // A live worker looks a request up at the end of its burst, which may hold the ACK.
                        if self.pending.meet(connection, place.time, Setup::Filled, Setup::Lacking)
                        {
                            node.faults.add(Fault::RefusesCapabilityUpdate, example);
                        }
                    }
                    Some(reason) => node.sums.gb_not_answered.add(reason, 1),
                }
            }
            Observed::GbAnswer => node.sums.counts.gb_answered_by_core += 1,
            // A negative ACK is right for a phone that capcache does not know either. A STATUS never is.
            Observed::GbRefusal => {
                if seen.connection == 0
                    || self.pending.meet(connection, place.time, Setup::Lacking, Setup::Filled)
                {
                    node.faults.add(Fault::RefusesCapabilityUpdate, example);
                }
            }
        }
        if let Some(octets) =
            seen.carried.as_deref().filter(|octets| !octets.is_empty() && !is_truncated(seen))
        {
            self.add_capability(number, seen.kind, octets);
        }
    }

    fn number(&mut self, seen: &Observation) -> u16 {
        if let Some(number) = self.places.get(&(seen.system, Some(seen.core))) {
            return *number;
        }
        let (system, address) =
            (seen.system, (self.nodes.len() < MOST_CORE_NODES).then_some(seen.core));
        *self.places.entry((system, address)).or_insert_with(|| {
            self.nodes.push(Node {
                system,
                address,
                sums: Sums::default(),
                faults: Faults::default(),
            });
            self.nodes.len() as u16 - 1
        })
    }

    fn radio_node(&mut self, core: u16, seen: &Observation) -> &mut RadioNode {
        let key = (core, Some(seen.radio_node));
        let has_room =
            self.radio_nodes.len() < MOST_RADIO_NODES || self.radio_nodes.contains_key(&key);
        self.radio_nodes.entry(if has_room { key } else { (core, None) }).or_default()
    }

    fn add_capability(&mut self, node: u16, kind: Kind, octets: &[u8]) {
        self.nodes[usize::from(node)].sums.capabilities.add_size(octets.len());
        let hash = self.unsettled.hasher().hash_one((kind, octets));
        let (_, times) = self
            .unsettled
            .entry((node, hash))
            .or_insert_with(|| (self.memo.describe(kind, octets), 0));
        *times += 1;
        if self.unsettled.len() == MOST_UNSETTLED {
            self.settle();
        }
    }

    fn settle(&mut self) {
        for ((node, _), (summary, times)) in self.unsettled.drain() {
            self.nodes[usize::from(node)].sums.capabilities.add_content(&summary, times);
        }
    }

    /// The report so far. It has the IMSIs of its examples, and no files.
    pub fn report(&mut self, frames: u64) -> Report {
        self.settle();
        let mut radio_nodes = vec![Vec::new(); self.nodes.len()];
        for ((core, _), radio_node) in &self.radio_nodes {
            radio_nodes[usize::from(*core)].push(radio_node);
        }

        let (mut sums, mut nodes) = (Sums::default(), Vec::new());
        for (node, radio_nodes) in self.nodes.iter().zip(radio_nodes) {
            let mut own = node.sums.clone();
            own.enquiries += savings(radio_nodes.into_iter());
            sums.absorb(&own);
            let address = node.address.map_or("others".into(), |address| address.to_string());
            let figures = own.report(node.faults.findings(&address));
            nodes.push(CoreNode { address, interface: node.system.interface().into(), figures });
        }
        nodes.sort_by_key(|node| {
            std::cmp::Reverse(node.figures.counts.setups + node.figures.counts.gb_requests)
        });

        let totals =
            sums.report(nodes.iter().flat_map(|node| node.figures.findings.clone()).collect());
        let source = Source {
            frames,
            start: self.span.map(|(first, _)| rfc3339(first)),
            seconds: self
                .span
                .map_or(0.0, |(first, last)| Duration::from_nanos(last - first).as_secs_f64()),
            ..Source::default()
        };
        Report { verdict: totals.verdict.clone(), source, totals, nodes }
    }
}

impl Node {
    fn add_setup(&mut self, seen: &Observation, example: impl FnOnce() -> Example) -> Setup {
        let (counts, is_filled) = (&mut self.sums.counts, refusal(seen).is_none());
        counts.setups += 1;
        counts.setups_ciphered += u64::from(seen.is_ciphered == Some(true));
        counts.setups_in_clear += u64::from(seen.is_ciphered == Some(false));
        counts.setups_with_masked_imeisv += u64::from(seen.device != 0);
        counts.tunnels_kept += u64::from(seen.keeps_tunnel == Some(true));
        counts.tunnels_changed += u64::from(seen.keeps_tunnel == Some(false));
        let lacks = seen.carried.is_none() || is_truncated(seen);
        counts.setups_needing_fragments += u64::from(lacks && is_filled && seen.is_fragmented);
        Tac::of(seen.device).inspect(|tac| self.sums.capabilities.add_device(*tac));

        match (&seen.carried, seen.held.as_deref()) {
            (None, held) => {
                counts.setups_without_capability += 1;
                counts.setups_filled += u64::from(is_filled);
                counts.setups_rightly_without += u64::from(seen.deletes.is_some());
                refusal(seen).inspect(|reason| self.sums.setups_not_filled.add(*reason, 1));
                if let Some(held) = held.filter(|_| seen.deletes.is_none()) {
                    self.faults.omitted(held.len(), example);
                }
            }
            (Some(sent), _) if is_truncated(seen) => {
                counts.setups_repaired += u64::from(is_filled);
                self.faults.truncated(sent.len(), example);
            }
            (Some(sent), held) => {
                self.faults.sent(sent.len());
                if seen.deletes.is_some() {
                    self.faults.add(Fault::SendsDuringAttach, example);
                } else if held.is_some_and(|held| {
                    normal_form(seen.kind, held) != normal_form(seen.kind, sent)
                }) {
                    self.faults.add(Fault::SendsSuperseded, example);
                } else {
                    return Setup::Given(sent.len() as u32);
                }
            }
        }
        if is_filled { Setup::Filled } else { Setup::Lacking }
    }

    fn add_page(&mut self, seen: &Observation, example: impl FnOnce() -> Example) {
        let counts = &mut self.sums.counts;
        counts.pages += 1;
        if seen.has_paging {
            return;
        }
        counts.pages_without_capability += 1;
        match refusal(seen) {
            None => counts.pages_filled += 1,
            Some(reason) => self.sums.pages_not_filled.add(reason, 1),
        }
        if seen.held.is_some() {
            self.faults.add(Fault::IgnoresPagingPart, example);
        }
    }
}

/// Why an inline appliance would add nothing.
fn refusal(seen: &Observation) -> Option<Reason> {
    seen.reason.filter(|reason| *reason != Reason::DryRun)
}

/// Whether the core sent only the start of what the phone reported.
fn is_truncated(seen: &Observation) -> bool {
    let pair = seen.carried.as_deref().zip(seen.held.as_deref());
    seen.what != Observed::Indication
        && pair.is_some_and(|(sent, held)| sent.len() < held.len() && held.starts_with(sent))
}

fn rfc3339(nanoseconds: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_nanos(nanoseconds)).to_string()
}
