//! The neighbour table: the gateways, and the hosts on either link to which packets are sent.
//!
//! Only a packet that needs a host makes an entry. What others say of themselves merely updates
//! one, so no flood of ARP or neighbour discovery can fill the table.

use super::counters::{Counters, RouterEvent};
use super::inspect::Claim;
use super::interface::{Interface, Mac, family};
use super::messages::Outbox;
use super::rate::RateLimit;
use crate::types::{SECOND, Stamp};
use hashbrown::HashMap;
use std::collections::VecDeque;
use std::net::IpAddr;

/// The most hosts, and the most of them that may be new at once.
pub const MOST_HOSTS: usize = 4096;
const MOST_NEW: usize = 256;
/// RFC 4861 10: RETRANS_TIMER, MAX_UNICAST_SOLICIT and REACHABLE_TIME.
const PROBE_INTERVAL: Stamp = SECOND;
const MOST_PROBES: u8 = 3;
const REACHABLE_TIME: Stamp = 30 * SECOND;
const UNUSED_TIME: Stamp = 300 * SECOND;
/// Well under the 260 s for which a switch remembers a group (RFC 3810 9.4).
const REPORT_INTERVAL: Stamp = 60 * SECOND;
const ANNOUNCEMENTS: u8 = 3;

/// A side, and an address on its link.
pub type NextHop = (usize, IpAddr);

#[derive(Clone, Copy, Default)]
struct Entry {
    mac: Option<Mac>,
    has_answered: bool,
    /// Solicitations since the last answer, and when the next is due.
    probes: u8,
    next_probe: Stamp,
    used: Stamp,
}

impl Entry {
    /// True if the MAC address changed.
    fn update(&mut self, claim: &Claim) -> bool {
        let mac = claim.mac.or(self.mac);
        let changes = mac != self.mac;
        if mac.is_none() || changes && self.mac.is_some() && !claim.overrides {
            return false;
        }
        self.mac = mac;
        if claim.is_solicited {
            (self.has_answered, self.probes) = (true, 0);
        }
        changes
    }

    fn probe(&mut self, address: IpAddr, now: Stamp, outbox: &mut Outbox) {
        // After a probe that went unanswered, the address may have moved to another MAC address.
        outbox.solicit(address, self.mac.filter(|_| self.probes == 0));
        (self.probes, self.next_probe) = (self.probes.saturating_add(1), now + PROBE_INTERVAL);
    }
}

pub struct Neighbours {
    /// By side and family. They are probed every second, and keep their last MAC address for ever.
    gateways: [[Option<(IpAddr, Entry)>; 2]; 2],
    hosts: HashMap<NextHop, Entry, foldhash::fast::RandomState>,
    /// The latest hosts to be entered, oldest first.
    new: VecDeque<NextHop>,
    solicitations: RateLimit,
    announcements_left: u8,
    next_announcement: Stamp,
    /// Rises whenever a MAC address is learned, changed or forgotten.
    pub version: u64,
}

impl Neighbours {
    pub fn new(interfaces: &[Interface; 2]) -> Self {
        let gateways = |side: &Interface| {
            side.subnets.map(|subnet| subnet.map(|subnet| (subnet.gateway, Entry::default())))
        };
        Self {
            gateways: interfaces.each_ref().map(gateways),
            hosts: HashMap::with_capacity_and_hasher(2 * MOST_HOSTS, Default::default()),
            new: VecDeque::with_capacity(MOST_NEW),
            solicitations: RateLimit::new(1000, MOST_NEW as u64),
            announcements_left: ANNOUNCEMENTS,
            next_announcement: 0,
            version: 0,
        }
    }

    pub fn hosts(&self) -> usize {
        self.hosts.len()
    }

    pub fn gateway_macs(&self, side: usize) -> [Option<Mac>; 2] {
        self.gateways[side].map(|gateway| gateway?.1.mac)
    }

