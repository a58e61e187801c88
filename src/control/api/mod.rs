//! The HTTP API. One thread moves the octets; whatever waits for a worker or the disk runs in a pool.

mod audit;
mod body;
mod bulk;
mod call;
mod connection;
mod dispatch;
mod events;
mod focus;
mod gate;
mod health;
mod history;
mod list;
mod listen;
mod openapi;
mod operation;
mod page;
mod reply;
mod router;
mod service;
mod subscribers;
mod supply;
mod values;
mod view;
mod watchers;

pub use service::prepare;
