//! Subscribers' records, sharded by key, and the store of their capabilities.

mod blob;
mod hash;
mod index;
mod op;
mod pool;
mod profile;
mod record;
mod shard;
mod table;
mod trust;

pub use blob::{Blob, Interner, Store, StoreFull};
pub use hash::{Hash, Seed, fold};
pub use index::Index;
pub use op::{
    Action, Basis, Carried, Cause, Effects, Evidence, Link, Mark, Op, QmcChange, Report, Update,
};
pub use profile::{Facts, Flags, Parts, Profile};
pub use record::{Change, Context, Entry, Journal, Origin, Peer, Record};
pub use shard::{Commons, Found, PREFETCHED, Reach, Scan, Shard, TRANSIENT_TTL, Totals, judge};
pub use trust::Trust;
