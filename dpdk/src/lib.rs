//! Safe DPDK ports, queues and mbufs.
//!
//! Parse each [`PortSpec`], call [`Eal::init`] once, [`Port::open`] each port and give every worker
//! its [`RxQueue`] and [`TxQueue`]. A worker calls [`Eal::register_thread`] before its first burst.

#![deny(missing_docs, clippy::undocumented_unsafe_blocks)]

mod config;
mod eal;
mod error;
mod ethdev;
mod gate;
mod linux;
mod logs;
mod mbuf;
mod memif;
mod pool;
mod port;
mod queue;
mod spec;
mod status;

pub use config::PortConfig;
pub use eal::{Eal, Lcore, driver_folder};
pub use error::{Error, Result};
pub use mbuf::{Checksum, Mbuf};
pub use memif::MemifClient;
pub use pool::Pool;
pub use port::Port;
pub use queue::{RxQueue, TxQueue};
pub use spec::PortSpec;
pub use status::{Link, Offloads, Stats};
