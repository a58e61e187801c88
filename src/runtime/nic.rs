//! The DPDK ports: opening them, starting the workers on them, and following their state.

use super::handle::{Hardware, PortStatus};
use super::health::{Health, Reading};
use super::queues::{Queues, Source};
use super::routed::RoutedPorts;
use super::sightings::Sightings;
use super::startup::Startup;
use super::worker::Habits;
use super::workers::Workers;
use crate::config::{Config, Mode};
use crate::host::{self, Host, Obstacle, PhysicalPort};
use crate::router::{self, Router};
use anyhow::{Context, Result, bail};
use capcache_dpdk::{Eal, Pool, Port, PortConfig, PortSpec};
use std::sync::Arc;
use std::time::Duration;

const SIDES: [&str; 2] = ["ran", "core"];
/// Frames that one worker may hold: behind lookups, before a full TX queue, and in its pool cache.
const MBUFS_PER_WORKER: u32 = 4096;
/// Checks for which a port that was taken down and up again may find its link.
const LINK_GRACE: u32 = 100;

/// The ports that a configuration names, by side. This touches no device.
pub fn specs(config: &Config) -> Result<[Option<PortSpec>; 2]> {
    let parse = |side, text: &Option<String>| {
        text.as_deref().map(str::parse).transpose().with_context(|| format!("dpdk.{side}"))
    };
    let core = if config.routes_on_one_port() { &None } else { &config.dpdk.core };
    Ok([parse(SIDES[0], &config.dpdk.ran)?, parse(SIDES[1], core)?])
}

pub fn port_config(config: &Config) -> PortConfig {
    let dpdk = &config.dpdk;
    PortConfig {
        queues: dpdk.cores.len() as u16,
        mtu: dpdk.receive_mtu.unwrap_or(dpdk.mtu) as u16,
        descriptors: dpdk.descriptors,
        spare_mbufs: MBUFS_PER_WORKER * dpdk.cores.len() as u32,
        outgoing: config.mode == Mode::Tap,
        promiscuous: config.mode != Mode::Routed,
        ..PortConfig::default()
    }
}

fn open_port(eal: Eal, spec: &PortSpec, side: usize, config: &Config) -> Result<Port> {
    let mut settings = port_config(config);
    if config.mode == Mode::Routed {
        let vlans = [config.routed.ran.vlan, config.routed.core.vlan];
        let here = if config.routes_on_one_port() { &vlans[..] } else { &vlans[side..=side] };
        settings.vlans.extend(here.iter().flatten());
    }
    let port = Port::open(eal, spec, &settings).map_err(|error| explain(spec, error))?;
    match port.promiscuity_error() {
        Some(error) if config.mode == Mode::Inline => {
            bail!(Obstacle::not_promiscuous(spec.name(), error))
        }
        Some(error) => log::warn!("port {spec}: {error}"),
        None => {}
    }
    Ok(port)
}

/// DPDK says only that it found no such device, whatever the cause.
fn explain(spec: &PortSpec, error: capcache_dpdk::Error) -> anyhow::Error {
    let (host, name) = (Host::this(), spec.name());
    let obstacle = host.device(name).and_then(|device| {
        host::missing_driver(&host, name, &device)
            .or_else(|| host::vfio_access(&host, name, &device, None))
    });
    obstacle.map_or_else(|| error.into(), Into::into)
}

fn open_router(config: &Config, ports: &[Option<Port>; 2]) -> Result<Arc<router::Shared>> {
    let ran = ports[0].as_ref().context("no port is configured")?;
    let core = ports[1].as_ref().unwrap_or(ran);
    let mtu = config.dpdk.receive_mtu.unwrap_or(config.dpdk.mtu);
    let router = router::Shared::new(&config.routed, [ran.mac()?, core.mac()?], mtu);
    if ports[1].is_some() {
        ran.accept(&router.groups(0))?;
        core.accept(&router.groups(1))?;
    } else {
        ran.accept(&[router.groups(0), router.groups(1)].concat())?;
    }
    Ok(Arc::new(router))
}

