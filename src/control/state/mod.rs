//! State on disk: a snapshot, and a journal that workers write through rings in shared memory.
//!
//! docs/state.md has the promises, and docs/formats.md the format.

mod decode;
mod encode;
mod folder;
mod format;
mod health;
mod keeper;
mod load;
mod network;
mod recover;
mod rings;
mod service;
mod snapshot;
#[cfg(test)]
mod tests;
mod writer;

pub use decode::read_any;
pub use health::{PART, alarm};
pub use service::prepare;
