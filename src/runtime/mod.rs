//! Workers, the rings between them, and the drivers that feed them: ports or captures.

#![allow(dead_code)]

mod clock;
mod handle;
mod mailbox;
mod offline;
mod rings;
mod startup;

pub use clock::Clock;
pub use handle::{Cursor, Handle, Hardware, PortStatus, Stopped, Subscriber};
pub use offline::Offline;
pub use startup::Startup;
