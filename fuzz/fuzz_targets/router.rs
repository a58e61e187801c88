//! Frames, each after an octet for its side and the time that passes and an octet for its length.

#![no_main]

use capcache::config::{Routed, RoutedSide};
use capcache::router::{Router, Shared};
use std::sync::Arc;

const MACS: [[u8; 6]; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];
/// Small enough for a short input to need fragments.
const MTU: usize = 100;

fn side(number: u8, vlan: Option<u16>) -> RoutedSide {
    RoutedSide {
        ipv4: format!("10.{number}.0.2/24").parse().ok(),
        ipv4_gateway: format!("10.{number}.0.1").parse().ok(),
        ipv6: format!("fd0{number}::2/64").parse().ok(),
        ipv6_gateway: format!("fd0{number}::1").parse().ok(),
        vlan,
        mtu: None,
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let shared = Shared::new(&Routed { ran: side(1, None), core: side(2, Some(7)) }, MACS, MTU);
    let (mut router, mut rest, mut now) = (Router::new(Arc::new(shared), ()), input, 1);
    while let [control, len, after @ ..] = rest {
        let (frame, side) = (&after[..after.len().min((*len).into())], usize::from(control & 1));
        (rest, now) = (&after[frame.len()..], now + u64::from(control >> 1) * 50_000_000);
        let mut out = [Vec::new(), Vec::new()];
        out[1 - side].push(frame.to_vec());
        router.receive(side, &mut out[1 - side]);
        router.send(now, out.each_mut(), [0; 2]);
        for (side, frames) in out.iter().enumerate() {
            for frame in frames {
                assert_eq!(frame[6..12], MACS[side]);
                assert_eq!(frame[12..16] == [0x81, 0, 0, 7], side == 1);
            }
        }
    }
});
