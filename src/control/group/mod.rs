//! A group of appliances that share their records through Redis.
//!
//! Redis holds the one true row for each record. A member merges its changes into the rows
//! ([`publish`]) and makes its cache agree with them ([`follow`]); members never talk to each other.

mod backlog;
mod capabilities;
mod claims;
mod follow;
mod layout;
mod member;
mod membership;
mod memo;
mod note;
mod offer;
mod peers;
mod publish;
mod row;
mod sent;
mod server;
mod service;
#[cfg(test)]
mod tests;
mod time;
mod watch;

pub use service::prepare;
