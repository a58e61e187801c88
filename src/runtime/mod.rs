//! Workers, the rings between them, and the drivers that feed them: ports or captures.

mod bypass;
mod clock;
mod control_requests;
mod handle;
#[cfg(feature = "dpdk")]
mod health;
mod mailbox;
#[cfg(feature = "dpdk")]
mod nic;
mod offline;
#[cfg(feature = "dpdk")]
mod queues;
mod rings;
mod routed;
#[cfg(feature = "dpdk")]
mod sightings;
mod startup;
mod worker;
mod workers;

pub use bypass::BypassWatch;
pub use clock::Clock;
pub use handle::{Cursor, Handle, Hardware, PortStatus, Stopped, Subscriber};
#[cfg(feature = "dpdk")]
pub use nic::{Nic, port_config, specs};
pub use offline::Offline;
pub use rings::Rings;
pub use routed::RoutedPorts;
pub use startup::Startup;
pub use worker::{BURST, Habits, Ports};
pub use workers::Workers;
