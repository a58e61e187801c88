//! The server that the appliance runs on: what sysfs says of it, and what its NICs cannot do.

mod drivers;
mod obstacles;
mod sysfs;

pub use obstacles::{Obstacle, limits, missing_driver, vfio_access};
pub use sysfs::{Device, Host, PhysicalPort};
