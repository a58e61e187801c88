//! One worker's view of the neighbour table, and the packets that wait for a next hop's answer.

use super::buffer::Buffer;
use super::counters::RouterEvent;
use super::fast_path::Egress;
use super::inspect::{Claim, Packet, Problem};
use super::interface::{ETHER_TYPE, ETHERNET, IPV4, Mac, family};
use super::neighbours::{MOST_HOSTS, NextHop};
use super::responder::{Responder, Sender};
use super::shared::Shared;
use crate::types::{SECOND, Stamp};
use hashbrown::HashMap;
use std::collections::VecDeque;
use std::net::IpAddr;

/// RFC 4861 7.2.2: at the limit, a new packet replaces the oldest.
const MOST_WAITING: usize = 512;
const PATIENCE: Stamp = 3 * SECOND;
/// Two turns' worth of frames.
const MOST_CLAIMS: usize = 512;
const TIMER_INTERVAL: Stamp = SECOND / 10;
/// The cache is emptied this often, which tells the table what is still in use.
const CACHE_TIME: Stamp = 30 * SECOND;

struct Waiting<B> {
    hop: NextHop,
    since: Stamp,
    frame: B,
}

pub struct Resolver<B> {
    pub egress: [Egress; 2],
    /// By side and family.
    pub gateways: [[Option<Mac>; 2]; 2],
    /// Holds no next hop for which a packet waits, so that none is overtaken.
    cache: HashMap<NextHop, Mac, foldhash::fast::RandomState>,
    waiting: VecDeque<Waiting<B>>,
    /// By side, the packets whose wait is over.
    pub released: [Vec<B>; 2],
    claims: Vec<(usize, Claim)>,
    version: u64,
    timers_due: Stamp,
    cache_expires: Stamp,
}

impl<B: Buffer> Resolver<B> {
    pub fn new(shared: &Shared) -> Self {
        Self {
            egress: shared.interfaces.each_ref().map(|side| Egress::new(side, [None; 2])),
            gateways: [[None; 2]; 2],
            cache: HashMap::with_capacity_and_hasher(MOST_HOSTS + 4, Default::default()),
            waiting: VecDeque::with_capacity(MOST_WAITING),
            released: [(); 2].map(|()| Vec::with_capacity(MOST_WAITING)),
            claims: Vec::with_capacity(MOST_CLAIMS),
            version: 0,
            timers_due: 0,
            cache_expires: 0,
        }
    }

    pub fn note(&mut self, side: usize, claim: Claim) {
        if self.claims.len() < MOST_CLAIMS {
            self.claims.push((side, claim));
        }
    }

    /// Addresses a packet to its next hop, or keeps it until that has answered.
    pub fn address(
        &mut self,
        side: usize,
        mut frame: B,
        shared: &Shared,
        responder: &mut Responder,
    ) -> Option<B> {
        let (interface, counters) = (&shared.interfaces[side], &shared.counters);
        let next_hop = destination(frame.octets()).and_then(|destination| {
            let subnet =
                interface.subnet(destination).filter(|_| !interface.is_broadcast(destination))?;
            Some(if subnet.own.contains(&destination) { destination } else { subnet.gateway })
        });
        let Some(hop) = next_hop.map(|address| (side, address)) else {
            counters.count(RouterEvent::Unroutable);
            return None;
        };
        let Some(mac) = self.look_up(hop, shared, responder) else {
            if self.waiting.len() == MOST_WAITING {
                self.waiting.pop_front();
                counters.count(RouterEvent::Unresolved);
            }
            self.waiting.push_back(Waiting { hop, since: responder.now, frame });
            return None;
        };
        let (header, len) = (interface.header(mac), ETHER_TYPE + interface.tag_len());
        let is_addressed = frame.grow_front_if(interface.tag_len(), |octets| {
            octets[..len].copy_from_slice(&header[..len]);
            true
        });
        if !is_addressed {
            counters.count(RouterEvent::NoBuffer);
        }
        is_addressed.then_some(frame)
    }

    fn look_up(&mut self, hop: NextHop, shared: &Shared, responder: &mut Responder) -> Option<Mac> {
        if let Some(&mac) = self.cache.get(&hop) {
            return Some(mac);
        } else if self.waiting.iter().rev().any(|packet| packet.hop == hop) {
            return None;
        }
        let (now, outbox) = (responder.now, &mut responder.outboxes[hop.0]);
        let found =
            shared.try_neighbours(|table| table.resolve(hop, now, outbox, &shared.counters));
        match found {
            Some(Some(mac)) => drop(self.cache.insert(hop, mac)),
            Some(None) => {}
            None => self.timers_due = 0,
        }
        found.flatten()
    }

    /// Brings the table and this view of it up to date, if either is behind.
    #[inline]
    pub fn update(&mut self, shared: &Shared, responder: &mut Responder) {
        if responder.now >= self.timers_due
            || !self.claims.is_empty()
            || shared.version() != self.version
        {
            self.synchronise(shared, responder);
        }
    }

    #[inline(never)]
    fn synchronise(&mut self, shared: &Shared, responder: &mut Responder) {
        let now = responder.now;
        shared.try_neighbours(|table| {
            for (side, claim) in self.claims.drain(..) {
                table.learn(side, &claim, now);
            }
            if now >= self.timers_due {
                self.timers_due = now + TIMER_INTERVAL;
                table.run_timers(now, &mut responder.outboxes);
            } else if table.version == self.version {
                return;
            }
            if table.version != self.version || now >= self.cache_expires {
                (self.version, self.cache_expires) = (table.version, now + CACHE_TIME);
                self.cache.clear();
                self.gateways = [0, 1].map(|side| table.gateway_macs(side));
                self.egress =
                    [0, 1].map(|side| Egress::new(&shared.interfaces[side], self.gateways[side]));
            }
            for _ in 0..self.waiting.len() {
                let Some(mut packet) = self.waiting.pop_front() else { break };
                let (side, _) = packet.hop;
                if now >= packet.since + PATIENCE {
                    self.give_up(1 - side, &mut packet.frame, shared, responder);
                } else if let Some(mac) =
                    table.resolve(packet.hop, now, &mut responder.outboxes[side], &shared.counters)
                {
                    self.cache.insert(packet.hop, mac);
                    self.released[side].push(packet.frame);
                } else {
                    self.waiting.push_back(packet);
                }
            }
        });
    }

    /// The error goes by way of the gateway of the side that the packet came from.
    fn give_up(&self, side: usize, frame: &mut B, shared: &Shared, responder: &mut Responder) {
        shared.counters.count(RouterEvent::Unresolved);
        if let Some(packet) = Packet::parse(frame.octets())
            && let Some(mac) = self.gateways[side][family(packet.source)]
        {
            let to = Sender { side, mac, is_gateway: false };
            responder.report(to, Problem::HostUnreachable, &packet, &shared.counters);
        }
    }
}

#[inline]
fn destination(frame: &[u8]) -> Option<IpAddr> {
    let packet = frame.get(ETHERNET..)?;
    Some(if frame[ETHER_TYPE..ETHERNET] == IPV4 {
        IpAddr::from(*packet.get(16..)?.first_chunk::<4>()?)
    } else {
        IpAddr::from(*packet.get(24..)?.first_chunk::<16>()?)
    })
}
