//! Leads a flow to its association.

use super::association::Half;
use crate::cache::{Index, Seed};

const FRONT: usize = 1 << 17;

pub struct Flows {
    /// At the place that its hash names, the first flow that came for it: that hash, and its
    /// half. Most lookups end here. A hash of 0, which is as likely as a collision, marks a free place.
    front: Box<[(u64, u32); FRONT]>,
    all: Index<Half, true>,
}

#[inline(always)]
fn place_of(flow: u64) -> usize {
    (flow >> (u64::BITS - FRONT.ilog2())) as usize
}

impl Flows {
    pub fn new(seed: Seed) -> Self {
        let front = vec![(0, 0); FRONT].try_into().expect("it has that length");
        Self { front, all: Index::new(seed) }
    }

    #[inline(always)]
    pub fn get(&self, flow: u64) -> Option<Half> {
        match self.front[place_of(flow)] {
            (own, half) if own == flow => Some(Half(half)),
            _ => {
                std::hint::cold_path();
                self.all.get(flow)
            }
        }
    }

    pub fn insert(&mut self, flow: u64, half: Half) {
        self.all.insert(flow, half);
        if [0, flow].contains(&self.front[place_of(flow)].0) {
            self.front[place_of(flow)] = (flow, half.0);
        }
    }

    /// Removes the flow if it still leads to this half.
    pub fn remove(&mut self, flow: u64, half: Half) {
        self.all.remove(flow, half);
        if self.front[place_of(flow)].0 == flow && self.all.get(flow).is_none() {
            self.front[place_of(flow)] = (0, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_that_share_a_place_come_and_go_apart() {
        let (mut flows, half) = (Flows::new(Seed::fixed(1)), |place| Half::new(place, 1));
        flows.insert(1, half(7));
        flows.insert(3, half(8));
        flows.remove(1, half(9));
        assert_eq!([1, 3, 5].map(|flow| flows.get(flow)), [Some(half(7)), Some(half(8)), None]);
        flows.remove(1, half(7));
        assert_eq!([1, 3].map(|flow| flows.get(flow)), [None, Some(half(8))]);
    }
}
