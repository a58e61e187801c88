//! Puts a router between a worker and its ports.

use super::worker::Ports;
use crate::router::{Buffer, Router};
use crate::types::Stamp;

pub struct RoutedPorts<P: Ports<Frame: Buffer>> {
    ports: P,
    router: Router<P::Frame>,
    /// Where both sides are VLANs of the RAN port: the core side's frames from the last burst.
    from_core: Option<Vec<P::Frame>>,
}

impl<P: Ports<Frame: Buffer>> RoutedPorts<P> {
    pub fn new(ports: P, router: Router<P::Frame>, has_one_port: bool) -> Self {
        Self { ports, router, from_core: has_one_port.then(|| Vec::with_capacity(1024)) }
    }
}

impl<P: Ports<Frame: Buffer>> Ports for RoutedPorts<P> {
    type Frame = P::Frame;

    #[inline]
    fn receive(&mut self, side: usize, frames: &mut Vec<P::Frame>) {
        match &mut self.from_core {
            None => self.ports.receive(side, frames),
            Some(from_core) if side == 1 => frames.append(from_core),
            Some(from_core) if from_core.is_empty() => {
                self.ports.receive(0, frames);
                from_core.extend(frames.extract_if(.., |frame| self.router.side_of(frame) == 1));
            }
            Some(_) => {}
        }
        if !frames.is_empty() {
            self.router.receive(side, frames);
        }
    }

    #[inline]
    fn prepare(&mut self, now: Stamp, frames: [&mut Vec<P::Frame>; 2], first: [usize; 2]) {
        self.router.send(now, frames, first);
    }

    #[inline]
    fn send(&mut self, side: usize, frames: &mut Vec<P::Frame>) {
        self.ports.send(if self.from_core.is_some() { 0 } else { side }, frames);
    }

    #[inline]
    fn free(&mut self, frames: &mut Vec<P::Frame>) {
        self.ports.free(frames);
    }
}
