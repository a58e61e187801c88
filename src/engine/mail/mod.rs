//! The plain messages between workers, and their outboxes. It knows no rule.

mod fetched;
pub mod gb;
mod outboxes;
pub mod phone;
pub mod ue;

pub use fetched::{Known, NotFetched};
pub use outboxes::{Batch, OUTBOX_LIMIT, Outboxes, OwnerMessage, QmcChange, Steered};
