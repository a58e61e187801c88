//! The two DPDK ports: opening them, the workers' queues on them, and their state.

use super::worker::{BURST, Habits, Ports};
use super::{Hardware, PortStatus};
use crate::config::{Config, Mode};
use crate::engine::Frame;
use anyhow::{Context, Result};
use capcache_dpdk::{
    Checksum, Eal, Lcore, Mbuf, Pool, Port, PortConfig, PortSpec, RxQueue, TxQueue,
};
use std::time::Duration;

const SIDES: [&str; 2] = ["ran", "core"];
/// Frames that one worker may hold: behind lookups, before a full TX queue, and in its pool cache.
const MBUFS_PER_WORKER: u32 = 4096;
/// Checks for which a port that was taken down and up again may find its link.
const LINK_GRACE: u32 = 100;

pub struct Source {
    pool: Pool,
    /// Whether every port's verdict covers SCTP's CRC32c.
    checks_sctp: bool,
}

impl Frame for Mbuf {
    type Pool = Source;

    #[inline(always)]
    fn head(&self) -> &[u8] {
        self.data()
    }

    #[inline(always)]
    fn is_contiguous(&self) -> bool {
        Mbuf::is_contiguous(self)
    }

    fn copy_to(&self, out: &mut Vec<u8>) {
        Mbuf::copy_to(self, out);
    }

    #[inline(always)]
    fn rewrite(&mut self, write: impl FnOnce(&mut [u8]) -> Option<usize>) -> bool {
        Mbuf::is_contiguous(self) && write(self.room_mut()).is_some_and(|len| self.set_len(len))
    }

    #[inline]
    fn make(source: &mut Source, head: &[u8], body: &[u8]) -> Option<Self> {
        let (mut frame, len) = (source.pool.alloc()?, head.len() + body.len());
        let fits = frame.rewrite(|room| {
            let (first, second) = room.get_mut(..len)?.split_at_mut(head.len());
            first.copy_from_slice(head);
            second.copy_from_slice(body);
            Some(len)
        });
        if fits { Some(frame) } else { source.pool.alloc_from(&[head, body].concat()) }
    }

    #[inline(always)]
    fn udp_is_verified(&self) -> bool {
        self.l4_checksum() == Checksum::Good && self.ip_checksum() != Checksum::Bad
    }

    #[inline(always)]
    fn sctp_is_verified(&self, source: &Source) -> bool {
        source.checks_sctp && self.l4_checksum() == Checksum::Good
    }
}

pub struct Queues {
    queues: [Option<(RxQueue, TxQueue)>; 2],
    _lcore: Lcore,
}

impl Ports for Queues {
    type Frame = Mbuf;

    #[inline]
    fn receive(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        if let Some((rx, _)) = &mut self.queues[port] {
            rx.receive_at_most(frames, BURST);
            frames.iter().for_each(Mbuf::prefetch);
        }
    }

    #[inline]
    fn send(&mut self, port: usize, frames: &mut Vec<Mbuf>) {
        if let Some((_, tx)) = &mut self.queues[port] {
            tx.send(frames);
        }
    }

    #[inline]
    fn free(&mut self, frames: &mut Vec<Mbuf>) {
        Mbuf::free_all(frames);
    }
}

/// The ports that a configuration names, by side. This touches no device.
pub fn specs(config: &Config) -> Result<[Option<PortSpec>; 2]> {
    let parse = |side, text: &Option<String>| {
        text.as_deref().map(str::parse).transpose().with_context(|| format!("dpdk.{side}"))
    };
    Ok([parse(SIDES[0], &config.dpdk.ran)?, parse(SIDES[1], &config.dpdk.core)?])
}

pub fn port_config(config: &Config) -> PortConfig {
    let dpdk = &config.dpdk;
    PortConfig {
        queues: dpdk.cores.len() as u16,
        mtu: dpdk.receive_mtu.unwrap_or(dpdk.mtu) as u16,
        descriptors: dpdk.descriptors,
        spare_mbufs: MBUFS_PER_WORKER * dpdk.cores.len() as u32,
        outgoing: config.mode == Mode::Tap,
        ..PortConfig::default()
    }
}

