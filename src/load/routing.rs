//! Runs the router on mbufs, for callgrind to count what routed mode adds to each forwarded frame.

use super::instructions::{Measured, Report};
use super::{Side, ip};
use crate::config::{Routed, RoutedSide};
use crate::router::{Mac, Router, Shared};
use crate::runtime::BURST;
use crate::types::SECOND;
use anyhow::{Context, Result, ensure};
use capcache_dpdk::{Eal, Mbuf, Pool, PortConfig};
use std::sync::Arc;

const OWN: [Mac; 2] = [[2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1]];
const GATEWAY: Mac = [2, 0, 0, 0, 1, 1];
const TURNS: usize = 40;

type Bursts = [Vec<Mbuf>; 2];

/// All that a worker's turn does in routed mode and not inline. The engine would swap the bursts.
#[inline(always)]
fn turn(router: &mut Router<Mbuf>, [from_ran, from_core]: &mut Bursts) {
    router.receive(0, from_ran);
    router.receive(1, from_core);
    router.send(SECOND, [from_core, from_ran], [0; 2]);
}

mod measured {
    #[inline(never)]
    pub fn routed(router: &mut super::Router<super::Mbuf>, bursts: &mut super::Bursts) {
        super::turn(router, bursts);
        std::hint::black_box("untagged");
    }

    #[inline(never)]
    pub fn routed_vlans(router: &mut super::Router<super::Mbuf>, bursts: &mut super::Bursts) {
        super::turn(router, bursts);
        std::hint::black_box("tagged");
    }
}

pub fn instructions() -> Result<Report> {
    let eal = Eal::init(&[], &PortConfig::default(), &["--no-huge".into()])?;
    let pool = Pool::new(eal, 2048, 2048, None)?;
    Ok(Report::from([
        ("routed", forward(pool, [None; 2], measured::routed)?),
        ("routed_vlans", forward(pool, [Some(101), Some(102)], measured::routed_vlans)?),
    ]))
}

/// Sends full bursts of IPv4 each way, to hosts behind the gateways, and checks what leaves.
fn forward(
    pool: Pool,
    vlans: [Option<u16>; 2],
    measured: fn(&mut Router<Mbuf>, &mut Bursts),
) -> Result<Measured> {
    let side = |side: u8| RoutedSide {
        ipv4: ipnet::IpNet::new([10, side, 0, 2].into(), 24).ok(),
        ipv4_gateway: Some([10, side, 0, 1].into()),
        vlan: vlans[usize::from(side)],
        ..RoutedSide::default()
    };
    let shared = Shared::new(&Routed { ran: side(0), core: side(1) }, OWN, 1500);
    let mut router = Router::new(Arc::new(shared), pool);
    let framed = |to: Mac, from: Mac, side: usize, rest: &[u8]| {
        let tag = vlans[side].map(|vlan| (0x8100_0000 | u32::from(vlan)).to_be_bytes());
        [&to[..], &from, tag.as_slice().as_flattened(), rest].concat()
    };
    let mbuf = |frame: Vec<u8>| pool.alloc_from(&frame).context("the pool is empty");

    let arp_reply = |side: u8| {
        let (index, header) = (usize::from(side), [8, 6, 0, 1, 8, 0, 6, 4, 0, 2]);
        let message = [&header[..], &GATEWAY, &[10, side, 0, 1], &OWN[index], &[10, side, 0, 2]];
        mbuf(framed(OWN[index], GATEWAY, index, &message.concat()))
    };
    turn(&mut router, &mut [vec![arp_reply(0)?], vec![arp_reply(1)?]]);

    let packet = |from, node| {
        ip::udp_frame(from, ip::ran_address(node), ip::core_address(1), 2152, &[0; 64])
    };
    let sent = [Side::Ran, Side::Core]
        .map(|from| (0..BURST as u16).map(|node| packet(from, node)).collect::<Vec<_>>());
    for _ in 0..TURNS {
        let burst = |side: usize| -> Result<Vec<_>> {
            sent[side]
                .iter()
                .map(|frame| mbuf(framed(OWN[side], GATEWAY, side, &frame[12..])))
                .collect()
        };
        let mut bursts = [burst(0)?, burst(1)?];
        measured(&mut router, &mut bursts);
        for (side, burst) in bursts.iter().enumerate() {
            let expected = sent[side]
                .iter()
                .map(|frame| framed(GATEWAY, OWN[1 - side], 1 - side, &one_hop_on(frame)[12..]));
            ensure!(burst.iter().map(Mbuf::data).eq(expected), "a frame was routed wrongly");
        }
    }
    Ok(Measured { frames: (TURNS * 2 * BURST) as u64, ..Measured::default() })
}

fn one_hop_on(frame: &[u8]) -> Vec<u8> {
    const TTL: usize = ip::PROTOCOL - 1;
    let mut frame = frame.to_vec();
    frame[TTL] -= 1;
    ip::put(&mut frame, ip::IP_CHECKSUM, [0; 2]);
    let checksum = ip::checksum(ip::sum(ip::IP, &frame[ip::IP..ip::TRANSPORT]));
    ip::put(&mut frame, ip::IP_CHECKSUM, checksum);
    frame
}
