//! The plain values that every layer speaks of: identities, kinds of capability, time and reasons.

mod identity;
mod kind;
mod reason;
mod schema;
mod time;

pub use identity::{Identity, IdentityError, Imsi, Key, Node, System};
pub use kind::{Kind, NB_IOT_RADIO, PARTS, QMC_CONFIG, RADIO, UnknownKind};
pub use reason::Reason;
pub(crate) use reason::described;
pub use schema::TemporarySchema;
pub use time::{SECOND, Stamp};
