//! One worker's profiles, by number, each with a count of the entries that use it.

use super::profile::{Draft, Flags, Profile};
use super::{hash::Seed, index::Index, slot::PROFILE_BITS};
use crate::memory::{Line, hint};
use crate::types::{CAPABILITY_ROOM, Prepared, RADIO, SECOND, Stamp};
use std::{collections::VecDeque, sync::Arc};

/// The profile of a record that holds nothing.
pub const EMPTY: u32 = 0;
/// An unused profile lingers, since the next attach is likely to want it again.
const LINGER: Stamp = 10 * SECOND;
const GUESSES: usize = 1 << 17;

/// All of a profile that a Gb answer needs, in one cache line.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Brief {
    octets: [u8; CAPABILITY_ROOM],
    sum: u16,
    len: u8,
    source: Source,
}

/// Where a brief's capability was learned.
#[derive(Clone, Copy)]
enum Source {
    /// The profile has no radio capability that fits, or has a mark that bars it.
    None,
    Peer,
    Own,
}

impl Brief {
    fn of(profile: &Profile, sum_of: fn(&[u8]) -> u16) -> Self {
        let mut brief = Self { octets: [0; _], sum: 0, len: 0, source: Source::None };
        let barred = profile.flags().intersects(Flags::WITHHELD | Flags::TRANSIENT);
        // Zeros are left to the general path, which knows whether they are a capability.
        if let Some(radio) = profile.parts()[RADIO]
            .as_ref()
            .filter(|radio| radio.iter().any(|&octet| octet != 0))
            .filter(|radio| !barred && radio.len() <= CAPABILITY_ROOM)
        {
            brief.octets[..radio.len()].copy_from_slice(radio);
            (brief.sum, brief.len) = (sum_of(radio), radio.len() as u8);
            brief.source =
                if profile.flags().contains(Flags::FROM_PEER) { Source::Peer } else { Source::Own };
        }
        brief
    }
}

/// What Gb answers read of the pool.
#[derive(Clone, Copy)]
pub struct Briefs<'a> {
    briefs: &'a [Brief],
    /// The least that is served.
    least: Source,
}

impl<'a> Briefs<'a> {
    /// Asks for what [`Self::prepared`] reads.
    #[inline(always)]
    pub fn hint(self, number: u32) {
        hint(self.briefs.as_ptr().wrapping_add(number as usize));
    }

    /// The profile's radio capability, if a Gb answer may have it without further thought.
    #[inline(always)]
    pub fn prepared(self, number: u32) -> Option<Prepared<'a>> {
        let brief = self.briefs.get(number as usize)?;
        if (brief.source as u8) < self.least as u8 {
            return None;
        }
        Some(Prepared { octets: &brief.octets, len: &brief.len, sum: &brief.sum })
    }
}

struct Use {
    profile: Arc<Profile>,
    entries: u32,
    flags: Flags,
    is_queued: bool,
    /// Whether an entry with it counts as a subscriber.
    counts: bool,
}

pub struct Pool {
    index: Index<u32>,
    /// By [`address_place`].
    guesses: Box<[u32]>,
    uses: Vec<Use>,
    briefs: Vec<Brief>,
    free: Vec<u32>,
    unused: VecDeque<(u32, Stamp)>,
    limit: usize,
    gb_sum: fn(&[u8]) -> u16,
    /// While a scan holds profile numbers, none is given out again.
    pub frozen: bool,
}

/// A profile that the pool has, or one that it must take in.
pub enum Lookup {
    Known(u32),
    New(Arc<Profile>),
}

#[inline(always)]
fn address_place(profile: &Arc<Profile>) -> usize {
    Arc::as_ptr(profile).addr() / align_of::<Profile>() % GUESSES
}

impl Pool {
    pub fn new(limit: usize, seed: Seed, gb_sum: fn(&[u8]) -> u16) -> Self {
        let limit = limit.min(1 << PROFILE_BITS);
        // Only the pages that come into use are resident.
        let mut pool = Self {
            index: Index::new(seed),
            guesses: vec![EMPTY; GUESSES].into(),
            uses: Vec::with_capacity(limit),
            briefs: Vec::with_capacity(limit),
            free: Vec::with_capacity(limit),
            unused: VecDeque::with_capacity(4096),
            limit,
            gb_sum,
            frozen: false,
        };
        pool.intern(Lookup::New(Arc::new(Draft::default().to_profile())), 0);
        pool.uses[EMPTY as usize].is_queued = true;
        pool.unused.clear();
        pool
    }