pub struct Nic {
    eal: Eal,
    ports: [Option<Port>; 2],
    /// For each port that is a VF: its PF, and the frames that were too long for that at the start.
    physical: [Option<(PhysicalPort, u64)>; 2],
    is_pci: [bool; 2],
    router: Option<Arc<router::Shared>>,
    sightings: Arc<[Sightings; 2]>,
    health: Health,
    propagates: bool,
    was_up: [Option<bool>; 2],
    /// The port that is held down for the other's sake, and the checks left for one to come back.
    held_down: Option<usize>,
    grace: u32,
    /// Frames missed so far, and for how many checks in a row that has risen.
    missed: (u64, u32),
}

impl Nic {
    pub fn open(config: &Config) -> Result<Self> {
        let specs = specs(config)?;
        let named: Vec<_> = specs.iter().flatten().cloned().collect();
        let eal = Eal::init(&named, &port_config(config), &config.dpdk.eal_args)?;
        let open = |side: usize| {
            let port = specs[side].as_ref().map(|spec| open_port(eal, spec, side, config));
            port.transpose().with_context(|| format!("dpdk.{}", SIDES[side]))
        };
        let ports = [open(0)?, open(1)?];
        let physical = |spec: &Option<PortSpec>| {
            let port = Host::this().device(spec.as_ref()?.name())?.physical_port()?;
            let oversized = port.oversized_frames();
            Some((port, oversized))
        };
        Ok(Self {
            eal,
            physical: specs.each_ref().map(physical),
            is_pci: specs.map(|spec| matches!(spec, Some(PortSpec::Pci(_)))),
            router: (config.mode == Mode::Routed)
                .then(|| open_router(config, &ports))
                .transpose()?,
            ports,
            sightings: Arc::default(),
            health: Health::default(),
            propagates: config.dpdk.propagate_link_state && config.mode != Mode::Tap,
            was_up: [None; 2],
            held_down: None,
            grace: LINK_GRACE,
            missed: (0, 0),
        })
    }

    pub fn pools(&self) -> Vec<Pool> {
        self.ports.iter().flatten().map(Port::pool).collect()
    }

    /// Starts a worker on each configured core, with a queue of each port.
    pub fn start_workers(&self, config: &Config, startup: Startup) -> Result<Workers> {
        let ports = || self.ports.iter().flatten();
        // memif holds its sender back and loses nothing, and in a lab workers share cores.
        let can_wait = config.dpdk.idle_sleep_us > 0
            || ports().all(|port| port.name().starts_with("net_memif"));
        let habits = Habits {
            inline: config.mode != Mode::Tap,
            idle_sleep: Duration::from_micros(config.dpdk.idle_sleep_us),
            ring_patience: if can_wait { 100_000_000 } else { 0 },
        };
        let (eal, numa_node) = (self.eal, ports().find_map(Port::numa_node));
        let checks_sctp = ports().all(|port| port.offloads().rx_sctp_checksum);
        // New frames mostly leave among the core's, and a port frees a run of one pool's fastest.
        let pool = ports().last().context("no port is configured")?.pool();
        let mut queues = (self.ports.each_ref())
            .map(|port| port.iter().flat_map(Port::take_queues).collect::<Vec<_>>().into_iter());
        let openers = config.dpdk.cores.iter().map(|_| {
            let (queues, sightings) =
                (queues.each_mut().map(Iterator::next), self.sightings.clone());
            move || -> Result<_> {
                let (removes_tunnels, _lcore) = (!habits.inline, eal.register_thread()?);
                Ok((
                    Queues { queues, sightings, removes_tunnels, _lcore },
                    Source { pool, checks_sctp },
                ))
            }
        });
        let Some(shared) = &self.router else {
            return Workers::start(config, startup, habits, numa_node, openers.collect());
        };
        let openers = openers.map(|open| {
            let (shared, has_one_port) = (shared.clone(), self.ports[1].is_none());
            move || {
                let (queues, source) = open()?;
                Ok((RoutedPorts::new(queues, Router::new(shared, pool), has_one_port), source))
            }
        });
        Workers::start(config, startup, habits, numa_node, openers.collect())
    }

