//! Starts and stops the parts of the control plane around the workers.

use super::Board;
use crate::config::Config;
use crate::runtime::{Handle, Startup};

/// A part of the control plane. Its threads inherit an affinity that leaves out the workers' cores.
pub trait Service {
    /// Called once the workers run. It returns promptly, and goes on in threads of its own.
    fn start(&mut self, handle: &Handle) -> anyhow::Result<()>;

    /// Called while the workers still run, to end what needs them.
    fn wind_down(&mut self) {}

    /// Called once the workers have ended, so that no journal is written any more.
    fn stop(&mut self) {}
}

/// Makes each configured service before the ports open. An error here ends the process.
pub fn prepare(
    config: &Config,
    board: &Board,
    startup: &mut Startup,
) -> anyhow::Result<Vec<Box<dyn Service>>> {
    let mut services = Vec::new();
    services.extend(super::state::prepare(config, board, startup)?);
    services.extend(super::api::prepare(config, board)?);
    services.extend(super::group::prepare(config, board, startup));
    Ok(services)
}
