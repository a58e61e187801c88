//! What a core node hands out, and takes back to hand out again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

const GATEWAYS: u32 = 4;

/// M-TMSIs or 5G-TMSIs.
pub(super) enum Tmsis {
    /// None comes again until 2³⁰ have been given.
    Many { given: u32 },
    /// The free ones, of which any may be next.
    Few(Vec<u32>),
}

fn tmsi(number: u32) -> u32 {
    0xc000_0000 | number.wrapping_mul(0x9e37_79b1)
}

impl Tmsis {
    pub fn new(count: Option<u32>, random: &mut fastrand::Rng) -> Self {
        match count {
            Some(count) => Self::Few((0..count).map(tmsi).collect()),
            None => Self::Many { given: random.u32(..) },
        }
    }

    pub fn take(&mut self, random: &mut fastrand::Rng) -> u32 {
        match self {
            Self::Many { given } => {
                *given = given.wrapping_add(1);
                tmsi(*given)
            }
            Self::Few(free) => free.swap_remove(random.usize(..free.len())),
        }
    }

    /// Zero stands for none.
    pub fn give_back(&mut self, tmsi: u32) {
        if let (Self::Few(free), 1..) = (self, tmsi) {
            free.push(tmsi);
        }
    }
}

/// The core's end of a GTP-U tunnel: a gateway and a TEID. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tunnel(u32);

impl Tunnel {
    pub fn gateway(self) -> u32 {
        self.0 % GATEWAYS
    }

    pub fn teid(self) -> u32 {
        self.0 / GATEWAYS
    }
}

/// One system's S-GWs or UPFs. Each gives its lowest free TEID.
#[derive(Default)]
pub(super) struct Gateways {
    highest: [u32; GATEWAYS as usize],
    free: [BinaryHeap<Reverse<u32>>; GATEWAYS as usize],
}

impl Gateways {
    /// Any number names a gateway.
    pub fn take(&mut self, gateway: u32) -> Tunnel {
        let gateway = gateway % GATEWAYS;
        let highest = &mut self.highest[gateway as usize];
        let Reverse(teid) = self.free[gateway as usize].pop().unwrap_or_else(|| {
            *highest += 1;
            Reverse(*highest)
        });
        Tunnel(teid * GATEWAYS + gateway)
    }

    pub fn give_back(&mut self, tunnel: Tunnel) {
        if tunnel != Tunnel::default() {
            self.free[tunnel.gateway() as usize].push(Reverse(tunnel.teid()));
        }
    }
}
