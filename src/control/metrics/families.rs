//! Each metric's name, labels, description and samples. The reference in the manual is made from these.

use super::hit_rate;
use super::snapshot::Snapshot;
use crate::engine::{Counter, Counters, Gauge, Outcome};
use crate::router::RouterEvent;
use crate::runtime::PortStatus;
use crate::types::{Reason, SECOND, System};

/// Bounds the series that a fault of the whole radio network can add.
const MOST_RADIO_NODES: usize = 256;

/// A metric and its samples, each with a value for each label.
pub struct Family {
    pub name: String,
    pub labels: &'static [&'static str],
    pub help: &'static str,
    pub samples: Vec<(Vec<String>, f64)>,
}

impl Family {
    pub fn kind(&self) -> &'static str {
        if self.name.ends_with("_total") { "counter" } else { "gauge" }
    }
}

#[derive(Default)]
struct Families(Vec<Family>);

impl Families {
    /// Adds `capcache_{name}`.
    fn add<const N: usize>(
        &mut self,
        name: &str,
        labels: &'static [&'static str; N],
        help: &'static str,
        samples: impl IntoIterator<Item = ([impl ToString; N], u64)>,
    ) {
        let sample = |(values, number): ([_; N], u64)| {
            (values.iter().map(ToString::to_string).collect(), number as f64)
        };
        self.0.push(Family {
            name: format!("capcache_{name}"),
            labels,
            help,
            samples: samples.into_iter().map(sample).collect(),
        });
    }

    fn single(&mut self, name: &str, help: &'static str, value: f64) {
        self.0.push(Family {
            name: name.into(),
            labels: &[],
            help,
            samples: vec![(Vec::new(), value)],
        });
    }
}

pub fn families(snapshot: &Snapshot) -> Vec<Family> {
    let mut all = Families::default();
    links(snapshot, &mut all);
    radio_nodes(snapshot, &mut all);
    ports(snapshot, &mut all);
    router(snapshot, &mut all);
    workers(snapshot, &mut all);
    memory(snapshot, &mut all);
    control(snapshot, &mut all);
    all.0
}

fn links(snapshot: &Snapshot, all: &mut Families) {
    let mut sum = Counters::default();
    snapshot.workers.iter().for_each(|worker| sum.add(worker));
    let (mut hits, mut misses, mut events) = (Vec::new(), Vec::new(), Vec::new());
    for system in System::ALL {
        let (interface, count) =
            (system.interface(), |outcome, reason| sum.events(system, outcome, reason));
        hits.push(([interface], hit_rate::hits(&sum, system)));
        let by_reason = hit_rate::misses(&sum, system);
        misses.extend(by_reason.map(|(reason, times)| ([interface, reason.name()], times)));
        for &outcome in Outcome::ALL.iter().filter(|&&outcome| outcome != Outcome::Forwarded) {
            let reasons =
                Reason::ALL.iter().copied().map(Some).filter(|&reason| count(outcome, reason) > 0);
            events.extend(std::iter::once(None).chain(reasons).map(|reason| {
                (
                    [interface, outcome.name(), reason.map_or("none", Reason::name)],
                    count(outcome, reason),
                )
            }));
        }
    }
    all.add(
        "hits_total",
        &["interface"],
        "Requests answered with a capability, and messages enriched with one.",
        hits,
    );
    all.add(
        "misses_total",
        &["interface", "reason"],
        "Requests and messages that wanted a capability and got none.",
        misses,
    );
    all.add(
        "events_total",
        &["interface", "event", "reason"],
        "Decisions. A series with a reason appears with its first event.",
        events,
    );
}

fn radio_nodes(snapshot: &Snapshot, all: &mut Families) {
    let listed = || snapshot.backed_off.iter().take(MOST_RADIO_NODES);
    let times = listed().map(|node| {
        let fragments = if node.fragments { "sent" } else { "withheld" };
        let labels = [
            node.address.to_string(),
            node.vlan.to_string(),
            node.cause.name().into(),
            fragments.into(),
        ];
        (labels, node.until.saturating_sub(snapshot.now).div_ceil(SECOND))
    });
    let limits = listed().filter_map(|node| {
        Some(([node.address.to_string(), node.vlan.to_string()], node.max_octets?.into()))
    });

    all.single(
        "capcache_backed_off_radio_nodes",
        "Radio nodes that are sent less, because an enriched message harmed them.",
        snapshot.backed_off.len() as f64,
    );
    all.add(
        "radio_node_backoff_seconds",
        &["address", "vlan", "cause", "fragments"],
        "How much longer a radio node is backed off.",
        times,
    );
    all.add(
        "radio_node_growth_limit_bytes",
        &["address", "vlan"],
        "The most that is still added to a message for a backed-off radio node, if that is limited.",
        limits,
    );
}

