//! `capcache load`: generates traffic, and checks what comes back.

mod args;
mod play;
mod report;

pub use args::Args;
pub use play::run;
