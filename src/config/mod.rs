//! The configuration file.

mod api;
mod error;
mod file;
mod group;
mod journal;
mod machine;
mod policy;
mod routed;
mod settings;
pub mod text;
mod validate;

pub use api::Api;
pub use error::{ConfigError, Problem};
pub use group::{Access, Group};
pub use journal::Journal;
pub use machine::{Machine, core_list};
pub use policy::{Enrich, Gb, Learn, Miss, Policy, Tap};
pub use routed::{Routed, RoutedSide};
pub use settings::{Config, Dpdk, Level, Limits, Log, Mode, Network};
