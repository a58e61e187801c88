//! What capcache would do for a network, and what its core does wrong.
//!
//! [`Audit`] adds up the engine's observations in bounded memory, from captures or from a running
//! tap. Its [`Report`] is the JSON, and is all that the text and the HTML page are made from.

mod auditor;
mod capabilities;
mod enquiries;
mod faults;
mod html;
mod report;
mod sums;
mod text;
mod verdict;
mod words;

pub use auditor::{Audit, Place};
pub use html::html;
pub use report::Report;
pub use text::write_text;
