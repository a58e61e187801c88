//! Gb requests in bursts and across workers: the order of what is forwarded, and fairness.

use capcache::cache::Seed;
use capcache::config::Config;
use capcache::engine::{Batch, Counter, Detail, Engine, Outcome, Output, Shared, Side};
use capcache::load::gb::{Gb, Verdict};
use capcache::load::in_process::InProcess;
use capcache::load::{self, Pace, Population, Script, drive};
use capcache::memory::Placement;
use capcache::types::{Reason, System};

const KNOWN: u32 = 200;
const RUN: usize = 3;
const TAGS: [&[u8]; 3] = [&[], &[0x81, 0, 0, 0], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6]];

fn tagged(frame: &[u8], tags: &[u8]) -> Vec<u8> {
    [&frame[..12], tags, &frame[12..]].concat()
}

/// Gives an untagged frame a right IP checksum, and a right UDP checksum or none.
fn seal(frame: &mut [u8], with_udp: bool) {
    // A request is padded to Ethernet's least length.
    let end = if frame.len() == 60 { 56 } else { frame.len() };
    let checksum = |octets: &[u8]| {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        (!((octets.chunks(2).map(word).sum::<u32>() % 0xffff) as u16)).to_be_bytes()
    };
    [24, 25, 40, 41].into_iter().for_each(|place| frame[place] = 0);
    let header = checksum(&frame[14..34]);
    frame[24..26].copy_from_slice(&header);
    if with_udp {
        let datagram = checksum(&[&[0, 17], &frame[38..40], &frame[26..end]].concat());
        frame[40..42].copy_from_slice(&datagram);
    }
}

struct Lab {
    engines: Vec<Engine<Vec<u8>>>,
    out: Output<Vec<u8>>,
    gb: Gb,
    now: u64,
}

impl Lab {
    fn new(workers: usize, capability_size: usize) -> Self {
        Self::with_tags(workers, capability_size, &[])
    }

    fn with_tags(workers: usize, capability_size: usize, tags: &[u8]) -> Self {
        let config = Config { capacity: 1000, ..Config::default() };
        let shared = Shared::new(&config, workers, Seed::fixed(3), Placement::default()).unwrap();
        let engines = (0..workers)
            .map(|me| Engine::new(&config, &shared, me, Placement::default(), Vec::new()).unwrap())
            .collect();
        let gb = Gb::new(Population::new(2 * KNOWN, capability_size), Script::Teach, 0);
        let mut lab = Self { engines, out: Output::new(Vec::new()), gb, now: 1 << 40 };
        let lessons =
            (0..KNOWN).map(|subscriber| tagged(lab.gb.unitdata(subscriber, 0), tags)).collect();
        lab.turn(0, Side::Core, lessons, false);
        lab.settle(None);
        lab.out.to_ran.clear();
        lab
    }

    fn turn(&mut self, worker: usize, side: Side, mut frames: Vec<Vec<u8>>, more: bool) {
        self.now += 10_000;
        self.engines[worker].set_time(self.now);
        self.engines[worker].receive(side, &mut frames, &mut self.out);
        self.engines[worker].finish(more, &mut self.out);
    }

    /// Passes all post, but for any to a worker that is stuck.
    fn settle(&mut self, stuck: Option<usize>) {
        let workers = self.engines.len();
        for step in 0..6 * workers * workers {
            let (from, to) = (step / workers % workers, step % workers);
            self.turn(from, Side::Ran, Vec::new(), false);
            if Some(to) != stuck && self.engines[from].has_mail_for(to) {
                let mut batch = Batch::default();
                self.engines[from].take_mail(to, &mut batch);
                self.engines[to].deliver(from, &mut batch, &mut self.out);
            }
        }
    }

    fn requests(&self, subscribers: impl Iterator<Item = u32>) -> Vec<Vec<u8>> {
        subscribers.map(|subscriber| self.gb.request(subscriber).to_vec()).collect()
    }

    fn right_answers(&self) -> usize {
        self.out
            .to_ran
            .iter()
            .filter(|frame| self.gb.check(load::Side::Ran, frame).0 == Verdict::Answered)
            .count()
    }
}

#[test]
fn misses_keep_their_place_among_other_frames() {
    for workers in 1..=4 {
        let (mut lab, mut random, mut expected, mut hits) =
            (Lab::new(workers, 32), fastrand::Rng::with_seed(1), Vec::new(), 0);
        for _ in 0..10 {
            let mut burst = Vec::new();
            for subscriber in (0..64).map(|_| random.u32(..2 * KNOWN)) {
                let mut frame = lab.gb.request(subscriber).to_vec();
                // NS-ALIVE, in the same flow.
                frame[42] = if subscriber % 3 == 0 { 0x0a } else { frame[42] };
                if subscriber % 3 == 0 || subscriber >= KNOWN {
                    expected.push(frame.clone())
                } else {
                    hits += 1
                }
                burst.push(frame);
            }
            lab.turn(0, Side::Ran, burst, true);
        }
        lab.settle(None);
        assert_eq!((lab.right_answers(), &lab.out.to_core), (hits, &expected));
    }
}

