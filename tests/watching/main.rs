//! The short ways run only while nobody watches. They must send and count what the general way does.

mod twins;

use capcache::config::Config;
use capcache::engine::{self, Counter, Counters, Outcome};
use capcache::load::busy_hour::{BusyHour, Model, Phase};
use capcache::load::in_process::InProcess;
use capcache::load::{Pace, Side, Sink, Wire, drive};
use capcache::runtime::BURST;
use capcache::types::{Reason, SECOND, System};
use capcache::wire::sctp::{self, chunk};
use fastrand::Rng;
use std::sync::LazyLock;
use twins::{Burst, Twins};

const SCTP: usize = 34;
const CHUNKS: usize = SCTP + sctp::HEADER;

#[derive(Clone)]
struct Sent {
    side: Side,
    flow: u32,
    frame: Vec<u8>,
}

/// Keeps what the generator sends between one look at the wire and the next.
struct Tap(InProcess, Vec<Vec<Sent>>);

impl Sink for Tap {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        self.1.last_mut().unwrap().push(Sent { side, flow, frame: frame.to_vec() });
        self.0.push(side, flow, frame);
    }
}

impl Wire for Tap {
    fn flush(&mut self) {}

    fn receive(&mut self, each: impl FnMut(Side, &[u8])) -> usize {
        self.1.push(Vec::new());
        self.0.receive(each)
    }
}

fn config() -> Config {
    Config { capacity: 1000, ..Config::default() }
}

/// The rounds of a small network whose identities and tunnels are handed out again.
static BUSY_HOUR: LazyLock<Vec<Vec<Sent>>> = LazyLock::new(|| {
    let model = Model {
        capabilities: 20,
        phone_models: 5,
        updates: 0.1,
        arrivals: 0.1,
        tmsis_per_phone: Some(2),
        ..Model::new(160, 16)
    };
    let (mut network, mut tap) =
        (BusyHour::new(model, 2 * BURST, 1), Tap(InProcess::new(&config()).unwrap(), Vec::new()));
    for phase in [Phase::Setup, Phase::Teach, Phase::Mix] {
        network.enter(phase);
        let count = if phase == Phase::Mix { 1200 } else { network.length(phase) };
        assert!(drive(&mut network, &mut tap, &Pace::count(count)).is_clean());
    }
    tap.1
});

/// What happens to frames on their way to the appliance.
#[derive(Clone, Copy, Default)]
struct Path {
    has_vlans: bool,
    has_small_windows: bool,
    /// Of a thousand frames, how many are lost, how many repeated, and how many late.
    accidents: u32,
    /// Of a thousand frames, how many are changed.
    mutations: u32,
}

impl Path {
    /// `late` holds frames from one round to the next.
    fn carry(&self, round: &[Sent], late: &mut Vec<Sent>, random: &mut Rng) -> Vec<Sent> {
        let mut arrived = Vec::new();
        for mut sent in round.iter().cloned() {
            self.alter(&mut sent, random);
            match random.u32(..1000).checked_div(self.accidents) {
                Some(0) => {}
                Some(1) => arrived.extend([sent.clone(), sent]),
                Some(2) => late.push(sent),
                _ => arrived.push(sent),
            }
            if random.u8(..32) == 0 {
                arrived.append(late);
            }
        }
        arrived
    }

    fn alter(&self, Sent { frame, flow, .. }: &mut Sent, random: &mut Rng) {
        if self.has_small_windows && frame[CHUNKS] == chunk::SACK {
            frame[CHUNKS + 8..][..4].copy_from_slice(&random.u32(..40_000).to_be_bytes());
        }
        let is_mutated = random.u32(..1000) < self.mutations;
        if is_mutated {
            // Headers and ids come first, and capabilities last.
            let end = frame.len().min(CHUNKS + [40, 80, 200][random.usize(..3)]);
            let octet = &mut frame[random.usize(CHUNKS..end)];
            *octet = if random.bool() { *octet ^ 1 << random.u8(..8) } else { random.u8(..) };
        }
        // A few keep a checksum that is wrong.
        if !is_mutated || random.u8(..16) != 0 {
            sctp::seal(&mut frame[SCTP..]);
        }
        if self.has_vlans {
            frame.splice(12..12, [0x81, 0, 0, *flow as u8 % 3]);
        }
    }
}

