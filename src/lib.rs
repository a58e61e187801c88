//! capcache learns radio capabilities on Gb, S1 and N2, and supplies them where the core does not.
//!
//! The stable interfaces are the command line, the configuration file, the HTTP API and the
//! metrics. The modules are visible for this package's own tests, benchmarks and fuzz targets, and
//! change without notice.

#![deny(unsafe_code)]

#[doc(hidden)]
pub mod audit;
#[doc(hidden)]
pub mod cache;
#[doc(hidden)]
pub mod capture;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod control;
#[doc(hidden)]
pub mod decode;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod exchange;
#[cfg(feature = "dpdk")]
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod load;
#[doc(hidden)]
pub mod memory;
#[doc(hidden)]
pub mod router;
#[doc(hidden)]
pub mod runtime;
#[doc(hidden)]
pub mod tunnel;
#[doc(hidden)]
pub mod types;
#[doc(hidden)]
pub mod web;
#[doc(hidden)]
pub mod wire;

/// `scripts/test` compiles the library as a program that does nothing else. Only what this reaches is
/// then optimised, which takes a fraction of a release build's time.
#[cfg(instructions_only)]
fn main() -> anyhow::Result<()> {
    #[global_allocator]
    static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

    let is_given = |word: &str| std::env::args().any(|argument| argument == word);
    let mut report = load::instructions::Report::new();
    if is_given("--busy-hour") {
        report.append(&mut load::instructions::busy_hour(true, None)?);
    }
    if is_given("--gb") {
        report.append(&mut load::instructions::gb()?);
    }
    if is_given("routing") {
        report.append(&mut load::routing::instructions()?);
    }
    println!("{}", serde_json::to_string(&report)?);
    Ok(())
}
