//! Whom a UE connection belongs to, and how far that is believed.

use crate::cache::{Basis, Evidence};
use crate::types::{Imsi, Key, System};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    /// The phone has spoken, and the core has not yet accepted it.
    Claimed,
    Accepted,
    /// The connection's start was not seen, or its identities cannot be believed.
    #[default]
    Unknown,
}

/// It moves to the target connection at a handover.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subject {
    pub standing: Standing,
    pub temporary: Option<Key>,
    /// Its IMSI is the phone's own word, or that of the record once the link is shown.
    pub evidence: Evidence,
    /// What the next write makes of the stored record.
    pub basis: Basis,
    /// Whether the running procedure has deleted the capability, and forbids supplying one.
    pub forbids: bool,
    /// Whether an unreadable message may have held a new temporary identity.
    pub blind: bool,
    /// The hash of the radio capability that has last passed for this phone.
    pub radio: Option<u64>,
    pub nb_iot: bool,
    pub null_cipher: Option<bool>,
    pub imsi_is_requested: bool,
    /// Whether this is a mobility registration whose whole request may still come.
    pub may_repeat: bool,
}

impl Subject {
    pub fn imsi(&self) -> Option<Imsi> {
        self.evidence.imsi
    }

    /// The key that the record is read and written under.
    pub fn key(&self, system: System) -> Option<Key> {
        self.imsi().map(|imsi| Key::imsi(system, imsi)).or(self.temporary)
    }

    /// Every key that the connection is known by.
    pub fn keys(&self, system: System) -> impl Iterator<Item = Key> + use<> {
        [self.imsi().map(|imsi| Key::imsi(system, imsi)), self.temporary].into_iter().flatten()
    }

    /// Nothing on this connection is stored under the identities that it has shown.
    pub fn disbelieve(&mut self) {
        let evidence = Evidence {
            device: self.evidence.device,
            security: self.evidence.security,
            ..Evidence::default()
        };
        *self = Self {
            evidence,
            basis: Basis::Fresh,
            nb_iot: self.nb_iot,
            null_cipher: self.null_cipher,
            forbids: self.forbids,
            ..Self::default()
        };
    }
}
