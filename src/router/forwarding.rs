//! One worker's router: each burst takes the fast path as far as it can, and then the slow one.

use super::buffer::Buffer;
use super::counters::RouterEvent;
use super::fast_path::{Ingress, LOW_HOP_LIMIT, lower_ttl};
use super::fragment::fragment;
use super::inspect::{Action, Packet, inspect, vlan_of};
use super::interface::{ETHERNET, Mac, family};
use super::resolver::Resolver;
use super::responder::{Responder, Sender};
use super::shared::Shared;
use crate::types::Stamp;
use smoltcp::wire::Ipv6Packet;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

/// Sides are numbered as ports are: 0 is the RAN's, and 1 the core's.
pub struct Router<B: Buffer> {
    shared: Arc<Shared>,
    pool: B::Pool,
    ingress: [Ingress; 2],
    resolver: Resolver<B>,
    responder: Responder,
    /// The hash and hop limit of recent packets that had few hops left.
    nearly_expired: [(u64, u8); 64],
    rest: Vec<B>,
    scratch: Vec<u8>,
}

impl<B: Buffer> Router<B> {
    pub fn new(shared: Arc<Shared>, pool: B::Pool) -> Self {
        Self {
            pool,
            ingress: [0, 1].map(|side| Ingress::new(&shared.interfaces, side)),
            resolver: Resolver::new(&shared),
            responder: Responder::new(&shared.interfaces),
            nearly_expired: [(0, 0); _],
            rest: Vec::with_capacity(2048),
            scratch: Vec::with_capacity(1 << 14),
            shared,
        }
    }

    /// The side of a frame, where both are VLANs of one port.
    #[inline]
    pub fn side_of(&self, frame: &mut B) -> usize {
        usize::from(vlan_of(frame.octets()).0 == self.shared.interfaces[1].vlan.unwrap_or(0))
    }

    /// Leaves in `frames` only the packets that are in transit.
    #[inline]
    pub fn receive(&mut self, side: usize, frames: &mut Vec<B>) {
        let taken = self.ingress[side].take(frames);
        if taken < frames.len() {
            self.receive_slowly(side, frames, taken);
        }
    }

    /// Addresses the packets that are to leave each side, from `first` on, and adds the router's
    /// own. Call it on every turn, since it also runs the timers.
    #[inline]
    pub fn send(&mut self, now: Stamp, frames: [&mut Vec<B>; 2], first: [usize; 2]) {
        self.responder.now = now;
        self.resolver.update(&self.shared, &mut self.responder);
        for (side, (frames, first)) in frames.into_iter().zip(first).enumerate() {
            if !self.resolver.released[side].is_empty() {
                frames.splice(first..first, self.resolver.released[side].drain(..));
            }
            if first < frames.len() {
                let done = first + self.resolver.egress[side].address(&mut frames[first..]);
                if done < frames.len() {
                    self.send_slowly(side, frames, done);
                }
            }
            if !self.responder.outboxes[side].is_empty() {
                self.send_own(side, frames);
            }
        }
    }

    #[inline(never)]
    fn send_slowly(&mut self, side: usize, frames: &mut Vec<B>, first: usize) {
        self.rest.extend(frames.drain(first..));
        for frame in self.rest.drain(..) {
            frames.extend(self.resolver.address(side, frame, &self.shared, &mut self.responder));
        }
    }

    #[inline(never)]
    fn send_own(&mut self, side: usize, frames: &mut Vec<B>) {
        self.responder.outboxes[side].drain(|octets| match B::copy_of(&self.pool, octets) {
            Some(frame) => frames.push(frame),
            None => self.shared.counters.count(RouterEvent::NoBuffer),
        });
    }

    #[inline(never)]
    fn receive_slowly(&mut self, side: usize, frames: &mut Vec<B>, first: usize) {
        let mut rest = std::mem::take(&mut self.rest);
        rest.extend(frames.drain(first..));
        for mut frame in rest.drain(..) {
            if self.ingress[side].take(std::slice::from_mut(&mut frame)) == 1
                || self.handle(side, &mut frame, frames)
            {
                frames.push(frame);
            }
        }
        self.rest = rest;
    }

