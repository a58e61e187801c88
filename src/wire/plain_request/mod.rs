//! The usual form of RA-CAPABILITY-UPDATE, read and answered in place at fixed offsets.
//!
//! That is IPv4 without options, up to two VLAN tags, no NS control bit, and just the two IEs with
//! short lengths. Any other form goes through [`super::bssgp`], and gets the same answer.
//! UNITDATA in the same headers is found by the same offsets.

mod answer;
mod request;
mod unitdata;

pub use answer::{answer_in_place, answer_sum};
pub use request::{PlainRequest, may_be_udp, plain_udp_ports};
pub use unitdata::PlainUnitdata;
