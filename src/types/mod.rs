//! The plain values that every layer speaks of: identities, kinds of capability, time and reasons.

mod access;
mod device;
mod gb_capability;
mod identity;
mod kind;
mod nas_count;
mod reason;
mod schema;
mod system;
mod time;
mod tunnel;

pub use access::{Access, Area};
pub use device::{devices_differ, is_placeholder};
pub use gb_capability::{CAPABILITY_ROOM, Prepared};
pub use identity::{Identity, IdentityError, Imsi, Key, Node, same_core_pool};
pub use kind::{Kind, NB_IOT_RADIO, PARTS, QMC_CONFIG, RADIO, UnknownKind};
pub use nas_count::NasCount;
pub use reason::Reason;
pub(crate) use reason::described;
pub use schema::TemporarySchema;
pub use system::System;
pub use time::{SECOND, Stamp};
pub use tunnel::{Tunnel, Tunnels};
