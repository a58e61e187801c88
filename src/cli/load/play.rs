//! Joins the traffic to its wire, and runs the phases.

use super::args::{Args, Kind};
use super::report::{EngineReport, describe};
use crate::config::Config;
use crate::engine::Counters;
use crate::load::busy_hour::{BusyHour, PROCEDURES_AN_HOUR, Phase};
use crate::load::calls::Calls;
use crate::load::gb::Gb;
use crate::load::in_process::InProcess;
use crate::load::other::Other;
use crate::load::{
    Outcome, Pace, Population, Recording, Repeat, Script, Staged, System, Traffic, Wire, drive,
};
use anyhow::{Context, Result, bail};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::{process::ExitCode, time::Duration};

/// In process, a frame takes this long to the other side.
const SIMULATED_DELAY: Duration = Duration::from_millis(5);

pub fn run(args: &Args) -> Result<ExitCode> {
    let population = args.population()?;
    let clean = if let Some(path) = &args.write {
        let cannot = || format!("cannot write {}", path.display());
        let mut wire =
            Recording::new(BufWriter::new(File::create(path).with_context(cannot)?), args.side);
        let clean = Player::new(args, &mut wire).play(population);
        wire.finish().with_context(cannot)?;
        clean?
    } else if let Some(workers) = args.in_process {
        let defaults = Config::default();
        let config =
            Config { capacity: defaults.capacity.max(population.count as usize), ..defaults };
        let mut wire = InProcess::with_workers(&config, workers.into())?;
        wire.turn_time = SIMULATED_DELAY.as_nanos() as u64;
        Player {
            counters: |wire: &mut InProcess| Some(wire.counters()),
            ..Player::new(args, &mut wire)
        }
        .play(population)?
    } else {
        play_on_ports(args, population)?
    };
    Ok(if clean { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

#[cfg(feature = "dpdk")]
fn play_on_ports(args: &Args, population: Population) -> Result<bool> {
    use crate::load::ports::{Memifs, Ports};
    let (Some(ran), Some(core)) = (&args.ran, &args.core) else { bail!("give --ran and --core") };
    let (specs, window) = ([ran.parse()?, core.parse()?], usize::from(args.window));
    if !specs.iter().all(capcache_dpdk::MemifClient::suits) {
        if args.network.batch.is_some() {
            bail!("--batch needs two memif clients, whose rings tell when they are full");
        }
        let mut wire = Ports::open(&specs, args.queues, window, args.timeout)?;
        return Player::new(args, &mut wire).play(population);
    }
    let mut wire = Memifs::connect(&specs, args.queues, args.timeout)?;
    if window > wire.slots() {
        bail!("the memif rings hold {} frames: lower --window, or raise rsize", wire.slots());
    }
    Player::new(args, &mut wire).play(population)
}

#[cfg(not(feature = "dpdk"))]
fn play_on_ports(_: &Args, _: Population) -> Result<bool> {
    bail!("this build has no DPDK, so it cannot open ports: use --write or --in-process")
}

/// Runs each phase in turn, and stops at the first that is not clean.
struct Player<'a, W> {
    args: &'a Args,
    wire: &'a mut W,
    seed: u64,
    window: usize,
    /// The appliance's, if the wire can tell them.
    counters: fn(&mut W) -> Option<Counters>,
}

impl<'a, W: Wire> Player<'a, W> {
    fn new(args: &'a Args, wire: &'a mut W) -> Self {
        let seed =
            args.seed.unwrap_or_else(|| if args.ran.is_some() { fastrand::u64(..) } else { 0 });
        Self { args, wire, seed, window: args.window.into(), counters: |_| None }
    }

    fn play(mut self, population: Population) -> Result<bool> {
        match self.args.traffic {
            Kind::Other => self.ask(&mut Other::new(self.args.frame_size)),
            Kind::Gb => self.gb(population, Gb::new),
            Kind::GbMixed => self.gb(population, Gb::mixed),
            Kind::S1 => self.calls(population, &[System::Eps]),
            Kind::N2 => self.calls(population, &[System::FiveGs]),
            Kind::Calls => self.calls(population, &[System::Eps, System::FiveGs]),
            Kind::BusyHour => self.busy_hour(),
        }
    }

    fn asking(&self) -> Script {
        Script::Ask { updates: self.args.updates / 100.0 }
    }

    fn gb(
        &mut self,
        population: Population,
        new: fn(Population, Script, u64) -> Gb,
    ) -> Result<bool> {
        let [mut teaching, mut asking] = [Script::Teach, self.asking()].map(|script| {
            let mut gb = new(population, script, self.seed);
            gb.thorough = self.args.all_checksums;
            gb
        });
        if self.args.repeat {
            let mut frames = Repeat::default();
            drive(&mut asking, &mut frames, &Pace::count(4096));
            return self.ask(&mut frames);
        }
        Ok(self.teach(&mut teaching)? && self.ask(&mut asking)?)
    }

    fn calls(&mut self, population: Population, systems: &[System]) -> Result<bool> {
        let mut calls = Calls::new(population, systems, self.args.associations, self.seed);
        calls.thorough = self.args.all_checksums;
        let setup = self.pace(calls.associations());
        if self.args.repeat {
            let mut frames = Repeat::default();
            drive(&mut calls, &mut frames, &setup);
            frames.clear();
            calls.follow(self.asking());
            drive(&mut calls, &mut frames, &Pace { window: 64, ..Pace::count(200) });
            return self.ask(&mut frames);
        }

        let mut clean = self.phase("setup", &mut calls, &setup)?;
        calls.follow(Script::Teach);
        clean = clean && self.teach(&mut calls)?;
        calls.follow(self.asking());
        Ok(clean && self.ask(&mut calls)?)
    }

    fn busy_hour(&mut self) -> Result<bool> {
        let mut model = self.args.model();
        if self.args.repeat {
            // Few enough frames to stay in the processor's cache.
            model.subscribers = model.subscribers.min(1000);
        }
        let mut network = BusyHour::new(model, self.window, self.seed);
        if self.args.repeat {
            let mut frames = Repeat::default();
            for (phase, count) in [
                (Phase::Setup, None),
                (Phase::Teach, None),
                (Phase::Mix, Some(3000)),
                (Phase::Mix, Some(600)),
            ] {
                frames.clear();
                network.enter(phase);
                let pace = Pace::count(count.unwrap_or(network.length(phase)));
                drive(&mut network, &mut frames, &pace);
            }
            return self.ask(&mut frames);
        }

        let setup = self.pace(network.length(Phase::Setup));
        let mut clean = self.phase("setup", &mut network, &setup)?;
        network.enter(Phase::Teach);
        clean = clean && self.teach(&mut network)?;
        if self.args.network.warm_up {
            network.enter(Phase::WarmUp);
            let pace = self.pace(network.length(Phase::WarmUp));
            clean = clean && self.phase("warm", &mut network, &pace)?;
        }
        network.enter(Phase::Mix);
        let Some(batch) = self.args.network.batch else {
            return Ok(clean && self.ask(&mut network)?);
        };
        network.set_window(batch as usize);
        let mut staged = Staged::new(self.wire, self.args.timeout);
        let mut player = Player { window: batch as usize, ..Player::new(self.args, &mut staged) };
        Ok(clean && player.ask(&mut network)?)
    }

    fn pace(&self, count: u64) -> Pace {
        Pace {
            window: self.window,
            // A file answers at once, or has failed.
            timeout: if self.args.write.is_some() { Duration::ZERO } else { self.args.timeout },
            idle_sleep: Duration::from_micros(self.args.idle_sleep_us),
            ..Pace::count(count)
        }
    }

    fn teach(&mut self, traffic: &mut impl Traffic) -> Result<bool> {
        let count = if self.args.no_teach { 0 } else { self.args.subscribers };
        self.phase("teach", traffic, &self.pace(count))
    }

    fn ask(&mut self, traffic: &mut impl Traffic) -> Result<bool> {
        let Args { subscribers, seconds, rate, .. } = *self.args;
        let simulated_hour = self.args.in_process.is_some() && self.args.traffic == Kind::BusyHour;
        let count = self.args.count.or(match seconds {
            None if simulated_hour => Some((subscribers as f64 * PROCEDURES_AN_HOUR) as u64),
            None if self.args.ran.is_none() => Some(subscribers),
            _ => None,
        });
        let pace = Pace {
            duration: seconds.unwrap_or(count.map_or(Duration::from_secs(5), |_| Duration::MAX)),
            rate: rate.map(|rate| rate as f64),
            ..self.pace(count.unwrap_or(u64::MAX))
        };
        if !self.args.rounds_from_stdin {
            return self.phase("ask", traffic, &pace);
        }
        for line in io::stdin().lines() {
            line.context("cannot read standard input")?;
            if !self.phase("ask", traffic, &pace)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn phase(&mut self, phase: &str, traffic: &mut impl Traffic, pace: &Pace) -> Result<bool> {
        #[derive(serde::Serialize)]
        struct Line<'a> {
            phase: &'a str,
            #[serde(flatten)]
            outcome: &'a Outcome,
            #[serde(skip_serializing_if = "Option::is_none")]
            engine: Option<EngineReport>,
        }
        if pace.count == 0 || pace.duration.is_zero() {
            return Ok(true);
        }
        let before = (self.counters)(self.wire);
        let outcome = &drive(traffic, self.wire, pace);
        let counters = before.zip((self.counters)(self.wire));
        let engine = counters.map(|(before, after)| EngineReport::between(&before, &after));

        let mut out = io::stdout().lock();
        if self.args.json {
            writeln!(out, "{}", serde_json::to_string(&Line { phase, outcome, engine })?)?;
        } else if self.args.write.is_none() {
            describe(self.args, &mut out, phase, outcome)?;
            if let (Some(engine), "ask") = (engine, phase) {
                engine.describe(&mut out)?;
            }
        }
        Ok(outcome.is_clean())
    }
}
