//! The busy hour of a ciphered network, on S1 and N2: phones, radio nodes, an MME and an AMF.
//!
//! It does no I/O and reads no clock, so ports, captures and an engine in the same process all get
//! the same network. A node acts on a message only once it has come out of the appliance.

mod call;
mod capability;
mod model;
mod nas;
mod network;
mod ngap;
mod per;
mod phones;
mod pools;
mod procedure;
mod s1ap;
mod sctp;
#[cfg(test)]
mod tests;

pub use capability::MAX_CAPABILITY;
pub use model::{Model, PROCEDURES_AN_HOUR};
pub use network::{BusyHour, Phase};
