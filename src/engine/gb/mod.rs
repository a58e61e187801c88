//! Gb: learning from BSSGP and GMM, and answering RA-CAPABILITY-UPDATE.
//!
//! The two directions of an NS-VC may reach different workers, so a PDU is only read where it
//! arrives. What it says goes to the owner of its TLLI, which follows the GMM procedure.

mod area;
mod atomic_map;
mod audit;
mod gmm;
mod link;
mod lookup;
mod namesakes;
mod paths;
mod peers;
mod plain;
mod ports;
mod procedures;
mod reader;
mod record;
mod request;
mod requests;
mod topology;
mod unitdata;
mod waiting;

pub use audit::reply as observe_reply;
pub use link::Gb;
pub use reader::Arrival;
pub use request::Request;
pub use topology::Topology;
