//! The control plane: API, metrics and stored state.

mod api;
mod backoff;
mod board;
pub mod client;
mod group;
mod metrics;
mod service;
mod services;
pub mod state;

pub use board::{Board, Reading};
pub use service::Service;
pub use services::prepare;
