//! One worker's replies and ICMP errors, within their rates.

use super::counters::{Counters, RouterEvent};
use super::inspect::{Packet, Problem};
use super::interface::{Interface, Mac};
use super::messages::Outbox;
use super::rate::RateLimit;
use crate::types::Stamp;
use std::net::IpAddr;

/// Who a frame came from.
#[derive(Clone, Copy)]
pub struct Sender {
    pub side: usize,
    pub mac: Mac,
    /// The gateway itself has rates of its own, so that others' floods do not end a tracked route.
    pub is_gateway: bool,
}

/// Each kind has a rate of its own on each side.
#[derive(Clone, Copy)]
enum Kind {
    Advertisement,
    Echo,
    Error,
    /// Path MTU discovery must not starve beside a routing loop or a scan.
    TooBig,
}

pub struct Responder {
    pub outboxes: [Outbox; 2],
    pub now: Stamp,
    /// By side, by whether it is for the gateway, and by kind.
    limits: [[[RateLimit; 4]; 2]; 2],
}

impl Responder {
    pub fn new(interfaces: &[Interface; 2]) -> Self {
        let (reply, error) = (RateLimit::new(1000, 100), RateLimit::new(100, 20));
        let limits = [[[reply, reply, error, error]; 2]; 2];
        Self { outboxes: interfaces.clone().map(Outbox::new), now: 0, limits }
    }

    fn outbox(&mut self, to: Sender, kind: Kind, counters: &Counters) -> Option<&mut Outbox> {
        if self.limits[to.side][usize::from(to.is_gateway)][kind as usize].allows(self.now) {
            return Some(&mut self.outboxes[to.side]);
        }
        counters.count(RouterEvent::RateLimited);
        None
    }

    pub fn advertise(&mut self, to: Sender, own: IpAddr, asker: IpAddr, counters: &Counters) {
        if let Some(outbox) = self.outbox(to, Kind::Advertisement, counters) {
            outbox.advertise(own, asker, to.mac);
        }
    }

    pub fn answer_ping(&mut self, to: Sender, request: &Packet, counters: &Counters) {
        if let Some(outbox) = self.outbox(to, Kind::Echo, counters) {
            outbox.answer_ping(to.mac, request);
            counters.count(RouterEvent::Echo);
        }
    }

    pub fn report(&mut self, to: Sender, problem: Problem, packet: &Packet, counters: &Counters) {
        let kind =
            if matches!(problem, Problem::TooBig { .. }) { Kind::TooBig } else { Kind::Error };
        if packet.deserves_an_error()
            && let Some(outbox) = self.outbox(to, kind, counters)
        {
            outbox.report(to.mac, problem, packet);
        }
    }
}
