//! Workers, the rings between them, and the drivers that feed them: ports or captures.

mod clock;
mod errands;
mod handle;
mod mailbox;
#[cfg(feature = "dpdk")]
mod nic;
mod offline;
mod rings;
mod startup;
mod worker;
mod workers;

pub use clock::Clock;
pub use handle::{Cursor, Handle, Hardware, PortStatus, Stopped, Subscriber};
#[cfg(feature = "dpdk")]
pub use nic::{Nic, port_config};
pub use offline::Offline;
pub use rings::Rings;
pub use startup::Startup;
pub use worker::{BURST, Habits, Ports};
pub use workers::Workers;