    /// Whether the gateway has answered one of the last three probes that have had their time.
    pub fn gateway_answers(&self, side: usize, family: usize) -> bool {
        self.gateways[side][family]
            .is_some_and(|(_, entry)| entry.has_answered && entry.probes <= MOST_PROBES)
    }

    fn gateway(&mut self, (side, address): NextHop) -> Option<&mut Entry> {
        let (gateway, entry) = self.gateways[side][family(address)].as_mut()?;
        (*gateway == address).then_some(entry)
    }

    /// The MAC address of a next hop. An unknown host is entered and asked for.
    pub fn resolve(
        &mut self,
        hop: NextHop,
        now: Stamp,
        outbox: &mut Outbox,
        counters: &Counters,
    ) -> Option<Mac> {
        if let Some(entry) = self.gateway(hop) {
            return entry.mac;
        } else if let Some(entry) = self.hosts.get_mut(&hop) {
            entry.used = now;
            return entry.mac;
        } else if !self.solicitations.allows(now) {
            counters.count(RouterEvent::RateLimited);
            return None;
        }
        self.make_room(counters);
        let mut entry = Entry { used: now, ..Entry::default() };
        entry.probe(hop.1, now, outbox);
        self.hosts.insert(hop, entry);
        self.new.push_back(hop);
        None
    }

    /// RFC 6583: a scan of the subnet pushes out its own unanswered entries before any other.
    fn make_room(&mut self, counters: &Counters) {
        let oldest_new = if self.new.len() == MOST_NEW { self.new.pop_front() } else { None };
        let mut victim =
            oldest_new.filter(|hop| self.hosts.get(hop).is_some_and(|entry| entry.mac.is_none()));
        if victim.is_none() && self.hosts.len() >= MOST_HOSTS {
            let rank = |entry: &Entry| (entry.mac.is_some(), entry.used);
            victim = self.hosts.iter().min_by_key(|(_, entry)| rank(entry)).map(|(hop, _)| *hop);
        }
        if let Some(entry) = victim.and_then(|hop| self.hosts.remove(&hop)) {
            self.version += u64::from(entry.mac.is_some());
            counters.count(RouterEvent::NeighbourEvicted);
        }
    }

    pub fn learn(&mut self, side: usize, claim: &Claim, now: Stamp) {
        let hop = (side, claim.address);
        if let Some(entry) = self.gateway(hop) {
            let changed = entry.update(claim);
            self.version += u64::from(changed);
        } else if let Some(entry) = self.hosts.get_mut(&hop) {
            self.version += u64::from(entry.update(claim));
            if entry.probes == 0 && claim.is_solicited {
                entry.next_probe = now + REACHABLE_TIME;
            }
        }
    }

    /// Sends the probes and announcements that are due, and forgets hosts that are gone or unused.
    pub fn run_timers(&mut self, now: Stamp, outboxes: &mut [Outbox; 2]) {
        if now >= self.next_announcement {
            for outbox in outboxes.iter_mut() {
                outbox.report_groups();
                if self.announcements_left > 0 {
                    outbox.announce();
                }
            }
            self.announcements_left = self.announcements_left.saturating_sub(1);
            self.next_announcement =
                now + if self.announcements_left > 0 { PROBE_INTERVAL } else { REPORT_INTERVAL };
        }

        for (gateways, outbox) in self.gateways.iter_mut().zip(outboxes.iter_mut()) {
            for (address, entry) in gateways.iter_mut().flatten() {
                if now >= entry.next_probe {
                    entry.probe(*address, now, outbox);
                }
            }
        }

        self.hosts.retain(|&(side, address), entry| {
            if now < entry.next_probe {
                return true;
            } else if entry.probes >= MOST_PROBES || now > entry.used + UNUSED_TIME {
                self.version += u64::from(entry.mac.is_some());
                return false;
            } else if self.solicitations.allows(now) {
                entry.probe(address, now, &mut outboxes[side]);
            }
            true
        });
    }
}
