//! Starts and stops the parts of the control plane around the workers.

use super::{Board, Service};
use crate::config::Config;
use crate::runtime::Startup;

/// Makes each configured service before the ports open. An error here ends the process.
pub fn prepare(
    config: &Config,
    board: &Board,
    startup: &mut Startup,
) -> anyhow::Result<Vec<Box<dyn Service>>> {
    let mut services: Vec<Box<dyn Service>> = vec![Box::new(super::backoff::Alarm::new(board))];
    services.extend(super::state::prepare(config, board, startup)?);
    services.extend(super::api::prepare(config, board)?);
    services.extend(super::group::prepare(config, board, startup));
    Ok(services)
}
