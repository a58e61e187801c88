//! SCTP: from packets to whole S1AP and NGAP messages, each once, and back to frames where one has grown.

mod association;
mod associations;
mod chunked;
mod delivery;
mod flows;
mod growth;
mod messages;
mod packet_sender;
mod plain;
mod radio_nodes;
mod reader;
mod rewriter;
mod route;
mod steering;
mod transport;
mod window;

pub use association::{Association, Half, Home};
pub use chunked::Origin;
pub use delivery::{Application, Coming, Delivery, Incoming, Replacement};
pub use growth::{Answer, ReplyKey};
pub use plain::{LONGEST_RUN, Layers, PlainRun};
pub use radio_nodes::{BackedOff, Harm, RadioNodes};
pub use route::worker_by_addresses;
pub use steering::Steering;
pub use transport::{Arrival, Transport};
pub use window::precedes;
