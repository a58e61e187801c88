//! A subscriber's record as Redis holds it, and the rules by which two of them become one.
//!
//! The capabilities, the temporary identity and the marks on that identity each have their own time,
//! so that a write which only carries one of them along cannot undo a peer's change to it.

use crate::cache::{Facts, Flags};
use crate::types::{Area, Key, Node, PARTS, QMC_CONFIG};

/// The first 160 bits of a capability's SHA-256.
pub type Digest = [u8; 20];

/// The flags that describe the temporary identity.
pub const MARKS: Flags = Flags::GUTI_CONFIRMED
    .union(Flags::BOUND)
    .union(Flags::GUTI_MAY_HAVE_CHANGED)
    .union(Flags::DETACHED)
    .union(Flags::CONTESTED);

/// Times are the group's, in nanoseconds. A time of 0 loses against any write.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Row {
    pub writer: u64,
    /// It is supplied only while this is the group's generation.
    pub generation: u64,
    /// The capabilities were written from `taught_from` to `taught_at`. The two differ if the write
    /// was found by a scan, which cannot tell it from mere use.
    pub taught_from: u64,
    pub taught_at: u64,
    pub linked_at: u64,
    pub marked_at: u64,
    pub seen_at: u64,
    pub content: Content,
}

/// What an appliance holds of a row.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Content {
    /// The temporary identity, also where the record is filed under it.
    pub link: Option<Key>,
    pub device: u64,
    pub facts: Facts,
    pub parts: [Option<Digest>; PARTS],
}

/// What a temporary identity's history, or a deletion by IMSI, demands of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// Delete the capabilities as of `at`, if the row then had the identity that it got `since`.
    Clear { at: u64, held: Option<(Key, u64)> },
    /// The identity that the row got `since` went to another at `until`.
    Unlink { link: Key, since: u64, until: u64 },
    /// Another core node, perhaps of the same network, has handed out the identity since.
    Unshow { link: Key },
}

impl Content {
    fn capabilities(&self) -> &[Option<Digest>] {
        &self.parts[..QMC_CONFIG]
    }

    pub fn is_void(&self) -> bool {
        self.link.is_none() && self.parts.iter().all(Option::is_none)
    }

    pub fn is_unconfirmed(&self) -> bool {
        self.facts.flags.contains(Flags::UNCONFIRMED)
    }

    fn take_flags(&mut self, other: &Self, which: Flags) {
        self.facts.flags = (self.facts.flags - which) | (other.facts.flags & which);
    }

    /// All but the identity and `keep`.
    fn take_capabilities(&mut self, other: &Self, keep: Flags) {
        self.parts = other.parts;
        self.device = other.device;
        (self.facts.security, self.facts.area) = (other.facts.security, other.facts.area);
        self.take_flags(other, Flags::all() - MARKS - keep);
    }
}

impl Row {
    /// What an appliance should hold while the group has this generation.
    pub fn content_in(&self, generation: u64) -> Content {
        let mut content = self.content.clone();
        if self.generation < generation && !content.is_void() {
            content.facts.flags |= Flags::UNCONFIRMED;
        }
        content
    }

    /// Takes what is newer in `offer`.
    pub fn merge(&mut self, offer: &Self) {
        self.merge_capabilities(offer);
        let same = self.content.link == offer.content.link;
        let unset = self.linked_at == 0 && self.content.link.is_none();
        let relinked = !same && (unset || offer.linked_at >= self.linked_at.max(1));
        if relinked || (same && offer.marked_at >= self.marked_at.max(1)) {
            self.content.link = offer.content.link;
            self.content.facts.core_pool = offer.content.facts.core_pool;
            self.content.take_flags(&offer.content, MARKS);
            self.marked_at = offer.marked_at;
        }
        self.linked_at = self.linked_at.max(offer.linked_at);
        self.seen_at = self.seen_at.max(offer.seen_at);
    }

    fn merge_capabilities(&mut self, offer: &Self) {
        let unset = self.taught_at == 0 && self.content.capabilities().iter().all(Option::is_none);
        let same = self.content.capabilities() == offer.content.capabilities();
        let exact = offer.taught_from == offer.taught_at;
        let newer = offer.taught_at >= self.taught_at.max(1);
        if same && !unset && !(newer && exact) {
            if offer.seen_at > self.seen_at {
                self.content.take_capabilities(&offer.content, Flags::UNCONFIRMED);
            }
            if !offer.content.is_unconfirmed() {
                self.generation = self.generation.max(offer.generation);
            } else if offer.seen_at > self.seen_at && self.generation >= offer.generation {
                self.content.facts.flags |= Flags::UNCONFIRMED;
            }
        } else if newer || unset {
            // A member's own earlier write is not in doubt.
            let own = self.writer == offer.writer;
            let from = offer.taught_from.max(if own { self.taught_at + 1 } else { 0 });
            let lost_at = self.taught_at;
            self.content.take_capabilities(&offer.content, Flags::empty());
            self.generation = offer.generation;
            (self.taught_from, self.taught_at) = (from.min(offer.taught_at), offer.taught_at);
            self.doubt_against(lost_at);
        } else {
            self.doubt_against(offer.taught_at);
        }
    }

