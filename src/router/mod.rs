//! `mode = "routed"`: an IP router with two interfaces, around the engine.
//!
//! A worker gives [`Router::receive`] each burst before the engine sees it, and [`Router::send`]
//! what the engine gave back. In between, a frame is an untagged IP packet in transit whose hop
//! limit is already lowered, and whose MAC addresses mean nothing. Like the engine, the router does
//! no I/O and reads no clock.

mod buffer;
mod counters;
mod fast_path;
mod forwarding;
mod fragment;
mod inspect;
mod interface;
mod messages;
mod neighbours;
mod rate;
mod resolver;
mod responder;
mod shared;
#[cfg(test)]
mod tests;

pub use buffer::Buffer;
pub use counters::RouterEvent;
pub use forwarding::Router;
pub use interface::Mac;
pub use shared::{GatewayStatus, RouterStatus, Shared};