    pub fn len(&self) -> usize {
        self.uses.len() - self.free.len()
    }

    #[inline]
    pub fn get(&self, number: u32) -> &Arc<Profile> {
        &self.uses[number as usize].profile
    }

    #[inline]
    pub fn resolve<'a>(&'a self, lookup: &'a Lookup) -> &'a Profile {
        match lookup {
            Lookup::Known(number) => self.get(*number),
            Lookup::New(profile) => profile,
        }
    }

    /// `isolated` leaves out what another appliance wrote.
    #[inline(always)]
    pub fn briefs(&self, isolated: bool) -> Briefs<'_> {
        Briefs { briefs: &self.briefs, least: if isolated { Source::Own } else { Source::Peer } }
    }

    #[inline(always)]
    pub fn line(&self, number: u32) -> Line<'_> {
        Line::of(&self.uses[number as usize])
    }

    #[inline]
    pub fn flags(&self, number: u32) -> Flags {
        self.uses[number as usize].flags
    }

    pub fn counts(&self, number: u32) -> bool {
        self.uses[number as usize].counts
    }

    #[inline]
    pub fn look_up(&self, draft: Draft<'_>) -> Lookup {
        match self.index.get(draft.content_hash()) {
            Some(number) if self.get(number).draft() == draft => Lookup::Known(number),
            _ => Lookup::New(Arc::new(draft.to_profile())),
        }
    }

    #[inline]
    pub fn number_of(&self, profile: &Arc<Profile>) -> Option<u32> {
        self.index.get(profile.content_hash()).filter(|&number| self.get(number) == profile)
    }

    /// As [`Self::number_of`], but the pool then holds this very profile, and next time finds it by
    /// its address without reading it.
    #[inline]
    pub fn adopt(&mut self, profile: &Arc<Profile>) -> Option<u32> {
        let guess = *self.guess(profile);
        if Arc::ptr_eq(self.get(guess), profile) && guess != EMPTY {
            return Some(guess);
        }
        let number = self.number_of(profile)?;
        if number != EMPTY && !Arc::ptr_eq(self.get(number), profile) {
            self.uses[number as usize].profile = profile.clone();
        }
        self.guesses[address_place(profile)] = number;
        Some(number)
    }

    /// The number that [`Self::adopt`] tries first.
    #[inline(always)]
    pub fn guess(&self, profile: &Arc<Profile>) -> &u32 {
        &self.guesses[address_place(profile)]
    }

    /// The profile's number; none if the pool is full.
    #[inline]
    pub fn intern(&mut self, lookup: Lookup, now: Stamp) -> Option<u32> {
        let profile = match lookup {
            Lookup::Known(number) => return Some(number),
            Lookup::New(profile) => profile,
        };
        if self.len() == self.limit {
            self.collect(Stamp::MAX);
        }
        let (hash, brief) = (profile.content_hash(), Brief::of(&profile, self.gb_sum));
        let counts = !profile.is_empty() && !profile.flags().contains(Flags::TRANSIENT);
        let new = Use { flags: profile.flags(), profile, entries: 0, is_queued: true, counts };
        let number = match self.free.pop() {
            Some(number) => {
                (self.uses[number as usize], self.briefs[number as usize]) = (new, brief);
                number
            }
            None if self.uses.len() < self.limit => {
                self.uses.push(new);
                self.briefs.push(brief);
                self.uses.len() as u32 - 1
            }
            None => return None,
        };
        self.index.insert(hash, number);
        self.unused.push_back((number, now));
        Some(number)
    }

    #[inline]
    pub fn acquire(&mut self, number: u32) {
        self.uses[number as usize].entries += 1;
    }

    #[inline]
    pub fn release(&mut self, number: u32, now: Stamp) {
        let used = &mut self.uses[number as usize];
        used.entries -= 1;
        if used.entries == 0 && !std::mem::replace(&mut used.is_queued, true) {
            self.unused.push_back((number, now));
        }
    }

    /// Frees some of the profiles that have lingered unused, and with them their capabilities.
    pub fn collect(&mut self, now: Stamp) {
        for _ in 0..if self.frozen { 0 } else { 256 } {
            let Some((number, _)) =
                self.unused.pop_front_if(|(_, since)| since.saturating_add(LINGER) <= now)
            else {
                return;
            };
            let empty = self.get(EMPTY).clone();
            let used = &mut self.uses[number as usize];
            used.is_queued = false;
            if used.entries == 0 {
                self.index
                    .remove(std::mem::replace(&mut used.profile, empty).content_hash(), number);
                self.free.push(number);
            }
        }
    }
}
