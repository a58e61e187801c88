//! What DPDK's memif driver leaves to its caller: checked arguments, stale sockets, reconnection.

pub(crate) mod arguments;
mod client;
pub(crate) mod connector;
mod control;

pub use client::MemifClient;