fn ports(snapshot: &Snapshot, all: &mut Families) {
    let mut each = |name, help, value: fn(&PortStatus) -> u64| {
        all.add(
            name,
            &["port"],
            help,
            snapshot.hardware.ports.iter().map(|port| ([port.side], value(port))),
        );
    };
    each("port_link_up", "1 while the port has a link.", |port| port.link_up.into());
    each("port_received_frames_total", "Frames that the port received.", |port| {
        port.received_frames
    });
    each("port_received_bytes_total", "Octets that the port received.", |port| {
        port.received_octets
    });
    each("port_sent_frames_total", "Frames that the port sent.", |port| port.sent_frames);
    each("port_sent_bytes_total", "Octets that the port sent.", |port| port.sent_octets);
    each(
        "port_missed_frames_total",
        "Frames that the port dropped because an RX queue was full or the pool empty.",
        |port| port.missed_frames,
    );
    each(
        "port_oversized_frames_total",
        "Frames that the port dropped because they were too long.",
        |port| port.oversized_frames,
    );
    each("port_errors_total", "Frames that the port could not receive or send.", |port| {
        port.errors
    });
}

fn router(snapshot: &Snapshot, all: &mut Families) {
    let router = || snapshot.hardware.router.iter();
    let gateways = router().flat_map(|router| &router.gateways).map(|gateway| {
        (
            [gateway.side, if gateway.address.is_ipv4() { "ipv4" } else { "ipv6" }],
            gateway.answers.into(),
        )
    });
    all.add(
        "router_gateway_up",
        &["side", "family"],
        "In routed mode, 1 while the gateway answers.",
        gateways,
    );
    all.add(
        "router_neighbours",
        &[],
        "In routed mode, the hosts in the neighbour table.",
        router().map(|router| ([""; 0], router.neighbours as u64)),
    );
    let events = router().flat_map(|router| RouterEvent::ALL.iter().zip(router.events));
    all.add(
        "router_events_total",
        &["event"],
        "In routed mode, frames that were not simply forwarded.",
        events.map(|(event, count)| ([event.name()], count)),
    );
}

fn workers(snapshot: &Snapshot, all: &mut Families) {
    let workers = || snapshot.workers.iter().enumerate();
    for &counter in Counter::ALL {
        let samples = workers().map(|(worker, counters)| ([worker], counters[counter]));
        all.add(&format!("{}_total", counter.name()), &["worker"], counter.help(), samples);
    }
    for &gauge in Gauge::ALL {
        let samples = workers().map(|(worker, counters)| ([worker], counters[gauge]));
        all.add(gauge.name(), &["worker"], gauge.help(), samples);
    }
}

fn memory(snapshot: &Snapshot, all: &mut Families) {
    let octets = |field| {
        let line = snapshot.process.lines().find_map(|line| line.strip_prefix(field));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse().ok());
        kib.unwrap_or(0.0) * 1024.0
    };
    all.single(
        "capcache_capacity",
        "The configured capacity, in subscribers.",
        snapshot.capacity as f64,
    );
    all.single(
        "capcache_capabilities",
        "Distinct capabilities in the store.",
        snapshot.capabilities as f64,
    );
    all.single(
        "capcache_capability_bytes",
        "Memory that the store's capabilities take.",
        snapshot.capability_octets as f64,
    );
    all.single(
        "capcache_capability_limit_bytes",
        "The store's limit, limits.capability_memory_mb.",
        snapshot.capability_budget as f64,
    );
    all.single("capcache_mbufs", "Packet buffers in the pools.", snapshot.hardware.mbufs as f64);
    all.single(
        "capcache_mbufs_in_use",
        "Packet buffers that queues and workers hold.",
        snapshot.hardware.mbufs_in_use as f64,
    );
    all.single(
        "capcache_hugepage_bytes",
        "Reserved hugepages that the process uses.",
        octets("HugetlbPages:"),
    );
    all.single(
        "process_resident_memory_bytes",
        "Resident memory, without reserved hugepages.",
        octets("VmRSS:"),
    );
}

fn control(snapshot: &Snapshot, all: &mut Families) {
    let mode = snapshot.mode.name();
    let alarms = snapshot.alarms.iter().map(|(name, cause)| ([name], cause.is_some().into()));
    let responses = snapshot.usage.responses.iter().map(|(code, count)| ([code], *count));
    all.single(
        "process_start_time_seconds",
        "When the appliance started, in seconds since 1970.",
        snapshot.started_s,
    );
    all.add(
        "build_info",
        &["version", "mode"],
        "Always 1.",
        [([env!("CARGO_PKG_VERSION"), mode], 1)],
    );
    all.single(
        "capcache_ready",
        "1 while /readyz says that the appliance is ready.",
        u8::from(snapshot.ready).into(),
    );
    all.add(
        "alarm",
        &["name"],
        "1 while the alarm is raised. /healthz and the log give its cause.",
        alarms,
    );
    all.add("api_responses_total", &["code"], "The API's responses, by status code.", responses);
    all.single(
        "capcache_api_connections",
        "Open connections to the API.",
        snapshot.usage.connections as f64,
    );
    all.single(
        "capcache_api_watchers",
        "Clients that stream events. Any slows the workers.",
        snapshot.usage.watchers as f64,
    );
    for reading in &snapshot.readings {
        all.single(&format!("capcache_{}", reading.name), reading.help, reading.value);
    }
}
