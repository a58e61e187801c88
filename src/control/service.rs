//! What the state folder, the API and the group have in common.

use crate::runtime::Handle;

/// A part of the control plane. Its threads inherit an affinity that leaves out the workers' cores.
pub trait Service {
    /// Called once the workers run. It returns promptly, and goes on in threads of its own.
    fn start(&mut self, handle: &Handle) -> anyhow::Result<()>;

    /// Called once the records have been made unconfirmed, because traffic has passed unseen.
    fn note_missed_traffic(&mut self) {}

    /// Called while the workers still run, to end what needs them.
    fn wind_down(&mut self) {}

    /// Called once the workers have ended, so that no journal is written any more.
    fn stop(&mut self) {}
}
