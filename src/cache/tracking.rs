//! What follows a phone on S1 and N2 while its NAS is ciphered. It changes at each service request,
//! so it is written in place, and journalled only along with other changes.

use crate::types::{Key, NasCount, Node, SECOND, Stamp, Tunnels};

/// Whether a phone still has the temporary identity that it last used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Guti {
    /// No unreadable message has gone to it since.
    Unchanged,
    /// One has. TS 24.301 5.4.1.3, TS 24.501 5.4.4.3: a phone would acknowledge a new GUTI, and has not.
    Unacknowledged,
    /// The phone has answered an unreadable message, or what it was sent is not known.
    #[default]
    MayHaveChanged,
}

/// The UE Identity Index with which the core pages a phone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PagingIndex {
    #[default]
    Unknown,
    /// A page for its S-TMSI had this one. It counts once the phone has shown that the S-TMSI was still its own.
    Seen(u16),
    Known(u16),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tracking {
    pub tunnels: Tunnels,
    /// When the radio capability last passed, in seconds since 1970.
    pub reported: u32,
    /// That of the phone's last uplink NAS message.
    pub count: NasCount,
    /// From bit 0: the paging index (10), how sure it is (2), the GUTI's state (2), and `is_named`.
    pub bits: u16,
}

const INDEX: u16 = 0x0fff;
const GUTI_SHIFT: u16 = 12;
const NAMED: u16 = 1 << 14;

impl Tracking {
    #[inline]
    pub fn seconds(stamp: Stamp) -> u32 {
        (stamp / SECOND) as u32
    }

    /// That of a record of which only its age is known.
    pub fn reported_at(stamp: Stamp) -> Self {
        Self { reported: Self::seconds(stamp), ..Self::default() }
    }

    #[inline]
    pub fn guti(&self) -> Guti {
        match self.bits >> GUTI_SHIFT & 3 {
            2 => Guti::Unchanged,
            1 => Guti::Unacknowledged,
            _ => Guti::MayHaveChanged,
        }
    }

    #[inline]
    pub fn set_guti(&mut self, guti: Guti) {
        self.bits = self.bits & !(3 << GUTI_SHIFT) | (2 - guti as u16) << GUTI_SHIFT;
    }

    #[inline]
    pub fn paging_index(&self) -> PagingIndex {
        match self.bits >> 10 & 3 {
            1 => PagingIndex::Seen(self.bits % 1024),
            2 => PagingIndex::Known(self.bits % 1024),
            _ => PagingIndex::Unknown,
        }
    }

    #[inline]
    pub fn set_paging_index(&mut self, index: PagingIndex) {
        let bits = match index {
            PagingIndex::Unknown => 0,
            PagingIndex::Seen(index) => 1024 + index % 1024,
            PagingIndex::Known(index) => 2048 + index % 1024,
        };
        self.bits = self.bits & !INDEX | bits;
    }

    /// Whether journals know a record without an IMSI by its temporary identity.
    #[inline]
    pub(super) fn is_named(&self) -> bool {
        self.bits & NAMED != 0
    }

    pub(super) fn set_named(&mut self, named: bool) {
        self.bits = self.bits & !NAMED | if named { NAMED } else { 0 };
    }

    /// What still holds if any number of messages may have passed unseen.
    #[must_use]
    pub fn after_a_gap(mut self) -> Self {
        self.count = NasCount::UNKNOWN;
        self.set_guti(Guti::MayHaveChanged);
        if let PagingIndex::Seen(_) = self.paging_index() {
            self.set_paging_index(PagingIndex::Unknown);
        }
        self
    }

    /// `keeps_identity`: the phone has come under the temporary identity that the record has.
    #[inline(always)]
    pub(super) fn follow(&mut self, track: &Track, keeps_identity: bool) {
        self.count = track.count.unwrap_or(self.count);
        self.reported = track.reported.unwrap_or(self.reported);
        self.tunnels = match track.tunnels {
            TunnelChange::None => self.tunnels,
            TunnelChange::All(tunnels) => tunnels,
            TunnelChange::Foremost(tunnels) => tunnels.before(self.tunnels),
            TunnelChange::Further(tunnels) => {
                Tunnels([self.tunnels.0[0], None]).before(tunnels).before(self.tunnels)
            }
        };
        let is_sure = track.temporary.is_some();
        self.set_guti(if is_sure { track.guti } else { track.guti.max(self.guti()) });
        match (self.paging_index(), track.paged_with) {
            (PagingIndex::Known(_), _) => {}
            (_, Some(index)) => self.set_paging_index(PagingIndex::Seen(index)),
            (PagingIndex::Seen(index), None) if is_sure => {
                self.set_paging_index(if keeps_identity {
                    PagingIndex::Known(index)
                } else {
                    PagingIndex::Unknown
                });
            }
            _ => {}
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TunnelChange {
    #[default]
    None,
    /// The phone has these and no others.
    All(Tunnels),
    /// It has these, and may keep others.
    Foremost(Tunnels),
    /// It has these beside its first.
    Further(Tunnels),
}

/// What a connection has seen of its phone.
#[derive(Clone, Copy, Debug)]
pub struct Track {
    /// The core node that serves it.
    pub node: Node,
    /// The identity that the phone is known to have come with. Without one, the GUTI's state only worsens.
    pub temporary: Option<Key>,
    pub guti: Guti,
    pub count: Option<NasCount>,
    pub tunnels: TunnelChange,
    pub reported: Option<u32>,
    /// The UE Identity Index of a page, which is no sign of life.
    pub paged_with: Option<u16>,
}

impl Track {
    /// One that changes nothing.
    #[inline]
    pub fn at(node: Node) -> Self {
        Self {
            node,
            temporary: None,
            guti: Guti::Unchanged,
            count: None,
            tunnels: TunnelChange::None,
            reported: None,
            paged_with: None,
        }
    }
}
