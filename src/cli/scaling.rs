//! `capcache scaling`: the workers' rate with no port in the way, for the benchmark.
//!
//! Each worker makes its own requests and checks every answer. Keys are spread over all workers, so
//! with two of them half the requests cross a ring.

use crate::config::{Config, Dpdk, Machine};
use crate::engine::Counter;
use crate::load::gb::Gb;
use crate::load::in_process::copy_of;
use crate::load::{Population, Script, Side, Sink, Tally, Traffic};
use crate::runtime::{BURST, Habits, Ports, Startup, Workers};
use anyhow::{Result, ensure};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{sync::Arc, thread::sleep};

const CAPABILITY_SIZE: usize = 32;

/// Measures how the Gb answer rate grows with workers
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=64))]
    workers: u8,
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u32).range(64..=i64::from(Population::MAX)))]
    subscribers: u32,
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
}

#[derive(Default)]
struct Progress {
    asking: AtomicBool,
    taught: AtomicU64,
    answered: AtomicU64,
    failed: AtomicU64,
}

/// Frames on their way in, by side.
#[derive(Default)]
struct Intake {
    bursts: [Vec<Vec<u8>>; 2],
    spare: Vec<Vec<u8>>,
}

impl Sink for Intake {
    #[inline]
    fn push(&mut self, side: Side, _flow: u32, frame: &[u8]) {
        self.bursts[side as usize].push(copy_of(frame, &mut self.spare));
    }
}

struct Generator {
    teacher: Gb,
    untaught: usize,
    asker: Gb,
    asking: bool,
    intake: Intake,
    tally: Tally,
    progress: Arc<Progress>,
}

impl Ports for Generator {
    type Frame = Vec<u8>;

    fn receive(&mut self, port: usize, frames: &mut Vec<Vec<u8>>) {
        if port == 1 {
            self.untaught -=
                self.teacher.send(self.untaught.min(BURST), &mut self.intake, &mut self.tally);
        } else if self.asking || self.progress.asking.load(Relaxed) {
            self.asking = true;
            while self.intake.bursts[0].len() < BURST {
                self.asker.send(
                    BURST - self.intake.bursts[0].len(),
                    &mut self.intake,
                    &mut self.tally,
                );
            }
        }
        frames.append(&mut self.intake.bursts[port]);
    }

    fn send(&mut self, port: usize, frames: &mut Vec<Vec<u8>>) {
        let (traffic, tally) =
            (if self.asking { &mut self.asker } else { &mut self.teacher }, &mut self.tally);
        frames
            .iter()
            .for_each(|frame| traffic.receive([Side::Ran, Side::Core][port], frame, tally));
        self.intake.spare.append(frames);
        // The shared counts are written seldom, so that they do not bounce between cores.
        if !self.asking || tally.answered + tally.unanswered + tally.wrong >= 4096 {
            let progress = &self.progress;
            for (total, count) in [
                (&progress.taught, &mut tally.taught),
                (&progress.answered, &mut tally.answered),
                (&progress.failed, &mut tally.unanswered),
                (&progress.failed, &mut tally.wrong),
            ] {
                total.fetch_add(std::mem::take(count), Relaxed);
            }
        }
    }
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let (workers, seconds) = (u32::from(args.workers), Duration::try_from_secs_f64(args.seconds)?);
    let cores: Vec<_> = Machine::this().cores.into_iter().rev().take(workers as usize).collect();
    ensure!(cores.len() == workers as usize, "this machine has only {} cores", cores.len());
    let config = Config {
        capacity: args.subscribers as usize,
        dpdk: Dpdk { cores, ..Dpdk::default() },
        ..Config::default()
    };
    let (everybody, progress) =
        (Population::new(args.subscribers, CAPABILITY_SIZE), Arc::new(Progress::default()));
    let opener = |worker: u32| {
        let [first, end] = [worker, worker + 1]
            .map(|part| (u64::from(everybody.count) * u64::from(part) / u64::from(workers)) as u32);
        let (share, progress) =
            (Population { first, count: end - first, ..everybody }, progress.clone());
        move || {
            let (teacher, asker) = (
                Gb::new(share, Script::Teach, 0),
                Gb::new(everybody, Script::Ask { updates: 0.0 }, worker.into()),
            );
            Ok((
                Generator {
                    teacher,
                    untaught: share.count as usize,
                    asker,
                    asking: false,
                    intake: Intake::default(),
                    tally: Tally::default(),
                    progress,
                },
                Vec::new(),
            ))
        }
    };
    let habits = Habits { inline: true, idle_sleep: Duration::ZERO, ring_patience: 1_000_000_000 };
    let mut running = Workers::start(
        &config,
        Startup::new(workers as usize),
        habits,
        None,
        (0..workers).map(opener).collect(),
    )?;
    while progress.taught.load(Relaxed) + progress.failed.load(Relaxed) < args.subscribers.into() {
        sleep(Duration::from_millis(100));
        running.check()?;
    }
    sleep(Duration::from_millis(200));
    progress.asking.store(true, Relaxed);
    sleep(Duration::from_millis(200));
    let (started, before) = (Instant::now(), progress.answered.load(Relaxed));
    sleep(seconds);
    let (answered, seconds) =
        (progress.answered.load(Relaxed) - before, started.elapsed().as_secs_f64());
    let failed = progress.failed.load(Relaxed);
    let counters = running.stop()?;
    ensure!(
        failed == 0,
        "{failed} requests got a wrong answer or none, {} of them for a full ring or a late worker",
        counters[Counter::HoldTimeouts] + counters[Counter::RingFull]
    );
    println!(
        "{}",
        serde_json::json!({ "workers": workers, "answered": answered, "seconds": seconds, "answers_per_second": answered as f64 / seconds })
    );
    Ok(ExitCode::SUCCESS)
}