#[test]
fn the_answer_in_place_is_the_general_one() {
    for (size, tags) in [16, 17, 55, 56, 57].into_iter().zip(TAGS.into_iter().cycle()) {
        let answers =
            [(1, Detail::Off), (2, Detail::Off), (1, Detail::Events)].map(|(workers, detail)| {
                let mut lab = Lab::with_tags(workers, size, tags);
                lab.engines[0].set_detail(detail);
                let requests =
                    lab.requests(0..KNOWN).iter().map(|frame| tagged(frame, tags)).collect();
                lab.turn(0, Side::Ran, requests, false);
                lab.settle(None);
                lab.out.to_ran.sort();
                lab.out.to_ran
            });
        assert_eq!(answers[2].len(), KNOWN as usize);
        assert!(answers[0] == answers[2] && answers[1] == answers[2], "{size} octets");
    }
}

/// The answers and the forwarded frames of each burst must not depend on the path that it takes.
fn compare_paths(tags: &[u8], bursts: impl Iterator<Item = Vec<Vec<u8>>>) -> [usize; 2] {
    let mut labs = [Detail::Off, Detail::Events].map(|detail| {
        let mut lab = Lab::with_tags(1, 32, tags);
        lab.engines[0].set_detail(detail);
        lab
    });
    bursts.fold([0; 2], |[answered, forwarded], burst| {
        let [plain, general] = labs.each_mut().map(|lab| {
            lab.turn(0, Side::Ran, burst.clone(), false);
            lab.engines[0].events().clear();
            [&mut lab.out.to_ran, &mut lab.out.to_core].map(std::mem::take)
        });
        assert_eq!(plain, general, "{burst:x?}");
        [answered + general[0].len(), forwarded + general[1].len()]
    })
}

/// Each bit of a request is flipped: with its checksums left alone, made right, and absent.
#[test]
fn any_damaged_request_fares_as_on_the_general_path() {
    let requests = Lab::new(1, 32).requests(0..RUN as u32);
    for (tags, sealing) in
        TAGS.into_iter().flat_map(|tags| [None, Some(true), Some(false)].map(|udp| (tags, udp)))
    {
        let bits = 8 * (requests[0].len() + tags.len());
        let bursts = (0..bits).map(|bit| {
            let mut burst: Vec<_> = requests.iter().map(|frame| tagged(frame, tags)).collect();
            let damaged = &mut burst[bit % requests.len()];
            damaged[bit / 8] ^= 1 << (bit % 8);
            sealing.inspect(|&with_udp| seal(&mut damaged[tags.len()..], with_udp));
            burst
        });
        let [answered, forwarded] = compare_paths(tags, bursts);
        assert!(forwarded > 150 && answered > bits * (RUN - 1) + 100, "{answered} and {forwarded}");
    }
}

/// Each bit of a UNITDATA is flipped in the same ways, and an intact one and a request follow it.
#[test]
fn any_damaged_unitdata_teaches_what_it_does_on_the_general_path() {
    let sealings = [None, Some(true), Some(false)];
    for ((tags, side), sealing) in TAGS
        .into_iter()
        .flat_map(|tags| [Side::Ran, Side::Core].map(|side| (tags, side)))
        .flat_map(|case| sealings.map(|sealing| (case, sealing)))
    {
        let mut labs = [Detail::Off, Detail::Events].map(|detail| {
            let mut lab = Lab::with_tags(1, 32, tags);
            lab.engines[0].set_detail(detail);
            lab
        });
        let pdu = |gb: &mut Gb, subscriber| {
            tagged(
                if side == Side::Ran { gb.uplink(subscriber) } else { gb.unitdata(subscriber, 0) },
                tags,
            )
        };
        let mut answers = 0;
        for bit in 0..8 * pdu(&mut labs[0].gb, 0).len() {
            let subscriber = bit as u32 % KNOWN;
            let intact = pdu(&mut labs[0].gb, subscriber);
            let mut damaged = intact.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            sealing.inspect(|&with_udp| seal(&mut damaged[tags.len()..], with_udp));
            let [short, general] = labs.each_mut().map(|lab| {
                let request = tagged(&lab.gb.request(subscriber), tags);
                lab.now += 700_000;
                for frame in [&damaged, &intact] {
                    lab.turn(0, side, vec![frame.clone()], false);
                    lab.turn(0, Side::Ran, vec![request.clone()], false);
                }
                lab.engines[0].events().clear();
                let frames = [&mut lab.out.to_ran, &mut lab.out.to_core].map(std::mem::take);
                (frames, lab.engines[0].counters())
            });
            assert_eq!(short, general, "{damaged:x?}");
            answers += short.0[0].iter().filter(|frame| frame[46 + tags.len()] == 9).count();
        }
        assert!(answers > 1000, "{answers}");
    }
}

