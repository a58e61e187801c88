//! The router on simulated time. tests/e2e/test_routed.py has it between Linux routers.

use super::inspect::{Action, Packet, inspect};
use super::interface::{Interface, Mac};
use super::messages::Outbox;
use super::neighbours::MOST_HOSTS;
use super::{Router, RouterEvent, Shared};
use crate::config::Routed;
use crate::types::{SECOND, Stamp};
use smoltcp::wire::Ipv4Packet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

const RAN: usize = 0;
const CORE: usize = 1;
const OWN: [Mac; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];
const GATEWAY: [Mac; 2] = [[2, 0, 0, 0, 1, 1], [2, 0, 0, 0, 1, 2]];
const HOST: Mac = [2, 0, 0, 0, 2, 2];
const CONFIG: &str = r#"
    ran = { ipv4 = "10.1.0.2/16", ipv4_gateway = "10.1.0.1", ipv6 = "fd01::2/64", ipv6_gateway = "fd01::1" }
    core = { ipv4 = "10.2.0.2/16", ipv4_gateway = "10.2.0.1", ipv6 = "fd02::2/64", ipv6_gateway = "fd02::1" }
"#;

/// Two workers, and gateways that answer them while `answering`.
struct Lab {
    shared: Arc<Shared>,
    workers: [Router<Vec<u8>>; 2],
    answering: [bool; 2],
    now: Stamp,
}

impl Lab {
    fn new() -> Self {
        let shared = Arc::new(Shared::new(&toml::from_str::<Routed>(CONFIG).unwrap(), OWN, 1500));
        let workers = [(); 2].map(|()| Router::new(shared.clone(), ()));
        let mut lab = Self { shared, workers, answering: [true; 2], now: SECOND };
        lab.wait(1);
        lab
    }

    /// One turn of a worker. Gives what leaves each side.
    fn turn(&mut self, worker: usize, side: usize, mut frames: Vec<Vec<u8>>) -> [Vec<Vec<u8>>; 2] {
        self.workers[worker].receive(side, &mut frames);
        let mut out = [Vec::new(), Vec::new()];
        out[1 - side] = frames;
        self.workers[worker].send(self.now, out.each_mut(), [0; 2]);
        out
    }

    /// Gives what left meanwhile.
    fn wait(&mut self, seconds: u64) -> [Vec<Vec<u8>>; 2] {
        let mut all = [Vec::new(), Vec::new()];
        for worker in (0..2).cycle().take(20 * seconds as usize) {
            self.now += SECOND / 20;
            let out = self.turn(worker, RAN, Vec::new());
            for (side, frames) in out.into_iter().enumerate() {
                all[side].extend(frames);
                for subnet in self.shared.interfaces[side].subnets.into_iter().flatten() {
                    if self.answering[side] {
                        let answer = self.answer(side, subnet.gateway, GATEWAY[side]);
                        all[1 - side].extend(self.turn(0, side, vec![answer]).concat());
                    }
                }
            }
        }
        all
    }

    fn answer(&self, side: usize, address: IpAddr, mac: Mac) -> Vec<u8> {
        let own = &self.shared.interfaces[side];
        let (mut outbox, mut frame) = (Outbox::new(Interface { mac, ..own.clone() }), Vec::new());
        outbox.advertise(address, own.subnet(address).unwrap().own.addr(), own.mac);
        outbox.drain(|octets| frame = octets.to_vec());
        frame
    }

    fn count(&self, event: RouterEvent) -> u64 {
        self.shared.status().events[event as usize]
    }
}

/// From a radio node behind the RAN's gateway.
fn udp(to: impl Into<Ipv4Addr>, ttl: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&OWN[RAN][..], &GATEWAY[RAN], &[8, 0, 0x45], &[0; 19], payload].concat();
    let mut packet = Ipv4Packet::new_unchecked(&mut frame[14..]);
    packet.set_total_len(20 + payload.len() as u16);
    packet.set_hop_limit(ttl);
    packet.set_next_header(17.into());
    packet.set_src_addr([192, 0, 2, 1].into());
    packet.set_dst_addr(to.into());
    packet.fill_checksum();
    frame
}

fn payloads(frames: &[Vec<u8>], to: Mac) -> Vec<Vec<u8>> {
    let packets =
        frames.iter().filter(|frame| frame[..6] == to).filter_map(|frame| Packet::parse(frame));
    packets.filter(|packet| packet.source.is_ipv4()).map(|packet| packet.payload.to_vec()).collect()
}

#[test]
fn lowering_the_ttl_gives_the_checksum_that_a_new_sum_does() {
    let (mut lab, mut frame) = (Lab::new(), udp([198, 51, 100, 1], 64, b""));
    for id in 0..=u16::MAX {
        let mut packet = Ipv4Packet::new_unchecked(&mut frame[14..]);
        packet.set_ident(id);
        packet.set_hop_limit(64);
        packet.fill_checksum();
        let mut burst = vec![frame.clone()];
        lab.workers[0].receive(RAN, &mut burst);
        let mut packet = Ipv4Packet::new_unchecked(&mut burst[0][14..]);
        let updated = packet.checksum();
        packet.fill_checksum();
        assert_eq!((updated, packet.hop_limit()), (packet.checksum(), 63), "{id}");
    }
}

#[test]
fn packets_wait_in_order_for_an_answer_that_another_worker_hears() {
    let mut lab = Lab::new();
    let to_host = |number| udp([10, 2, 0, 9], 64, &[number]);
    let [_, out] = lab.turn(1, RAN, vec![to_host(1), udp([198, 51, 100, 1], 64, b"x"), to_host(2)]);
    assert_eq!((payloads(&out, GATEWAY[CORE]), out.len()), (vec![b"x".to_vec()], 2));

    let answer = lab.answer(CORE, [10, 2, 0, 9].into(), HOST);
    lab.turn(0, CORE, vec![answer]);
    let [_, out] = lab.turn(1, RAN, vec![to_host(3)]);
    assert_eq!(payloads(&out, HOST), [[1], [2], [3]]);
}