/// Plays the busy hour to both appliances. With `is_mirrored`, frames come from an unknown side.
fn play(config: &Config, workers: usize, is_mirrored: bool, path: Path, seed: u64) -> Counters {
    println!("{workers} workers, mirrored: {is_mirrored}, seed {seed}");
    let (mut twins, mut random) = (Twins::new(config, workers, false), Rng::with_seed(seed));
    let (mut time, mut late) = (SECOND, Vec::new());
    for round in BUSY_HOUR.iter() {
        let mut bursts = Vec::<Burst>::new();
        for Sent { side, flow, frame } in path.carry(round, &mut late, &mut random) {
            // With some seeds the two directions of an association meet different workers.
            let worker = (flow as usize + side as usize * (seed as usize % 2)) % workers;
            let side = match side {
                _ if is_mirrored => engine::Side::Unknown,
                Side::Ran => engine::Side::Ran,
                Side::Core => engine::Side::Core,
            };
            match bursts.iter_mut().find(|burst| (burst.worker, burst.side) == (worker, side)) {
                Some(burst) => burst.frames.push(frame),
                None => bursts.push(Burst { worker, side, frames: vec![frame] }),
            }
        }
        // A pause lets answers become overdue, and back-offs end.
        time += if path.accidents > 0 && random.u8(..40) == 0 { 40 * SECOND } else { 200_000 };
        twins.turn(time, &bursts);
    }
    twins.counters()
}

/// Plays inline and mirrored. `WATCHING_SEEDS` asks for more runs.
fn play_with_one_worker(config: &Config, path: Path, check: impl Fn(&Counters)) {
    let seeds = std::env::var("WATCHING_SEEDS").map_or(2, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        check(&play(config, 1, seed % 2 == 1, path, seed));
    }
}

/// With three workers not every seed would do. A watched worker fetches records for its events, so
/// other frames wait, and of two phones that claim one identity the other may come first.
fn play_each_way(path: Path, check: impl Fn(&Counters)) {
    play_with_one_worker(&config(), path, &check);
    for (is_mirrored, seed) in [(false, 2), (false, 7), (true, 3)] {
        check(&play(&config(), 3, is_mirrored, path, seed));
    }
}

/// The lesser of S1's and N2's.
fn events(counters: &Counters, outcome: Outcome, reason: Option<Reason>) -> u64 {
    let [s1, n2] =
        [System::Eps, System::FiveGs].map(|system| counters.events(system, outcome, reason));
    s1.min(n2)
}

#[test]
fn on_a_clean_path() {
    play_each_way(Path::default(), |counters| {
        assert!(events(counters, Outcome::Enriched, None) > 50);
        assert!(counters[Counter::FragmentsMade] > 100);
    });
}

#[test]
fn behind_vlans_and_with_small_windows() {
    let path = Path { has_vlans: true, has_small_windows: true, ..Path::default() };
    play_each_way(path, |counters| {
        assert!(events(counters, Outcome::Enriched, None) > 10);
        assert!(events(counters, Outcome::Skipped, Some(Reason::GrowthBudget)) > 10);
    });
}

#[test]
fn with_frames_lost_repeated_and_late() {
    play_each_way(Path { accidents: 5, ..Path::default() }, |counters| {
        assert!(events(counters, Outcome::Enriched, None) > 10);
        assert!(events(counters, Outcome::Skipped, Some(Reason::Retransmission)) > 0);
    });
}

#[test]
fn with_frames_changed() {
    play_each_way(Path { mutations: 25, ..Path::default() }, |counters| {
        assert!(events(counters, Outcome::Enriched, None) > 10);
        assert!(events(counters, Outcome::Skipped, Some(Reason::Malformed)) > 0);
        assert!(counters[Counter::BadChecksums] > 0);
    });
}

#[test]
fn with_too_few_connections() {
    let mut config = config();
    config.limits.connections = Some(48);
    let path = Path { accidents: 2, mutations: 10, ..Path::default() };
    play_with_one_worker(&config, path, |counters| {
        assert!(counters[Counter::ConnectionsEvicted] > 0);
    });
}