    /// A write at `time` has lost. If it may really have been the later one, neither is supplied.
    fn doubt_against(&mut self, time: u64) {
        if (self.taught_from..self.taught_at).contains(&time) {
            self.content.facts.flags |= Flags::UNCONFIRMED;
        }
    }

    pub fn obey(&mut self, key: Key, demand: Demand, generation: u64) {
        match demand {
            Demand::Unshow { link } if self.content.link == Some(link) => {
                self.content.facts.flags -= Flags::GUTI_CONFIRMED
            }
            Demand::Unshow { .. } => {}
            Demand::Clear { at, held } => {
                let had_moved = held.is_some_and(|(link, since)| {
                    self.content.link != Some(link) && (since + 1..at).contains(&self.linked_at)
                });
                if had_moved {
                    return;
                }
                if self.taught_at < at {
                    self.clear(at, generation);
                } else {
                    self.doubt_against(at);
                }
            }
            Demand::Unlink { link, since, until } => {
                // The write that gives it the identity may still be on its way.
                if self.content.link == Some(link) || self.linked_at < since {
                    self.content.link = None;
                    self.content.facts.flags -= MARKS;
                    self.linked_at = self.linked_at.max(since) + 1;
                    if !key.is_imsi() {
                        self.clear(until.max(self.taught_at), generation);
                    }
                }
            }
        }
    }

    fn clear(&mut self, at: u64, generation: u64) {
        if self.content_in(generation).is_unconfirmed() {
            self.content.facts.flags -= Flags::GUTI_CONFIRMED | Flags::BOUND;
        }
        self.content.parts[..QMC_CONFIG].fill(None);
        self.content.facts.flags -=
            Flags::VOICE_KNOWN | Flags::VOICE_SUPPORTED | Flags::UNCONFIRMED;
        (self.taught_from, self.taught_at, self.generation) = (at, at, generation);
    }

    pub fn encode(&self) -> Vec<u8> {
        let Content { link, device, facts, parts } = &self.content;
        let mut out = Vec::with_capacity(160);
        for number in [
            self.writer,
            self.generation,
            self.taught_from,
            self.taught_at,
            self.linked_at,
            self.marked_at,
            self.seen_at,
            *device,
        ] {
            out.extend(number.to_be_bytes());
        }
        out.extend(link.map_or([0; 12], key_octets));
        out.extend(facts.flags.bits().to_be_bytes());
        put_optional(&mut out, facts.security.map(u64::to_be_bytes));
        put_optional(&mut out, facts.core_pool.map(u64::to_be_bytes));
        parts.iter().for_each(|part| put_optional(&mut out, *part));
        out.extend(facts.area.into_iter().flat_map(|area| area.0.to_be_bytes()));
        out
    }

    /// Octets after the last field are left for later releases.
    pub fn decode(octets: &[u8]) -> Option<Self> {
        let mut input = Input(octets);
        let mut row = Self {
            writer: input.number()?,
            generation: input.time()?,
            taught_from: input.time()?,
            taught_at: input.time()?,
            linked_at: input.time()?,
            marked_at: input.time()?,
            seen_at: input.time()?,
            content: Content::default(),
        };
        let content = &mut row.content;
        content.device = input.number()?;
        content.link = read_key(&input.take::<12>()?).filter(|link| !link.is_imsi());
        content.facts.flags = Flags::from_bits_truncate(u16::from_be_bytes(input.take()?));
        content.facts.security = input.optional()?.map(u64::from_be_bytes);
        content.facts.core_pool = input.optional()?.map(u64::from_be_bytes);
        for part in &mut content.parts {
            *part = input.optional()?;
        }
        content.facts.area = input.take().map(|octets| Area(u32::from_be_bytes(octets)));
        Some(row)
    }
}

pub fn key_octets(key: Key) -> [u8; 12] {
    let mut octets = [0; 12];
    octets[..8].copy_from_slice(&key.id().to_be_bytes());
    octets[8..].copy_from_slice(&key.node.0.to_be_bytes());
    octets
}

pub fn read_key(octets: &[u8]) -> Option<Key> {
    let mut input = Input(octets);
    Key::from_id(input.number()?, Node(u32::from_be_bytes(input.take()?)))
}

pub fn put_optional<const N: usize>(out: &mut Vec<u8>, value: Option<[u8; N]>) {
    out.push(value.is_some().into());
    out.extend(value.into_iter().flatten());
}

/// The rest of a value. Each method gives none if the value ends early or is wrong.
pub struct Input<'a>(pub &'a [u8]);

impl Input<'_> {
    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*first)
    }

    pub fn number(&mut self) -> Option<u64> {
        self.take().map(u64::from_be_bytes)
    }

    pub fn time(&mut self) -> Option<u64> {
        self.number().filter(|time| time >> 63 == 0)
    }

    pub fn optional<const N: usize>(&mut self) -> Option<Option<[u8; N]>> {
        match self.take()? {
            [0] => Some(None),
            [1] => self.take().map(Some),
            _ => None,
        }
    }
}
