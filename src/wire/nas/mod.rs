//! EPS and 5GS NAS, as far as identities and the signals that delete a capability.
//!
//! Nothing is deciphered. A protected message is read only where its cipher is the null one.

mod eps;
mod five_gs;
mod message;
mod read;

pub use message::{Guti, Nas, Procedure, Request, SecurityHeader};
pub use read::{opaque, parse, security_header, service_request};