    fn read(&self, index: usize) -> Option<(PortStatus, Reading)> {
        let (port, side) = (self.ports[index].as_ref()?, SIDES[index]);
        let (link_up, stats, physical) =
            (port.link().up, port.stats(), self.physical[index].as_ref());
        // The PF drops what is too long for it before its VF can count it.
        let too_long_for_pf =
            physical.map(|(port, before)| port.oversized_frames().saturating_sub(*before));
        let status = PortStatus {
            side,
            link_up,
            received_frames: stats.rx_frames,
            received_octets: stats.rx_octets,
            sent_frames: stats.tx_frames,
            sent_octets: stats.tx_octets,
            missed_frames: stats.rx_missed + stats.rx_no_mbuf,
            oversized_frames: stats.rx_oversized + too_long_for_pf.unwrap_or(0),
            errors: stats.rx_errors + stats.tx_errors,
        };
        let reading = Reading {
            side,
            link_up,
            traffic: self.sightings[index].take(),
            sent_by_nic: self.is_pci[index].then_some(stats.tx_frames + stats.tx_errors),
            physical_link: physical.and_then(|(port, _)| port.link()),
        };
        Some((status, reading))
    }

    /// Reads the ports, and follows their links. Call it ten times a second.
    ///
    /// It fails if a port has lost its queues, since only a new start brings them back.
    pub fn check(&mut self) -> Result<Hardware> {
        if let Some(port) = self.ports.iter().flatten().find(|port| port.was_reset()) {
            bail!("port {} was reset or removed", port.name());
        }
        let (ports, readings): (Vec<_>, _) = (0..2).filter_map(|index| self.read(index)).unzip();
        let router = self.router.as_ref().map(|router| {
            router.set_links_are_up(ports.iter().all(|port| port.link_up));
            router.status()
        });
        self.health.update(readings, router.as_ref());
        if let Some(cause) = self.health.dead_port() {
            bail!(cause);
        }
        for (port, was_up) in ports.iter().zip(&mut self.was_up) {
            if was_up.replace(port.link_up) != Some(port.link_up) {
                log::info!(
                    "the {} port's link is {}",
                    port.side,
                    if port.link_up { "up" } else { "down" }
                );
            }
        }
        if let [ran, core] = &ports[..]
            && self.propagates
        {
            self.propagate([ran.link_up, core.link_up]);
        }
        let missed = ports.iter().map(|port| port.missed_frames).sum();
        self.missed = (missed, if missed > self.missed.0 { self.missed.1 + 1 } else { 0 });
        let pools = self.pools();
        Ok(Hardware {
            ports,
            router,
            mbufs: pools.iter().map(|pool| pool.capacity() as u64).sum(),
            mbufs_in_use: pools.iter().map(|pool| pool.in_use() as u64).sum(),
        })
    }

    /// Every alarm of the ports and the router, with its cause if it is raised.
    pub fn alarms(&self) -> impl Iterator<Item = (&'static str, Option<String>)> {
        self.health.alarms().into_iter()
    }

    /// Whether the ports have been dropping frames for more than a passing burst.
    pub fn is_overloaded(&self) -> bool {
        self.missed.1 >= 3
    }

    fn propagate(&mut self, up: [bool; 2]) {
        self.grace = if up == [true; 2] { 0 } else { self.grace.saturating_sub(1) };
        let change = match self.held_down {
            Some(held) => up[1 - held].then_some((held, true)),
            None => (self.grace == 0 && up[0] != up[1]).then_some((usize::from(up[1]), false)),
        };
        let Some((port, to_up)) = change else { return };
        (self.held_down, self.grace) = ((!to_up).then_some(port), LINK_GRACE);
        if let Some(Err(error)) = self.ports[port].as_ref().map(|port| port.set_link(to_up)) {
            log::warn!("the {} port's link cannot follow the other's: {error}", SIDES[port]);
        }
    }
}

impl Drop for Nic {
    fn drop(&mut self) {
        let held = self.held_down.and_then(|port| self.ports[port].as_ref());
        held.map(|port| port.set_link(true));
    }
}
