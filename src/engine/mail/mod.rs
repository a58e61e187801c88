//! The plain messages between workers.

pub mod gb;
