//! What the workers' routers have in common, and what the control plane reads of it.

use super::counters::{Counters, RouterEvent};
use super::interface::{ALL_NODES, Interface, Mac, group_mac};
use super::neighbours::Neighbours;
use crate::config::Routed;
use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayStatus {
    /// `ran` or `core`.
    pub side: &'static str,
    pub address: IpAddr,
    pub answers: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouterStatus {
    pub gateways: Vec<GatewayStatus>,
    /// For IPv4 and for IPv6: whether it is configured, and cannot be forwarded just now.
    pub refuses_ping: [bool; 2],
    /// The hosts in the neighbour table.
    pub neighbours: usize,
    /// By [`RouterEvent`].
    pub events: [u64; RouterEvent::COUNT],
}

pub struct Shared {
    pub(super) interfaces: [Interface; 2],
    pub(super) counters: Counters,
    /// A worker only ever tries this lock, and comes back on its next turn if it is taken.
    neighbours: Mutex<Neighbours>,
    /// These three are copies of what the table says, to be read without the lock.
    version: AtomicU64,
    hosts: AtomicUsize,
    gateway_answers: [[AtomicBool; 2]; 2],
    links_are_up: AtomicBool,
}

impl Shared {
    /// `macs` are those of the RAN port and the core port, and `mtu` is for a side that names none.
    pub fn new(config: &Routed, macs: [Mac; 2], mtu: usize) -> Self {
        let interfaces =
            [Interface::new(&config.ran, macs[0], mtu), Interface::new(&config.core, macs[1], mtu)];
        Self {
            neighbours: Mutex::new(Neighbours::new(&interfaces)),
            interfaces,
            counters: Counters::default(),
            version: 0.into(),
            hosts: 0.into(),
            gateway_answers: Default::default(),
            links_are_up: true.into(),
        }
    }

    /// The multicast addresses that a side's port has to receive.
    pub fn groups(&self, side: usize) -> Vec<Mac> {
        let interface = &self.interfaces[side];
        interface.groups().chain(interface.subnets[1].map(|_| ALL_NODES)).map(group_mac).collect()
    }

    pub fn set_links_are_up(&self, up: bool) {
        self.links_are_up.store(up, Relaxed);
    }

    pub fn status(&self) -> RouterStatus {
        let mut gateways = Vec::new();
        for (index, side) in ["ran", "core"].into_iter().enumerate() {
            for (subnet, answers) in
                self.interfaces[index].subnets.iter().zip(&self.gateway_answers[index])
            {
                let answers = answers.load(Relaxed);
                gateways.extend(subnet.map(|subnet| GatewayStatus {
                    side,
                    address: subnet.gateway,
                    answers,
                }));
            }
        }
        RouterStatus {
            gateways,
            refuses_ping: [0, 1].map(|family| {
                self.interfaces[0].subnets[family].is_some() && !self.forwards(family)
            }),
            neighbours: self.hosts.load(Relaxed),
            events: std::array::from_fn(|index| self.counters.get(RouterEvent::ALL[index])),
        }
    }

    /// Whether packets of this family can cross in both directions.
    pub(super) fn forwards(&self, family: usize) -> bool {
        self.links_are_up.load(Relaxed)
            && self.gateway_answers.iter().all(|side| side[family].load(Relaxed))
    }

    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    /// Runs `work` on the table, unless another worker has it.
    pub(super) fn try_neighbours<T>(&self, work: impl FnOnce(&mut Neighbours) -> T) -> Option<T> {
        let mut table = self.neighbours.try_lock().ok()?;
        let result = work(&mut table);
        self.version.store(table.version, Relaxed);
        self.hosts.store(table.hosts(), Relaxed);
        for (side, families) in self.gateway_answers.iter().enumerate() {
            for (family, answers) in families.iter().enumerate() {
                answers.store(table.gateway_answers(side, family), Relaxed);
            }
        }
        Some(result)
    }
}
