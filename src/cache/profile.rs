//! What a record says apart from its identities. Subscribers with the same phone share one profile.

use super::{blob::Blob, hash::fold};
use crate::memory::Line;
use crate::types::{Area, Kind, PARTS, System};
use std::sync::Arc;

/// A capability at each place of [`Kind::part`].
pub type Parts = [Option<Blob>; PARTS];

bitflags::bitflags! {
    /// Marks on a record. State files store these bits.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u16 {
        /// The temporary identity was handed out readably, and nothing unreadable has followed.
        const GUTI_CONFIRMED = 1;
        /// The core bound the temporary identity through the API.
        const BOUND = 1 << 1;
        /// An unreadable message may have given the subscriber another temporary identity.
        const GUTI_MAY_HAVE_CHANGED = 1 << 2;
        /// The core node has supplied this subscriber's capability itself.
        const SUPPLIED = 1 << 3;
        const DETACHED = 1 << 4;
        /// The phone was last seen on NB-IoT.
        const NB_IOT = 1 << 5;
        /// A Match or Check response was seen; `VOICE_SUPPORTED` is its result.
        const VOICE_KNOWN = 1 << 6;
        const VOICE_SUPPORTED = 1 << 7;
        /// It may have changed unseen, and is not supplied until its capability passes again.
        const UNCONFIRMED = 1 << 8;
        /// The TLLI may have gone to another phone; not supplied until the SGSN names the IMSI again.
        const CONTESTED = 1 << 9;
        /// A TLLI that is served for the length of a procedure only. Never stored or listed.
        const TRANSIENT = 1 << 10;
        /// Last written by another appliance of the group.
        const FROM_PEER = 1 << 11;
        /// The core was seen to choose a real cipher for this phone.
        const CIPHERED = 1 << 12;
    }
}

impl Flags {
    /// The marks that keep a record from being supplied.
    pub const WITHHELD: Self = Self::UNCONFIRMED.union(Self::CONTESTED).union(Self::DETACHED);
    /// The marks that prove whose the temporary identity is.
    pub const VOUCHED: Self = Self::GUTI_CONFIRMED.union(Self::BOUND);
}

/// What is known of a subscriber beside its capabilities.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    pub flags: Flags,
    /// The 16-bit algorithm masks of the UE Security Capabilities IE, the first highest.
    pub security: Option<u64>,
    /// The GUTI's PLMN (24 bits, as coded) above its MME group or AMF region (16 bits).
    pub core_pool: Option<u64>,
    /// Where the radio capability was learned, if it was not known whether that area is NB-IoT.
    pub area: Option<Area>,
    /// A hash of its first tunnel's address. Tunnels of two gateways may have the same 32 bits.
    pub gateway: Option<u32>,
}

/// A set of capabilities with its facts. It never changes; a change makes another.
#[derive(Clone, Debug, PartialEq, Eq)]
// Keeps the fields off the cache line of an `Arc`'s counts, which other threads write.
#[repr(align(64))]
pub struct Profile {
    hash: u64,
    facts: Facts,
    parts: Parts,
}

impl Profile {
    /// All blobs must come from one `Store`.
    pub fn new(parts: Parts, facts: Facts) -> Self {
        Self {
            hash: Draft { parts: parts.each_ref().map(Option::as_ref), facts }.content_hash(),
            facts,
            parts,
        }
    }

    #[inline]
    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    #[inline]
    pub fn facts(&self) -> Facts {
        self.facts
    }

    #[inline]
    pub fn flags(&self) -> Flags {
        self.facts.flags
    }

    /// The capability of a kind, which must be of this profile's system.
    #[inline]
    pub fn get(&self, kind: Kind) -> Option<&Blob> {
        self.parts[kind.part()].as_ref()
    }

    pub fn capabilities(&self, system: System) -> impl Iterator<Item = (Kind, &Blob)> {
        let kinds = Kind::ALL.iter().filter(move |kind| kind.system() == system);
        kinds.filter_map(|&kind| Some((kind, self.get(kind)?)))
    }

    pub fn is_empty(&self) -> bool {
        self.parts.iter().all(Option::is_none)
    }

    /// Equal for equal profiles of one process.
    #[inline]
    pub fn content_hash(&self) -> u64 {
        self.hash
    }

    /// All that a clone and a reading of the profile touch.
    #[inline(always)]
    pub fn lines(self: &Arc<Self>) -> [Line<'_>; 3] {
        let [counts, last] = Line::shared(self);
        [counts, Line::of::<Self>(self), last]
    }

    #[inline]
    pub(super) fn draft(&self) -> Draft<'_> {
        Draft { parts: self.parts.each_ref().map(Option::as_ref), facts: self.facts }
    }
}

/// A profile in the making. It borrows, so that finding an existing one allocates nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Draft<'a> {
    pub facts: Facts,
    pub parts: [Option<&'a Blob>; PARTS],
}

impl Draft<'_> {
    pub fn content_hash(&self) -> u64 {
        let Facts { flags, security, core_pool, area, gateway } = self.facts;
        let mut hash = fold(
            security.unwrap_or(1)
                ^ area.map_or(0, |area| u64::from(area.0) << 7)
                ^ u64::from(gateway.unwrap_or(0)) << 31
                ^ 0x9e37_79b9_7f4a_7c15,
            (core_pool.unwrap_or(1) << 16 | u64::from(flags.bits())) ^ 0xc2b2_ae3d_27d4_eb4f,
        );
        for (place, blob) in self.parts.iter().enumerate() {
            if let Some(blob) = blob {
                hash = fold(hash ^ blob.content_hash(), 0xd6e8_feb8_6659_fd93 + 2 * place as u64);
            }
        }
        hash
    }

    pub fn to_profile(self) -> Profile {
        Profile {
            hash: self.content_hash(),
            facts: self.facts,
            parts: self.parts.map(Option::<&Blob>::cloned),
        }
    }
}
