//! Checked views of the protocols on Gb, S1 and N2. None copies, panics or trusts a length.

pub mod ap;
pub mod aper;
pub mod bit_reader;
pub mod bssgp;
pub mod checksum;
pub mod gmm;
pub mod ip;
pub mod ip_writer;
pub mod mobile_identity;
pub mod nas;
mod octets;
mod optional;
pub mod plain_request;
pub mod plain_sctp;
pub mod qmc;
pub mod sctp;
pub mod udp;

pub use octets::{Octets, likely, usually};
