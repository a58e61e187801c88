//! S1AP (TS 36.413) and NGAP (TS 38.413). They share their shape; two tables hold what differs.

pub mod bearers;
mod detect;
mod ies;
pub mod inactive;
mod ngap;
mod pdu;
mod protocol;
mod rewrite;
mod s1ap;
mod sequence;
pub mod setup;
pub mod values;

pub use detect::protocol_of;
pub use ngap::{INACTIVE_ASSISTANCE, NGAP, PAGING_IN_CONTEXT_SETUP};
pub use pdu::Pdu;
pub use protocol::{Field, Message, Place, Protocol, Role};
pub use rewrite::{Edit, Rewrite, Value};
pub use s1ap::S1AP;
