//! Tells from readings of the ports, ten a second, whether frames really pass.

use crate::router::{RouterEvent, RouterStatus};
use std::collections::HashMap;

/// Times, in readings.
const SECOND: u32 = 10;
/// A NIC takes some seconds to find its link.
const LINK_PATIENCE: u32 = 5 * SECOND;
/// Longer than the 30 s between SCTP's heartbeats, and between NS-ALIVEs.
const UNICAST_PATIENCE: u32 = 45 * SECOND;
const SEND_PATIENCE: u32 = 5 * SECOND;
const SILENCE_PATIENCE: u32 = 10 * SECOND;
/// How long an alarm for a passing event stays raised.
const HOLD: u32 = 60 * SECOND;
/// A broadcast is going round if within a second it arrives so often on each port, or on one.
const COPIES_ON_EACH: u32 = 10;
const COPIES_ON_ONE: u32 = 100;

/// What the workers saw on a port since the last reading.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub unicast: bool,
    /// Whether they offered the port a frame.
    pub sending: bool,
    /// The hashes of some of the broadcasts and multicasts.
    pub broadcasts: Vec<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub side: &'static str,
    pub link_up: bool,
    pub traffic: Traffic,
    /// On a NIC: the frames that it says it has sent or failed to send.
    pub sent_by_nic: Option<u64>,
    /// On a VF: how often its PF's link has come or gone, and whether it is up.
    pub physical_link: Option<(u64, bool)>,
}

#[derive(Default)]
struct PortHealth {
    last: Reading,
    link_down_for: u32,
    without_unicast_for: u32,
    broadcasts_since_unicast: usize,
    /// Since frames were first offered in vain: the readings, and those with more frames.
    unsent: Option<(u32, u32)>,
    /// Since the PF's link came back.
    silent_for: Option<u32>,
}

impl PortHealth {
    fn update(&mut self, reading: Reading) {
        let traffic = &reading.traffic;
        let received = traffic.unicast || !traffic.broadcasts.is_empty();
        self.link_down_for = if reading.link_up { 0 } else { self.link_down_for.saturating_add(1) };

        if traffic.unicast || !reading.link_up {
            (self.without_unicast_for, self.broadcasts_since_unicast) = (0, 0);
        } else {
            self.without_unicast_for = self.without_unicast_for.saturating_add(1);
            self.broadcasts_since_unicast += traffic.broadcasts.len();
        }

        let is_stuck = reading.link_up
            && !received
            && reading.sent_by_nic.is_some_and(|sent| Some(sent) == self.last.sent_by_nic);
        self.unsent = (self.unsent.or(traffic.sending.then_some((0, 0))).filter(|_| is_stuck)).map(
            |(readings, offers)| (readings.saturating_add(1), offers + u32::from(traffic.sending)),
        );

        self.silent_for = match (self.last.physical_link, reading.physical_link) {
            (Some((before, _)), Some((changes, up))) if changes != before => up.then_some(0),
            _ => self.silent_for.filter(|_| !received).map(|readings| readings + 1),
        };
        self.last = reading;
    }

    fn death(&self) -> Option<String> {
        let sign = if self.unsent.is_some_and(|(time, offers)| time >= SEND_PATIENCE && offers >= 3)
        {
            "has a link, but has neither sent what it was given nor received anything"
        } else if self.silent_for >= Some(SILENCE_PATIENCE) {
            "has received nothing since its physical port came back, which may have reset it"
        } else {
            return None;
        };
        Some(format!("the {} port {sign}", self.last.side))
    }
}

#[derive(Default)]
pub struct Health {
    ports: [PortHealth; 2],
    readings: u32,
    /// How often each broadcast has come on each port in this second.
    copies: HashMap<u64, [u32; 2]>,
    router: RouterStatus,
    /// The readings for which these alarms stay raised.
    bridging_loop: u32,
    routing_loop: u32,
    address_conflict: u32,
}

impl Health {
    pub fn update(&mut self, ports: Vec<Reading>, router: Option<&RouterStatus>) {
        self.readings = self.readings.wrapping_add(1);
        if self.readings.is_multiple_of(SECOND) {
            self.copies.clear();
        }
        let mut is_circling = false;
        for (index, (port, reading)) in self.ports.iter_mut().zip(ports).enumerate() {
            for &hash in &reading.traffic.broadcasts {
                let copies = self.copies.entry(hash).or_default();
                copies[index] += 1;
                is_circling |= copies[index] >= COPIES_ON_ONE
                    || copies.iter().all(|&count| count >= COPIES_ON_EACH);
            }
            port.update(reading);
        }

        let router = router.cloned().unwrap_or_default();
        let rose =
            |event: RouterEvent| router.events[event as usize] > self.router.events[event as usize];
        for (left, happened) in [
            (&mut self.bridging_loop, is_circling),
            (&mut self.routing_loop, rose(RouterEvent::Looped)),
            (&mut self.address_conflict, rose(RouterEvent::AddressConflict)),
        ] {
            *left = if happened { HOLD } else { left.saturating_sub(1) };
        }
        self.router = router;
    }

    /// Why a port is taken to have lost its queues, which only a new start brings back.
    pub fn dead_port(&self) -> Option<String> {
        self.ports.iter().find_map(PortHealth::death)
    }