pub struct Nic {
    eal: Eal,
    ports: [Option<Port>; 2],
    pub habits: Habits,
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
        let (specs, port_config) = (specs(config)?, port_config(config));
        let named: Vec<_> = specs.iter().flatten().cloned().collect();
        let eal = Eal::init(&named, &port_config, &config.dpdk.eal_args)?;
        let open = |port: usize| {
            specs[port]
                .as_ref()
                .map(|spec| {
                    Port::open(eal, spec, &port_config)
                        .with_context(|| format!("dpdk.{}", SIDES[port]))
                })
                .transpose()
        };
        // memif holds its sender back and loses nothing, and in a lab workers share cores.
        let can_wait = config.dpdk.idle_sleep_us > 0
            || named.iter().all(|spec| spec.name().starts_with("net_memif"));
        let habits = Habits {
            inline: config.mode == Mode::Inline,
            idle_sleep: Duration::from_micros(config.dpdk.idle_sleep_us),
            ring_patience: if can_wait { 100_000_000 } else { 0 },
        };
        let propagates = config.dpdk.propagate_link_state && habits.inline;
        Ok(Self {
            eal,
            ports: [open(0)?, open(1)?],
            habits,
            propagates,
            was_up: [None; 2],
            held_down: None,
            grace: LINK_GRACE,
            missed: (0, 0),
        })
    }

    pub fn numa_node(&self) -> Option<u32> {
        self.ports.iter().flatten().find_map(Port::numa_node)
    }

    pub fn pools(&self) -> Vec<Pool> {
        self.ports.iter().flatten().map(Port::pool).collect()
    }

    /// For each worker, what gives it its queues once it runs on its core.
    pub fn openers(
        &self,
        workers: usize,
    ) -> Vec<impl FnOnce() -> Result<(Queues, Source)> + Send + use<>> {
        let mut queues = self
            .ports
            .each_ref()
            .map(|port| port.iter().flat_map(Port::take_queues).collect::<Vec<_>>().into_iter());
        let checks_sctp = self.ports.iter().flatten().all(|port| port.offloads().rx_sctp_checksum);
        // New frames mostly leave among the core's, and a port frees a run of one pool's fastest.
        let (eal, pool) = (self.eal, self.pools().last().copied());
        let opener = |_| {
            let queues = queues.each_mut().map(Iterator::next);
            move || {
                Ok((
                    Queues { queues, _lcore: eal.register_thread()? },
                    Source { pool: pool.context("no port is configured")?, checks_sctp },
                ))
            }
        };
        (0..workers).map(opener).collect()
    }

    /// Reads the ports, and follows their links. Call it ten times a second.
    ///
    /// It ends the process if a port was reset, since only a new start brings its queues back.
    pub fn check(&mut self) -> Hardware {
        if let Some(port) = self.ports.iter().flatten().find(|port| port.was_reset()) {
            log::error!("port {} was reset; ending, so as to be restarted", port.name());
            std::process::exit(1);
        }
        let status = |(port, side): (&Option<Port>, &'static str)| {
            let (link, stats) = port.as_ref().map(|port| (port.link(), port.stats()))?;
            Some(PortStatus {
                side,
                link_up: link.up,
                received_frames: stats.rx_frames,
                received_octets: stats.rx_octets,
                sent_frames: stats.tx_frames,
                sent_octets: stats.tx_octets,
                missed_frames: stats.rx_missed + stats.rx_no_mbuf,
                errors: stats.rx_errors + stats.tx_errors,
            })
        };
        let ports: Vec<_> = self.ports.iter().zip(SIDES).filter_map(status).collect();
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
        Hardware {
            ports,
            mbufs: pools.iter().map(|pool| pool.capacity() as u64).sum(),
            mbufs_in_use: pools.iter().map(|pool| pool.in_use() as u64).sum(),
        }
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
