//! Classifies each frame, dispatches it to its link or to another worker, and routes the mail.

mod datagrams;
mod dispatcher;
mod engine;
mod held;
mod shared;

pub use engine::Engine;
pub use shared::Shared;
