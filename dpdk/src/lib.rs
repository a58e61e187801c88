//! Safe DPDK ports, queues and mbufs.
//!
//! Parse each [`PortSpec`], call [`Eal::init`] once, [`Port::open`] each port and give every worker
//! its [`RxQueue`] and [`TxQueue`]. A worker calls [`Eal::register_thread`] before its first burst.

#![deny(missing_docs, clippy::undocumented_unsafe_blocks)]

mod eal;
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

pub use eal::{Eal, Lcore};
pub use mbuf::{Checksum, Mbuf};
pub use memif::MemifClient;
pub use pool::Pool;
pub use port::{Link, Offloads, Port, PortConfig, Stats};
pub use queue::{RxQueue, TxQueue};
pub use spec::PortSpec;

use capcache_dpdk_sys as sys;

/// What failed and why, in words for an operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The result of setting up or controlling a port.
pub type Result<T> = std::result::Result<T, Error>;

/// An operator's text as a C string.
fn c_string(text: &str) -> Result<std::ffi::CString> {
    std::ffi::CString::new(text).map_err(|_| Error(format!("{text:?} holds a NUL character")))
}

/// Locks a mutex whose data stays valid if a holder panics.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
