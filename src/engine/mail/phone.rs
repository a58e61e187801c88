//! What a UE connection knows of its phone. It goes to the target connection at a handover.

use crate::cache::Guti;
use crate::types::{Access, Imsi, Key, NasCount, Reason, Tunnels};

/// How far the identities that a phone has shown are believed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Acceptance {
    /// The phone has spoken, and the core has not yet accepted it.
    Claimed,
    Accepted,
    /// The connection's start was not seen, or its identities cannot be believed.
    #[default]
    Unknown,
}

/// Which record is the phone's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RecordLink {
    #[default]
    NotSought,
    /// Its identity and sequence number fit this one, which is enough to go on counting.
    Followed(Key),
    /// It becomes the phone's own when a capability is reported; with `if_as_held`, only if that is the one held.
    Likely {
        key: Key,
        if_as_held: bool,
    },
    Own(Key),
    Missing,
}

/// What the running NAS procedure means for the stored capability.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Procedure {
    #[default]
    Ordinary,
    /// A mobility registration whose whole request may still come (TS 24.501 4.4.6).
    MayDelete,
    /// It has deleted the capability, and forbids supplying one.
    Deletes(Reason),
}

bitflags::bitflags! {
    /// What has happened on the connection so far.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Seen: u16 {
        /// The phone's identity is of another core node than the serving one, and says so.
        const ROAMS = 1;
        /// The core has asked for the IMSI, and awaits it.
        const IDENTITY_REQUEST = 1 << 1;
        /// An unreadable message may have held a new GUTI.
        const UNREADABLE_NAS = 1 << 2;
        /// An uplink NAS message was missed since the capability last passed.
        const COUNT_GAP = 1 << 3;
        /// The phone uses the control plane alone, and its radio node has yet to get its capability.
        const AWAITS_CAPABILITY_IN_NAS = 1 << 4;
        /// The record's temporary identity was handed out readably or bound.
        const VOUCHED_RECORD = 1 << 5;
        /// The record already says that its GUTI may have changed, or there is no record.
        const GUTI_CHANGE_RECORDED = 1 << 6;
        /// The next write replaces what the record holds.
        const STALE_RECORD = 1 << 7;
        /// The record has been told which temporary identity the phone came with.
        const IDENTITY_WRITTEN = 1 << 8;
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PhoneContext {
    pub acceptance: Acceptance,
    pub record: RecordLink,
    pub procedure: Procedure,
    pub seen: Seen,
    /// The phone's own word, or its record's.
    pub imsi: Option<Imsi>,
    pub temporary: Option<Key>,
    /// The pool of that identity, if it came whole.
    pub core_pool: Option<u64>,
    pub guti: Guti,
    /// The Masked IMEISV; 0 if unknown.
    pub device: u64,
    pub security: Option<u64>,
    /// Of its first NAS message, and of its latest.
    pub request_count: NasCount,
    pub count: NasCount,
    /// That of the last SECURITY MODE COMMAND.
    pub key_set: u8,
    pub null_cipher: Option<bool>,
    pub tunnels: Tunnels,
    /// A hash of the first tunnel's address.
    pub gateway: u32,
    /// Whether one of them is its record's, where both have one.
    pub keeps_tunnel: Option<bool>,
    pub access: Access,
    /// The hash of the radio capability that its record held, and the access that this was for.
    pub held: Option<(u64, Access)>,
}

impl PhoneContext {
    /// The record that what it says is counted toward.
    #[inline]
    pub fn followed_key(&self) -> Option<Key> {
        match self.record {
            RecordLink::Own(key) | RecordLink::Followed(key) => Some(key),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn follows(&self, key: Key) -> bool {
        matches!(self.record, RecordLink::Followed(own) if own == key)
    }

    #[inline]
    pub fn forbids_supply(&self) -> bool {
        matches!(self.procedure, Procedure::Deletes(_))
    }

    /// Nothing on this connection is stored under the identities that it has shown.
    pub fn disbelieve(&mut self) {
        let Self { device, security, access, null_cipher, .. } = *self;
        let procedure = if self.forbids_supply() { self.procedure } else { Procedure::Ordinary };
        *self = Self { device, security, access, null_cipher, procedure, ..Self::default() };
    }
}
