//! The core's end of a GTP-U tunnel, which outlives idle periods and changes of GUTI.

use std::num::NonZeroU32;

/// A gateway's address and TEID in 32 bits. Two tunnels of one gateway never have the same.
/// State files store it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tunnel(pub NonZeroU32);

impl Tunnel {
    /// `gateway` is a fixed hash of the address. TS 29.281 5.1: no tunnel has the TEID 0.
    #[inline(always)]
    pub fn new(gateway: u32, teid: u32) -> Option<Self> {
        let mixed = teid.wrapping_mul(gateway | 1).wrapping_add(gateway.rotate_left(16));
        NonZeroU32::new(mixed).filter(|_| teid != 0).map(Self)
    }
}

/// The two tunnels that a phone is best known by: phones commonly have one for data and one for IMS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tunnels(pub [Option<Tunnel>; 2]);

impl Tunnels {
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0[0].is_none()
    }

    #[inline(always)]
    pub fn iter(self) -> impl Iterator<Item = Tunnel> {
        self.0.into_iter().flatten()
    }

    #[inline(always)]
    pub fn contains(self, tunnel: Tunnel) -> bool {
        self.0[0] == Some(tunnel) || self.0[1] == Some(tunnel)
    }

    #[inline(always)]
    pub fn shares_one_with(self, other: Self) -> bool {
        let is_shared = |tunnel: Option<Tunnel>| tunnel.is_some_and(|tunnel| self.contains(tunnel));
        is_shared(other.0[0]) || is_shared(other.0[1])
    }

    /// Adds a tunnel if there is room.
    #[inline(always)]
    pub fn push(&mut self, tunnel: Tunnel) {
        match &mut self.0 {
            [first @ None, _] => *first = Some(tunnel),
            [first, second @ None] if *first != Some(tunnel) => *second = Some(tunnel),
            _ => {}
        }
    }

    /// These, and then as many of `others` as there is room for.
    #[inline(always)]
    #[must_use]
    pub fn before(mut self, others: Self) -> Self {
        if let (Some(first), true) = (others.0[0], self != others) {
            self.push(first);
            others.0[1].inspect(|&second| self.push(second));
        }
        self
    }

    #[must_use]
    pub fn without(self, tunnel: Tunnel) -> Self {
        let mut rest = Self::default();
        self.iter().filter(|&own| own != tunnel).for_each(|own| rest.push(own));
        rest
    }
}