#[test]
fn a_host_that_is_gone_is_forgotten_and_reported_unreachable() {
    let mut lab = Lab::new();
    let packet = udp([10, 2, 0, 9], 64, b"12345678");
    lab.turn(0, RAN, vec![packet.clone()]);
    let answer = lab.answer(CORE, [10, 2, 0, 9].into(), HOST);
    assert_eq!(payloads(&lab.turn(0, CORE, vec![answer])[CORE], HOST).len(), 1);
    lab.wait(35);
    assert_eq!(lab.shared.status().neighbours, 0);

    assert!(payloads(&lab.turn(0, RAN, vec![packet])[CORE], HOST).is_empty());
    let errors = payloads(&lab.wait(4)[RAN], GATEWAY[RAN]);
    assert_eq!(errors.iter().map(|error| [error[0], error[1]]).collect::<Vec<_>>(), [[3, 1]]);
}

#[test]
fn the_table_is_bounded_and_a_scan_does_not_push_out_a_neighbour() {
    let mut lab = Lab::new();
    let host = |number: u32| Ipv4Addr::from_bits(0x0a02_0100 + number);
    let meet = |lab: &mut Lab, number, answers: bool| {
        lab.now += SECOND / 1000;
        let [_, out] = lab.turn(0, RAN, vec![udp(host(number), 64, b"x")]);
        let answer = answers.then(|| lab.answer(CORE, host(number).into(), HOST));
        lab.turn(0, CORE, Vec::from_iter(answer));
        payloads(&out, HOST).len()
    };
    meet(&mut lab, 0, true);
    (1..2000).for_each(|number| _ = meet(&mut lab, number, false));
    assert!(lab.shared.status().neighbours <= 257);
    assert_eq!(meet(&mut lab, 0, false), 1);

    lab.wait(4);
    (0..MOST_HOSTS as u32 + 100).for_each(|number| _ = meet(&mut lab, number, true));
    assert_eq!(lab.shared.status().neighbours, MOST_HOSTS);
}

#[test]
fn a_silent_gateway_ends_the_pings_but_not_the_forwarding() {
    let mut lab = Lab::new();
    assert!(lab.shared.forwards(0) && lab.shared.forwards(1));
    lab.answering[CORE] = false;
    lab.wait(2);
    assert!(lab.shared.forwards(0));
    lab.wait(3);
    assert!(!lab.shared.forwards(0) && !lab.shared.forwards(1));
    let [_, out] = lab.turn(0, RAN, vec![udp([198, 51, 100, 1], 64, b"x")]);
    assert_eq!(payloads(&out, GATEWAY[CORE]).len(), 1);
    lab.answering[CORE] = true;
    lab.wait(1);
    assert!(lab.shared.forwards(0));
}

#[test]
fn errors_keep_to_their_rate() {
    let mut lab = Lab::new();
    let mut errors = 0;
    for _ in 0..1000 {
        lab.now += SECOND / 1000;
        let [back, _] = lab.turn(0, RAN, vec![udp([198, 51, 100, 1], 1, b"12345678"); 5]);
        errors += payloads(&back, GATEWAY[RAN]).len();
    }
    assert!((100..=120).contains(&errors), "{errors}");
    assert_eq!(lab.count(RouterEvent::HopLimit), 5000);
    assert_eq!(lab.count(RouterEvent::RateLimited), 5000 - errors as u64);
}

#[test]
fn the_fast_path_forwards_no_sound_packet_that_the_slow_path_would_not() {
    let (mut lab, mut random) = (Lab::new(), fastrand::Rng::with_seed(7));
    let [here, there] = lab.shared.interfaces.clone();
    let samples = [
        udp([198, 51, 100, 1], 64, b"12345678"),
        udp([10, 1, 0, 2], 64, b"12345678"),
        lab.answer(RAN, "fd01::1".parse().unwrap(), GATEWAY[RAN]),
        lab.answer(RAN, [10, 1, 0, 1].into(), GATEWAY[RAN]),
    ];
    let mut forwarded = 0;
    for _ in 0..20_000 {
        let mut frame = random.choice(&samples).unwrap().clone();
        for _ in 0..random.u8(1..4) {
            let at = random.usize(12..frame.len());
            frame[at] = random.choice([0, 1, 0x45, 0x7f, 0xe0, 0xfe, 0xff, frame[at] ^ 1]).unwrap();
        }
        if frame[12..15] == [8, 0, 0x45] {
            Ipv4Packet::new_unchecked(&mut frame[14..]).fill_checksum();
        }
        let action = inspect(&here, &there, [OWN[RAN], GATEWAY[RAN]], &frame);
        let mut frames = vec![frame.clone()];
        lab.workers[0].receive(RAN, &mut frames);
        // Lengths, and a subnet's broadcast address, are left to the next hop and to `send`.
        let is_unchecked = Packet::parse(&frame).is_none_or(|packet| {
            [packet.source, packet.destination]
                .iter()
                .any(|&end| here.is_broadcast(end) || there.is_broadcast(end))
        });
        assert!(
            is_unchecked || frames.len() == usize::from(action == Action::Forward),
            "{frame:x?}"
        );
        forwarded += frames.len();
        lab.workers[0].send(lab.now, [&mut Vec::new(), &mut frames], [0; 2]);
    }
    assert!(forwarded > 2000);
}
