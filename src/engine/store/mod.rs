//! Finds, updates and invalidates records, wherever they live. It knows no link.

mod qmc;
mod records;

pub use records::Records;