/// The fields that vary take both checksums through every value, zero among them.
#[test]
fn updated_checksums_are_those_computed_afresh() {
    let request = Lab::new(1, 32).gb.request(1).to_vec();
    let bursts = (0..=u8::MAX).map(|high| {
        let frames = (0..=u8::MAX).map(|low| {
            let mut frame = request.clone();
            // The IP identification, the time to live and the source port.
            (frame[18], frame[19], frame[22], frame[34], frame[35]) = (high, low, high, high, low);
            seal(&mut frame, true);
            frame
        });
        frames.collect()
    });
    assert_eq!(compare_paths(&[], bursts), [1 << 16, 0]);
}

#[test]
fn a_foreign_tlli_among_local_ones_is_looked_up_in_its_cell() {
    let mut lab = Lab::new(1, 32);
    let (mut lesson, mut burst) = (lab.gb.unitdata(1, 0).to_vec(), lab.requests(0..RUN as u32));
    // TS 23.003 2.6: a foreign TLLI starts with the bits 10. Neither frame keeps its UDP checksum.
    for (frame, tlli) in [(&mut lesson, 47), (&mut burst[1], 49)] {
        (frame[tlli], frame[40], frame[41]) = (frame[tlli] & !0x40, 0, 0);
    }
    lab.turn(0, Side::Core, vec![lesson], false);
    lab.out.to_ran.clear();
    lab.turn(0, Side::Ran, burst, false);
    assert_eq!((lab.out.to_ran.len(), lab.out.to_core.len()), (RUN, 0));
}

#[test]
fn a_request_with_a_bad_checksum_is_counted_as_unanswered() {
    let mut lab = Lab::new(1, 32);
    let mut burst = lab.requests(0..RUN as u32);
    burst[1][40] ^= 1;
    lab.turn(0, Side::Ran, burst, false);
    let counters = lab.engines[0].counters();
    let skipped = counters.events(System::Gprs, Outcome::Skipped, Some(Reason::BadChecksum));
    assert_eq!((lab.out.to_core.len(), skipped, counters[Counter::BadChecksums]), (1, 1, 1));
}

#[test]
fn a_reload_ends_the_answers_to_a_bss_that_is_no_longer_a_peer() {
    let (mut lab, mut policy) = (Lab::new(1, 32), Config::default().policy());
    let burst = lab.requests(0..RUN as u32);
    let bss: [u8; 4] = burst[1][26..30].try_into().unwrap();
    policy.gb.peers = vec![std::net::IpAddr::from(bss).into()];
    lab.turn(0, Side::Ran, burst.clone(), false);
    lab.engines[0].set_policy(policy);
    lab.turn(0, Side::Ran, burst, false);
    assert_eq!((lab.right_answers(), lab.out.to_core.len()), (RUN + 1, RUN - 1));
}

/// In a full table one TLLI in six is not in its first bucket, and some are far from it.
#[test]
fn a_full_table_answers_every_request() {
    const COUNT: u32 = 8800;
    let config = Config { capacity: COUNT as usize, ..Config::default() };
    let (mut appliance, population) =
        (InProcess::new(&config).unwrap(), Population::new(COUNT, 32));
    let mut run = |script, count: u32| {
        let outcome =
            drive(&mut Gb::new(population, script, 1), &mut appliance, &Pace::count(count.into()));
        assert!(outcome.is_clean());
        outcome.tally.answered
    };
    run(Script::Teach, COUNT);
    assert_eq!(run(Script::Ask { updates: 0.0 }, 3 * COUNT), u64::from(3 * COUNT));
}

#[test]
fn a_hot_key_starves_nobody() {
    let mut lab = Lab::new(2, 32);
    for round in 0..20 {
        let burst = lab.requests(
            (0..1000).map(|place| if place % 100 == 0 { 10 * round + place / 100 } else { 7 }),
        );
        lab.turn(0, Side::Ran, burst, false);
        lab.settle(None);
    }
    assert_eq!((lab.right_answers(), lab.out.to_core.len()), (20_000, 0));
}

#[test]
fn a_stuck_worker_costs_only_its_own_keys() {
    let mut lab = Lab::new(2, 32);
    let burst = lab.requests((0..10_000).map(|number| number % KNOWN));
    lab.turn(0, Side::Ran, burst, false);
    lab.now += 1_000_000_000;
    lab.settle(Some(1));
    let (answered, forwarded, counters) =
        (lab.right_answers(), lab.out.to_core.len(), lab.engines[0].counters());
    assert!(answered > 4000 && answered + forwarded == 10_000, "{answered} and {forwarded}");
    assert_eq!(counters[Counter::HoldTimeouts] + counters[Counter::RingFull], forwarded as u64);
}
