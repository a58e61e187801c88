//! The alarm for radio nodes that are sent less, because an enriched message harmed them.

use super::{Board, Service};
use crate::engine::BackedOff;
use crate::runtime::Handle;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::Builder;
use std::time::Duration;

const ALARM: &str = "radio_node_backoff";
const PERIOD: Duration = Duration::from_millis(250);
const NAMED_IN_ALARM: usize = 3;

fn alarm_cause(nodes: &[BackedOff]) -> Option<String> {
    let named = nodes.iter().take(NAMED_IN_ALARM);
    let named: Vec<_> =
        named.map(|node| format!("{} ({})", node.address, node.cause.name())).collect();
    let others = match nodes.len() - named.len() {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    let cause = format!("enrichment is cut back toward {}{others}", named.join(", "));
    (!nodes.is_empty()).then_some(cause)
}

/// Keeps the alarm raised while any radio node is backed off.
pub struct Alarm {
    board: Board,
    /// Dropping it ends the thread.
    running: Option<Sender<()>>,
}

impl Alarm {
    pub fn new(board: &Board) -> Self {
        board.set_alarm(ALARM, None);
        Self { board: board.clone(), running: None }
    }
}

impl Service for Alarm {
    fn start(&mut self, handle: &Handle) -> anyhow::Result<()> {
        let (running, stopped) = mpsc::channel();
        let (board, handle) = (self.board.clone(), handle.clone());
        Builder::new().name("backoff-alarm".into()).spawn(move || {
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                board.set_alarm(ALARM, alarm_cause(&handle.backed_off()));
            }
        })?;
        self.running = Some(running);
        Ok(())
    }

    fn wind_down(&mut self) {
        self.running = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Harm;
    use std::net::IpAddr;

    #[test]
    fn the_alarm_names_three_nodes_and_counts_the_rest() {
        let node = |host| BackedOff {
            address: IpAddr::from([10, 0, 0, host]),
            vlan: 0,
            cause: Harm::Lost,
            max_octets: None,
            fragments: false,
            since: 0,
            until: 0,
        };
        let nodes = [1, 2, 3, 4, 5].map(node);
        assert_eq!(alarm_cause(&[]), None);
        assert!(alarm_cause(&nodes[..1]).unwrap().ends_with("toward 10.0.0.1 (lost)"));
        assert!(alarm_cause(&nodes).unwrap().ends_with("(lost), 10.0.0.3 (lost) and 2 more"));
    }
}