    /// True if the frame is to be forwarded. Fragments that take its place go to `transit`.
    fn handle(&mut self, side: usize, frame: &mut B, transit: &mut Vec<B>) -> bool {
        let Shared { interfaces, counters, .. } = &*self.shared;
        let (here, there) = (&interfaces[side], &interfaces[1 - side]);
        let (vlan, tag_len) = vlan_of(frame.octets());
        let macs = frame.octets().as_chunks().0.first_chunk::<2>().copied();
        let Some(macs) = macs.filter(|_| vlan == here.vlan.unwrap_or(0)) else {
            counters.count(RouterEvent::NotForUs);
            return false;
        };
        frame.shrink_front(tag_len);
        let octets = frame.octets();

        match (inspect(here, there, macs, octets), Packet::parse(octets)) {
            (Action::Drop(event), _) => counters.count(event),
            (Action::Learn { claim, .. }, _) if here.has(claim.address) => {
                counters.count(RouterEvent::AddressConflict);
            }
            (Action::Learn { claim, asks_for }, _) => {
                counters.count(RouterEvent::Neighbour);
                self.resolver.note(side, claim);
                if let Some(own) = asks_for {
                    let to = self.sender(side, claim.mac.unwrap_or(macs[1]), claim.address);
                    self.responder.advertise(to, own, claim.address, counters);
                }
            }
            (Action::AnswerPing, Some(packet)) if self.shared.forwards(family(packet.source)) => {
                let to = self.sender(side, macs[1], packet.source);
                self.responder.answer_ping(to, &packet, counters);
            }
            (Action::AnswerPing, _) => counters.count(RouterEvent::EchoRefused),
            (Action::Refuse(event, problem), Some(packet)) => {
                counters.count(event);
                let to = self.sender(side, macs[1], packet.source);
                self.responder.report(to, problem, &packet, counters);
            }
            (Action::Forward, Some(packet)) => {
                if packet.hop_limit <= LOW_HOP_LIMIT
                    && has_looped(&mut self.nearly_expired, &packet)
                {
                    counters.count(RouterEvent::Looped);
                }
                let (is_v4, hop_limit) = (packet.source.is_ipv4(), packet.hop_limit);
                if is_v4 {
                    lower_ttl(&mut octets[ETHERNET..]);
                } else {
                    Ipv6Packet::new_unchecked(&mut octets[ETHERNET..]).set_hop_limit(hop_limit - 1);
                }
                return true;
            }
            (Action::Fragment, Some(packet)) => {
                counters.count(RouterEvent::Fragmented);
                let end = ETHERNET + packet.octets.len();
                let packet = &mut octets[ETHERNET..end];
                lower_ttl(packet);
                fragment(packet, there.mtu, &mut self.scratch, |piece| {
                    match B::copy_of(&self.pool, piece) {
                        Some(frame) => transit.push(frame),
                        None => counters.count(RouterEvent::NoBuffer),
                    }
                });
            }
            (_, None) => counters.count(RouterEvent::Malformed),
        }
        false
    }

    fn sender(&self, side: usize, mac: Mac, address: IpAddr) -> Sender {
        let is_gateway = self.resolver.gateways[side][family(address)] == Some(mac)
            && self.shared.interfaces[side].is_on_link(address);
        Sender { side, mac, is_gateway }
    }
}

/// Whether the packet passed a moment ago with more hops left. A traceroute's probes differ from
/// each other, and have more hops each time.
fn has_looped(recent: &mut [(u64, u8)], packet: &Packet) -> bool {
    let identity = (packet.source, packet.destination, packet.payload);
    let hash = foldhash::quality::FixedState::default().hash_one(identity);
    let slot = &mut recent[hash as usize % recent.len()];
    let (last_hash, last_hop_limit) = std::mem::replace(slot, (hash, packet.hop_limit));
    !packet.payload.is_empty() && last_hash == hash && last_hop_limit > packet.hop_limit
}
