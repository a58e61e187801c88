//! Subscribers' records, sharded by key, and the store of their capabilities.
//!
//! A record is filed under its IMSI, or on S1 and N2 under a serial number while the IMSI is unknown.
//! S-TMSIs and tunnels lead to it through an index that all workers share. A TLLI has a copy of its
//! record instead, which answers a Gb request in one probe.

mod aliases;
mod blob;
mod bucket;
mod claim;
mod commons;
mod eviction;
mod found;
mod hash;
mod in_use;
mod index;
mod journal;
mod loading;
mod mark;
mod merge;
mod peer;
mod pool;
mod preload;
mod probe;
mod profile;
mod record;
mod record_command;
mod restore;
mod scan;
mod segments;
mod shard;
mod slot;
mod step;
mod sweep;
mod table;
mod tables;
#[cfg(test)]
mod tests;
mod tlli;
mod tlli_table;
mod tracking;
mod trust;
mod update;

pub use aliases::{Alias, AliasPlace, Aliases, Holders, SeveralHolders};
pub use blob::{Blob, Interner, Store, StoreFull};
pub use commons::Commons;
pub use found::Found;
pub use hash::{Hash, Locator, Seed, fold};
pub use in_use::Sighting;
pub use index::Index;
pub use journal::{Context, Entry, Journal};
pub use peer::Peer;
pub use preload::PREFETCHED;
pub use probe::Probe;
pub use profile::{Facts, Flags, Parts, Profile};
pub use record::{Change, Origin, Record};
pub use record_command::{
    Action, Carried, Cause, Claim, Effects, Evidence, Invalidation, Link, MergePolicy,
    RecordCommand, Report, Route, Update,
};
pub use scan::Scan;
pub use shard::Shard;
pub use tables::{TRANSIENT_TTL, Totals};
pub use tracking::{Guti, PagingIndex, Track, Tracking, TunnelChange};
pub use trust::Trust;
