//! Subscribers' records, sharded by key, and the store of their capabilities.

#![allow(dead_code)]

mod blob;
mod hash;
mod identity;
mod kind;
mod profile;
mod reason;
mod record;
mod trust;

pub use blob::{Blob, Interner, Store, StoreFull};
pub use hash::{Hash, Seed, fold};
pub use identity::{Identity, IdentityError, Imsi, Key, Node, System};
pub use kind::{Kind, NB_IOT_RADIO, PARTS, QMC_CONFIG, RADIO, UnknownKind};
pub use profile::{Facts, Flags, Parts, Profile};
pub use reason::Reason;
pub(crate) use reason::described;
pub use record::{Change, Entry, Journal, Origin, Peer, Record, SECOND, Stamp};
pub use trust::Trust;
