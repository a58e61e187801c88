//! Matches capability indications with the setups before them, and judges each radio node by them.

use super::report::Enquiries;
use foldhash::HashMap;

/// Setups are remembered in two generations of this many.
const GENERATION: usize = 100_000;
/// An indication later than this was not caused by the setup. In nanoseconds.
const LONGEST_ENQUIRY: u64 = 10_000_000_000;

/// What a setup left its radio node with.
#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    /// The core sent the whole capability, of this size.
    Given(u32),
    /// It did not, and capcache would have.
    Filled,
    Lacking,
}

/// The setups that no indication has followed yet, by core node and connection.
#[derive(Default)]
pub struct Pending {
    young: HashMap<(u16, u64), (u64, Setup)>,
    old: HashMap<(u16, u64), (u64, Setup)>,
}

impl Pending {
    pub fn insert(&mut self, connection: (u16, u64), time: u64, setup: Setup) {
        if self.young.len() == GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(connection, (time, setup));
    }

    /// For a Gb request and its ACK, in either order: whether `other` is waiting. If not, `own` waits.
    pub fn meet(&mut self, exchange: (u16, u64), time: u64, own: Setup, other: Setup) -> bool {
        let has_met = self.take(exchange, time).is_some_and(|(waiting, _)| waiting == other);
        if !has_met {
            self.insert(exchange, time, own);
        }
        has_met
    }

    /// The setup that an indication at `time` answers, and the nanoseconds since.
    pub fn take(&mut self, connection: (u16, u64), time: u64) -> Option<(Setup, u64)> {
        let old = self.old.remove(&connection);
        let (start, setup) = self.young.remove(&connection).or(old)?;
        Some((setup, time.saturating_sub(start))).filter(|(_, wait)| *wait <= LONGEST_ENQUIRY)
    }
}

#[derive(Default)]
pub struct RadioNode {
    given: u64,
    /// The enquiries after those setups that brought a capability of the same size, and of another.
    repeated: u64,
    changed: u64,
    /// The enquiries after setups that capcache would fill, with their octets and nanoseconds.
    avoidable: u64,
    octets: u64,
    nanoseconds: u64,
}

impl RadioNode {
    pub fn setup(&mut self, setup: Setup) {
        self.given += u64::from(matches!(setup, Setup::Given(_)));
    }

    pub fn enquiry(&mut self, after: Setup, octets: usize, nanoseconds: u64) {
        match after {
            Setup::Given(size) if size as usize == octets => self.repeated += 1,
            Setup::Given(_) => self.changed += 1,
            Setup::Filled => {
                self.avoidable += 1;
                self.octets += octets as u64;
                self.nanoseconds += nanoseconds;
            }
            Setup::Lacking => {}
        }
    }

    /// One that now and then asks for more, such as another RAT's container, does not count.
    fn enquires_anyway(&self) -> bool {
        const FEW: u64 = 2;
        let enquiries = self.repeated + if self.changed > FEW { self.changed } else { 0 };
        self.given > 0 && enquiries * 2 >= self.given
    }
}

/// What these radio nodes would save.
pub fn savings<'a>(nodes: impl Iterator<Item = &'a RadioNode>) -> Enquiries {
    let (mut sum, mut nanoseconds) = (Enquiries::default(), 0);
    for node in nodes {
        sum.radio_nodes += 1;
        if node.enquires_anyway() {
            sum.radio_nodes_enquiring_anyway += 1;
            sum.not_saved += node.avoidable;
        } else {
            sum.saved += node.avoidable;
            sum.saved_unverified += if node.given == 0 { node.avoidable } else { 0 };
            sum.octets_saved += node.octets;
            nanoseconds += u128::from(node.nanoseconds);
        }
    }
    Enquiries { milliseconds_saved: ((nanoseconds + 500_000) / 1_000_000) as u64, ..sum }
}
