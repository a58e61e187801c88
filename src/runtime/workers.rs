//! Starts the workers' threads, watches that they live, and ends them.

use super::clock::Clock;
use super::handle::{Handle, Hardware, Inner};
use super::mailbox::Mailbox;
use super::rings::Rings;
use super::startup::Startup;
use super::worker::{Habits, Ports, Worker};
use crate::cache::Seed;
use crate::config::Config;
use crate::engine::{Counters, Engine, Frame, Shared};
use crate::memory::{Arena, Placement};
use crate::types::Stamp;
use anyhow::{Context, Result, anyhow, bail};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

/// A worker is stuck after this many checks without a turn.
const STUCK_CHECKS: u32 = 50;

pub struct Workers {
    handle: Handle,
    threads: Vec<JoinHandle<Option<Counters>>>,
    /// Each worker's last heartbeat, and for how many checks it has stood.
    heartbeats: Vec<(Stamp, u32)>,
    populating: Option<JoinHandle<()>>,
}

impl Workers {
    /// Starts a worker on each of the configured cores. Each `open` runs in its pinned thread.
    pub fn start<P, O>(
        config: &Config,
        startup: Startup,
        habits: Habits,
        numa_node: Option<u32>,
        open: Vec<O>,
    ) -> Result<Self>
    where
        P: Ports<Frame: 'static>,
        O: FnOnce() -> Result<(P, <P::Frame as Frame>::Pool)> + Send + 'static,
    {
        let (workers, clock) = (open.len(), Clock::start(startup.not_before));
        let placement = Placement { huge: true, numa_node };
        let no_memory = |config: &Config| {
            format!("no memory for the tables of {} subscribers; lower capacity", config.capacity)
        };
        let shared = Shared::new(config, workers, Seed::random(), placement)
            .with_context(|| no_memory(config))?;
        let commons = shared.commons.clone();
        commons.trust.set_loading(startup.loading.then(|| clock.started()));
        commons.trust.set_isolated(startup.isolated);
        let inner = Arc::new(Inner {
            mailboxes: (0..workers).map(|_| Mailbox::default()).collect(),
            store: commons.store,
            trust: commons.trust,
            radio_nodes: shared.radio_nodes.clone(),
            seed: commons.seed,
            clock,
            detail: 0.into(),
            shedding: false.into(),
            stopping: false.into(),
            stopped: false.into(),
            hardware: Mutex::default(),
            policy: Mutex::new(config.policy()),
        });
        let mut this = Self {
            handle: Handle(inner.clone()),
            threads: Vec::new(),
            heartbeats: vec![(0, 0); workers],
            populating: None,
        };
        let (ready, readiness) = mpsc::channel::<Result<[Arc<Arena>; 1]>>();
        for (me, ((open, rings), journals)) in
            open.into_iter().zip(Rings::mesh(workers)).zip(startup.journals).enumerate()
        {
            let (config, shared, inner, ready) =
                (config.clone(), shared.clone(), inner.clone(), ready.clone());
            let facts = startup.facts.clone();
            let work = move || {
                // The engine is made after pinning, so that its memory is on the core's node.
                let made = pin(config.dpdk.cores[me]).and_then(|()| {
                    let engine = Engine::new(&config, &shared, me, placement, journals);
                    Ok((engine.with_context(|| no_memory(&config))?, open()?))
                });
                let (mut engine, ports) = made.map_err(|error| ready.send(Err(error))).ok()?;
                engine.learn(&facts);
                ready.send(Ok(engine.shard().arenas())).ok()?;
                drop(ready);
                Some(Worker::new(me, inner, engine, rings, ports, habits).run())
            };
            this.threads.push(thread::Builder::new().name(format!("worker-{me}")).spawn(work)?);
        }
        drop(ready);
        let arenas = readiness.iter().collect::<Result<Vec<_>>>()?;
        let populate = move || {
            arenas
                .iter()
                .flatten()
                .for_each(|arena| arena.populate(|| !inner.stopping.load(Relaxed)))
        };
        this.populating = Some(thread::Builder::new().name("populate".into()).spawn(populate)?);
        Ok(this)
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Fails if a worker has died or is stuck. Call it ten times a second.
    pub fn check(&mut self) -> Result<()> {
        for (me, (thread, (last, checks))) in
            self.threads.iter().zip(&mut self.heartbeats).enumerate()
        {
            let heartbeat = self.handle.0.mailboxes[me].heartbeat.load(Relaxed);
            (*last, *checks) = (heartbeat, if heartbeat == *last { *checks + 1 } else { 0 });
            if thread.is_finished() {
                bail!("worker {me} has died");
            } else if *checks >= STUCK_CHECKS {
                bail!("worker {me} has been stuck for {} s", STUCK_CHECKS / 10);
            }
        }
        Ok(())
    }

    pub fn set_hardware(&self, hardware: Hardware) {
        *self.handle.0.hardware.lock().unwrap_or_else(PoisonError::into_inner) = hardware;
    }

    /// Says whether the ports are dropping frames, so that learning gives way to forwarding.
    pub fn set_shedding(&self, shedding: bool) {
        self.handle.0.shedding.store(shedding, Relaxed);
    }

    /// Lets what is under way finish, and gives the sum of the workers' counters.
    pub fn stop(mut self) -> Result<Counters> {
        self.handle.0.stopping.store(true, Relaxed);
        let mut sum = Counters::default();
        for thread in self.threads.drain(..) {
            sum.add(&thread.join().ok().flatten().ok_or_else(|| anyhow!("a worker has died"))?);
        }
        self.populating.take().map(JoinHandle::join);
        Ok(sum)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.handle.0.stopping.store(true, Relaxed);
        self.handle.mark_stopped();
    }
}

fn pin(core: usize) -> Result<()> {
    if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
        bail!(
            "dpdk.cores: this process may not run on core {core}; widen its cpuset or choose another core"
        );
    }
    Ok(())
}
