//! Writes changes as records. It runs on the packet path, and allocates nothing.

use super::format::tag;
use crate::cache::{Blob, Entry, Profile};
use crate::types::{Key, PARTS, System};
use foldhash::fast::FixedState;
use hashbrown::HashMap;

/// The most capabilities that a stream numbers between two resets.
pub const DICTIONARY: usize = 100_000;
/// No record is longer, apart from a capability's own octets.
const LONGEST: usize = 144;

/// A record in the making.
struct Draft {
    octets: [u8; LONGEST],
    len: usize,
}

impl Draft {
    #[inline]
    fn new(tag: u8) -> Self {
        let mut octets = [0; LONGEST];
        octets[0] = tag;
        Self { octets, len: 1 }
    }

    #[inline]
    fn add<const N: usize>(&mut self, octets: [u8; N]) -> &mut Self {
        self.octets[self.len..][..N].copy_from_slice(&octets);
        self.len += N;
        self
    }

    #[inline]
    fn word(&mut self, word: impl Into<Option<u64>>) -> &mut Self {
        match word.into() {
            Some(word) => self.add(word.to_le_bytes()),
            None => self,
        }
    }

    #[inline]
    fn key(&mut self, key: impl Into<Option<Key>>) -> &mut Self {
        match key.into() {
            Some(key) if key.is_imsi() => self.word(key.id()),
            Some(key) => self.word(key.id()).add(key.node.0.to_le_bytes()),
            None => self,
        }
    }

    /// Says which of the next fields follow.
    #[inline]
    fn present<const N: usize>(&mut self, fields: [bool; N]) -> &mut Self {
        self.add([fields.into_iter().rev().fold(0, |bits, field| bits << 1 | u8::from(field))])
    }

    #[inline]
    fn finish(&self) -> &[u8] {
        &self.octets[..self.len]
    }
}

/// One stream of records. A capability is written once, and then referred to by its number.
pub struct Encoder {
    /// By [`Blob::id`], which holds no blob alive.
    numbers: HashMap<u64, u32, FixedState>,
    defined_octets: usize,
    max_octets: usize,
    must_reset: bool,
}

impl Encoder {
    /// A reader of the stream has to hold `max_octets` of capabilities at most.
    pub fn new(max_octets: usize) -> Self {
        Self {
            numbers: HashMap::with_capacity_and_hasher(DICTIONARY, FixedState::default()),
            defined_octets: 0,
            max_octets,
            must_reset: true,
        }
    }

    /// Makes what follows readable without what came before.
    pub fn reset(&mut self) {
        self.must_reset = true;
    }

    /// The most octets that [`Self::encode`] gives for an entry.
    #[inline]
    pub fn bound(entry: &Entry<'_>) -> usize {
        let Entry::Put { profile, .. } = entry else {
            return LONGEST;
        };
        let parts = profile.parts().iter().flatten();
        LONGEST + parts.map(|blob| blob.len() + 5).sum::<usize>()
    }

    #[inline]
    pub fn encode(&mut self, entry: Entry<'_>, out: &mut impl FnMut(&[u8])) {
        if self.must_reset {
            self.numbers.clear();
            (self.defined_octets, self.must_reset) = (0, false);
            out(&[tag::RESET]);
        }
        match entry {
            Entry::Put { key, link, device, stamp, profile, tracking } => {
                let mut draft = Draft::new(tag::PUT);
                draft.key(key).word(stamp);
                let is_tracked = key.system() != System::Gprs;
                draft.present([link.is_some(), device != 0, is_tracked]);
                draft.key(link).word((device != 0).then_some(device));
                if is_tracked {
                    let [first, second] = tracking
                        .tunnels
                        .0
                        .map(|tunnel| tunnel.map_or(0, |tunnel| tunnel.0.get()).to_le_bytes());
                    draft.add(first).add(second).add(tracking.reported.to_le_bytes());
                    draft.add(tracking.count.0.to_le_bytes()).add(tracking.bits.to_le_bytes());
                }
                self.profile(profile, &mut draft, out);
                out(draft.finish());
            }
            Entry::Remove { key, stamp } => {
                out(Draft::new(tag::REMOVE).key(key).word(stamp).finish());
            }
            Entry::Forget { key, core_pool, stamp } => {
                let mut draft = Draft::new(tag::FORGET);
                draft.key(key).word(stamp);
                out(draft.present([core_pool.is_some()]).word(core_pool).finish());
            }
        }
    }

    #[inline]
    fn profile(&mut self, profile: &Profile, draft: &mut Draft, out: &mut impl FnMut(&[u8])) {
        let (facts, parts) = (profile.facts(), profile.parts());
        let held = (0..PARTS).fold(0, |held, at| held | u8::from(parts[at].is_some()) << at);
        draft.add(facts.flags.bits().to_le_bytes()).add([held]);
        draft.present([
            facts.security.is_some(),
            facts.core_pool.is_some(),
            facts.area.is_some(),
            facts.gateway.is_some(),
        ]);
        draft.word(facts.security).word(facts.core_pool);
        for hash in [facts.area.map(|area| area.0), facts.gateway].into_iter().flatten() {
            draft.add(hash.to_le_bytes());
        }
        for blob in parts.iter().flatten() {
            draft.add(self.number(blob, out).to_le_bytes());
        }
    }

    #[inline]
    fn number(&mut self, blob: &Blob, out: &mut impl FnMut(&[u8])) -> u32 {
        if let Some(&number) = self.numbers.get(&blob.id()) {
            return number;
        }
        let number = self.numbers.len() as u32;
        self.numbers.insert(blob.id(), number);
        self.defined_octets += blob.len();
        self.must_reset =
            self.numbers.len() + PARTS > DICTIONARY || self.defined_octets > self.max_octets;
        let len = (blob.len() as u32).to_le_bytes();
        out(Draft::new(tag::CAPABILITY).add(len).finish());
        out(blob);
        number
    }
}
