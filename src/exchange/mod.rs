//! Subscribers in bulk: import and export as JSON Lines and CSV, and the inventory.

mod cells;
mod entry;
mod filter;
mod hex_dump;
mod inventory;
mod lines;
pub mod paste;
mod reader;
mod report;
#[cfg(test)]
mod tests;
mod text;
pub mod wireshark;
mod writer;

pub use cells::imeisv_text;
pub use entry::Entry;
pub use filter::{Band, Filter, Tac};
pub use inventory::Inventory;
pub use lines::Lines;
pub use reader::{Reader, RowError, Skipped};
pub use report::Report;
pub use writer::{Format, Writer};
