//! Reads what a capability says. Storing and supplying never depend on this.

mod bare;
mod describe;
mod flags;
mod gprs;
mod layout;
mod memo;
mod qmc;
mod qmc_configuration;
mod rrc;
mod summary;
#[cfg(test)]
mod tests;
mod text;

pub use bare::{describe_paste, explain, recognise};
pub use describe::{describe, normal_form};
pub use gprs::is_technology;
pub use memo::Memo;
pub use summary::{Rat, Summary, UNWRAPPED};
pub use text::{LINES, plain};