    /// Every alarm, with its cause if it is raised.
    pub fn alarms(&self) -> [(&'static str, Option<String>); 5] {
        let ports_that = |have: fn(&PortHealth) -> bool, cause: &str| {
            let ports = self.ports.iter().filter(|port| have(port));
            joined(ports.map(|port| format!("the {} port {cause}", port.last.side)))
        };
        let only_broadcasts = ports_that(
            |port| {
                port.without_unicast_for >= UNICAST_PATIENCE && port.broadcasts_since_unicast >= 3
            },
            "receives only broadcasts: check the cabling, and that an inline VF is promiscuous",
        );
        let loops = [
            (
                self.bridging_loop,
                "the same broadcast keeps arriving: something else joins the two sides, or one has a loop",
            ),
            (
                self.routing_loop,
                "packets come back until their hop limit runs out: a gateway routes them here again",
            ),
        ];
        let loops = loops.into_iter().filter(|(left, _)| *left > 0).map(|(_, cause)| cause.into());
        let gateways = (self.router.gateways.iter())
            .filter(|gateway| !gateway.answers && self.readings > LINK_PATIENCE)
            .map(|gateway| {
                format!("the {} gateway {} does not answer", gateway.side, gateway.address)
            });
        let conflict = "another host claims one of the addresses under [routed]";
        [
            ("link_down", ports_that(|port| port.link_down_for >= LINK_PATIENCE, "has no link")),
            ("only_broadcasts", only_broadcasts),
            ("loop", joined(loops)),
            ("gateway", joined(gateways)),
            ("address_conflict", (self.address_conflict > 0).then(|| conflict.into())),
        ]
    }
}

fn joined(causes: impl Iterator<Item = String>) -> Option<String> {
    causes.reduce(|all, cause| format!("{all}; {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn idle() -> Reading {
        Reading { side: "ran", link_up: true, ..Reading::default() }
    }

    fn with(traffic: Traffic) -> Reading {
        Reading { traffic, ..idle() }
    }

    fn broadcasts(hashes: &[u64]) -> Reading {
        with(Traffic { broadcasts: hashes.to_vec(), ..Traffic::default() })
    }

    fn unicast() -> Reading {
        with(Traffic { unicast: true, ..Traffic::default() })
    }

    /// Gives the alarms that are raised after so many seconds of the same readings.
    fn after(health: &mut Health, seconds: u32, ports: &[Reading]) -> Vec<&'static str> {
        (0..seconds * SECOND).for_each(|_| health.update(ports.to_vec(), None));
        health.alarms().into_iter().filter_map(|(name, cause)| cause.map(|_| name)).collect()
    }

    #[test]
    fn an_idle_link_raises_nothing_and_a_lost_one_does() {
        let (health, down) = (&mut Health::default(), Reading { link_up: false, ..idle() });
        assert!(after(health, 100, &[idle(), idle()]).is_empty());
        assert!(after(health, 4, &[idle(), down.clone()]).is_empty());
        assert_eq!(after(health, 1, &[idle(), down]), ["link_down"]);
        assert!(after(health, 1, &[idle(), idle()]).is_empty());
        assert_eq!(health.dead_port(), None);
    }

    #[test]
    fn broadcasts_alone_raise_an_alarm_until_a_unicast_comes() {
        let health = &mut Health::default();
        assert!(after(health, 44, &[broadcasts(&[1]), unicast()]).is_empty());
        assert_eq!(after(health, 1, &[broadcasts(&[1]), unicast()]), ["only_broadcasts"]);
        assert!(after(health, 1, &[unicast(), unicast()]).is_empty());
    }

    #[test]
    fn a_loop_is_one_broadcast_again_and_again_and_not_many_different_ones() {
        let health = &mut Health::default();
        assert!(
            after(health, 2, &[broadcasts(&Vec::from_iter(2..200)), broadcasts(&[1; 5])])
                .is_empty()
        );
        assert_eq!(after(health, 1, &[broadcasts(&[1; 5]), broadcasts(&[1; 5])]), ["loop"]);
        assert!(after(health, 61, &[unicast(), unicast()]).is_empty());
        assert_eq!(after(health, 1, &[broadcasts(&[1; 20]), unicast()]), ["loop"]);
    }

    #[test]
    fn a_nic_that_sends_and_receives_nothing_is_dead() {
        let offered = |sent| Reading {
            sent_by_nic: Some(sent),
            ..with(Traffic { sending: true, ..Traffic::default() })
        };
        let health = &mut Health::default();
        (0..100).for_each(|sent| health.update(vec![offered(sent)], None));
        after(health, 20, &[Reading { link_up: false, ..offered(100) }]);
        after(health, 4, &[offered(100)]);
        assert_eq!(health.dead_port(), None);
        after(health, 1, &[offered(100)]);
        assert!(health.dead_port().is_some());
    }

    #[test]
    fn a_vf_is_dead_if_it_stays_silent_after_its_physical_port_came_back() {
        let at = |changes, up, reading| [Reading { physical_link: Some((changes, up)), ..reading }];
        let health = &mut Health::default();
        after(health, 20, &at(1, true, idle()));
        after(health, 20, &at(2, false, idle()));
        after(health, 9, &at(3, true, idle()));
        after(health, 1, &at(3, true, unicast()));
        after(health, 20, &at(3, true, idle()));
        assert_eq!(health.dead_port(), None);
        after(health, 11, &at(5, true, idle()));
        assert!(health.dead_port().is_some());
    }
}
