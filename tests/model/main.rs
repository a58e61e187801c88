//! Random lives on Gb, S1 and N2, against a reference core that knows each phone's true capability.
//!
//! `CAPCACHE_MODEL_SEEDS=0..1000` runs more worlds, and `=7..8` repeats the one that a failure
//! names. A failure leaves the whole call flow in a file. `--nocapture` shows the hit rates.

mod ap;
mod appliance;
mod bssgp;
mod endpoint;
mod frames;
mod gb_life;
mod nas;
mod script;
mod transport;
mod ue_life;
mod world;

use appliance::Pace;
use capcache::types::System;
use script::{Ciphering, Hazard, Network};
use std::fmt::Display;
use std::ops::Range;
use world::{Tally, World};

const PACES: [Pace; 4] = [Pace::Calm, Pace::Bursts, Pace::Delays, Pace::FullRings];

fn networks(system: System) -> [(&'static str, Network); 7] {
    let clear = Network {
        system,
        ciphering: Ciphering::Never,
        describes: false,
        binds: false,
        stores: false,
        hazards: &[],
    };
    let ciphered = Network { ciphering: Ciphering::Always, ..clear };
    let mixed = Network { ciphering: Ciphering::Mixed, ..clear };
    [
        ("clear", clear),
        ("clear-storing", Network { describes: true, stores: true, ..clear }),
        ("ciphered-describing", Network { describes: true, ..ciphered }),
        ("ciphered", ciphered),
        ("ciphered-binding", Network { binds: true, ..ciphered }),
        ("mixed-describing", Network { describes: true, ..mixed }),
        ("mixed-storing", Network { stores: true, ..mixed }),
    ]
}

fn seeds() -> Range<u64> {
    let text = std::env::var("CAPCACHE_MODEL_SEEDS").unwrap_or("0..1".into());
    let parse = |(from, to): (&str, &str)| Some(from.parse().ok()?..to.parse().ok()?);
    text.split_once("..").and_then(parse).expect("CAPCACHE_MODEL_SEEDS is a range, such as 0..100")
}

/// `least` has, for each of [`networks`], the lowest percentage of radio and of paging capabilities
/// that must be supplied while the rings keep up. While they do not, it is a quarter of that.
fn check(system: System, least: [[u32; 2]; 7]) {
    check_networks(networks(system).into_iter().zip(least));
}

/// Ciphered networks, with and without the Masked IMEISV. `least` is as for [`check`].
fn check_hazards(name: &str, hazards: &'static [Hazard], least: &[(System, [[u32; 2]; 2])]) {
    check_networks(least.iter().flat_map(|&(system, least)| {
        let ciphered = networks(system).into_iter().skip(2);
        let named = ciphered
            .map(|(kind, network)| (format!("{kind}-{name}"), Network { hazards, ..network }));
        named.zip(least)
    }));
}

fn check_networks(networks: impl Iterator<Item = ((impl Display, Network), [u32; 2])>) {
    let mut failures = Vec::new();
    for (index, ((name, network), least)) in networks.enumerate() {
        let system = network.system;
        let (name, mut tallies) = (format!("{}-{name}", system.interface()), [Tally::default(); 2]);
        for (seed, pace) in seeds().flat_map(|seed| PACES.map(|pace| (seed, pace))) {
            let lags = matches!(pace, Pace::Delays | Pace::FullRings);
            let number = 29 * seed + 7 * pace as u64 + index as u64;
            let workers = if lags { 2 + number % 3 } else { 1 + number % 4 };
            let mut world = World::new(
                network,
                workers as usize,
                pace,
                number,
                &mut tallies[usize::from(lags)],
            );
            if let Err(fault) = world.run() {
                let file =
                    format!("{}/model-{name}-{pace:?}-{seed}.txt", env!("CARGO_TARGET_TMPDIR"));
                std::fs::write(&file, format!("{}\n{fault}\n", world.log.join("\n"))).unwrap();
                failures
                    .push(format!("{name}, seed {seed}, {workers} workers: {fault}; see {file}"));
            }
        }
        let rates = tallies.map(|tally| [tally.radio.percent(), tally.paging.percent()]);
        let misnamed = tallies.map(|tally| tally.misnamed);
        println!(
            "{name}: {} lives; supplied {rates:?} percent; misnamed {misnamed:?}",
            tallies[0].lives + tallies[1].lives
        );
        if misnamed.iter().any(|rate| rate.percent() > 4) {
            failures.push(format!("{name}: records with another phone's IMSI: {misnamed:?}"));
        }
        if (0..2).any(|kind| rates[0][kind] < least[kind] || rates[1][kind] < least[kind] / 4) {
            failures.push(format!("{name}: supplied {rates:?} percent, against {least:?}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// A spoofed attach parts a bound record from its phone, whose capability then changes.
#[test]
fn a_binding_does_not_bring_back_a_record_that_was_left_behind() {
    let (network, mut tally) = (networks(System::FiveGs)[4].1, Tally::default());
    assert_eq!(World::new(network, 2, Pace::Calm, 381, &mut tally).run(), Ok(()));
}

/// A phone moves to another pool, and is given the S-TMSI that it had in the first.
#[test]
fn an_equal_s_tmsi_of_another_pool_is_another_identity() {
    let (network, mut tally) = (networks(System::Eps)[6].1, Tally::default());
    assert_eq!(World::new(network, 4, Pace::FullRings, 578, &mut tally).run(), Ok(()));
}

#[test]
fn what_gb_answers_does_not_depend_on_the_number_of_workers() {
    for (name, network) in networks(System::Gprs) {
        let [one, four] = [1, 4].map(|workers| {
            let mut tally = Tally::default();
            let mut world = World::new(network, workers, Pace::Calm, seeds().start, &mut tally);
            assert_eq!(world.run(), Ok(()));
            world.log
        });
        assert_eq!(one.iter().zip(&four).find(|(one, four)| one != four), None, "{name}");
    }
}

#[test]
fn the_short_ways_on_gb_leave_what_the_general_one_does() {
    let cases = networks(System::Gprs).into_iter().zip(PACES[..2].iter().cycle());
    for (((name, network), &pace), workers) in cases.zip([1, 1, 2, 3].into_iter().cycle()) {
        for seed in seeds() {
            let [short, general] = [false, true].map(|is_watched| {
                let mut tally = Tally::default();
                let mut world = World::new(network, workers, pace, seed, &mut tally);
                if is_watched {
                    world.appliance.watch();
                }
                assert_eq!(world.run(), Ok(()));
                let mut records = world.appliance.records();
                records.sort_by_key(|record| record.key);
                let records = Vec::from_iter(records.iter().map(|record| {
                    // A request takes a stamp, of a nanosecond, only on the general way.
                    let (profile, stamp) = (&record.profile, record.stamp / 1000);
                    (record.key, record.link, stamp, profile.facts(), profile.parts().clone())
                }));
                (world.log, records, world.appliance.counters())
            });
            assert_eq!(short.0.iter().zip(&general.0).find(|(a, b)| a != b), None, "{name}");
            assert_eq!((short.1, short.2), (general.1, general.2), "{name}, seed {seed}");
        }
    }
}

/// A tunnel goes to a twin in another pool, to which its former phone has just moved.
#[test]
fn a_tunnel_leaves_its_record_in_any_pool() {
    let network = Network { hazards: &[Hazard::Twins], ..networks(System::FiveGs)[2].1 };
    assert_eq!(World::new(network, 2, Pace::Delays, 45, &mut Tally::default()).run(), Ok(()));
}

#[test]
fn lives_on_gb() {
    check(System::Gprs, [65, 80, 65, 45, 40, 70, 65].map(|radio| [radio, 0]));
}

#[test]
fn lives_on_s1() {
    check(System::Eps, [[70, 60], [25, 50], [60, 22], [45, 25], [70, 65], [65, 35], [12, 15]]);
}

#[test]
fn lives_on_n2() {
    check(System::FiveGs, [[70, 65], [25, 50], [55, 0], [37, 0], [55, 55], [62, 20], [10, 15]]);
}

#[test]
fn twins() {
    let least = [(System::Eps, [[60, 28], [42, 24]]), (System::FiveGs, [[56, 0], [38, 0]])];
    check_hazards("twins", &[Hazard::Twins], &least);
}

#[test]
fn new_tunnels() {
    let least = [(System::FiveGs, [[38, 0], [0, 0]])];
    check_hazards("new-tunnels", &[Hazard::Twins, Hazard::NewTunnels], &least);
}

#[test]
fn unseen_arrivals() {
    let least = [(System::Eps, [[50, 18], [33, 14]]), (System::FiveGs, [[42, 0], [33, 0]])];
    check_hazards("unseen-arrivals", &[Hazard::Twins, Hazard::OutOfSight], &least);
}

#[test]
fn missed_messages() {
    let least = [(System::Eps, [[40, 10], [28, 16]]), (System::FiveGs, [[35, 0], [23, 0]])];
    check_hazards("missed-messages", &[Hazard::Twins, Hazard::MissedMessages], &least);
}

#[test]
fn mapped_gutis() {
    let least = [(System::Eps, [[60, 22], [40, 22]]), (System::FiveGs, [[52, 0], [33, 0]])];
    check_hazards("mapped-gutis", &[Hazard::Twins, Hazard::OtherSystem], &least);
}

#[test]
fn nb_iot() {
    let least = [(System::Eps, [[50, 22], [32, 15]]), (System::FiveGs, [[42, 0], [27, 0]])];
    check_hazards("nb-iot", &[Hazard::NbIot], &least);
}

#[test]
fn nb_iot_with_no_setup_seen() {
    let least = [(System::Eps, [[38, 18], [24, 15]]), (System::FiveGs, [[32, 0], [20, 0]])];
    check_hazards("nb-iot-with-no-setup-seen", &[Hazard::NbIot, Hazard::SetupsNotSeen], &least);
}

#[test]
fn non_3gpp_access() {
    let least = [(System::FiveGs, [[55, 0], [37, 0]])];
    check_hazards("non-3gpp-access", &[Hazard::Non3gpp], &least);
}

#[test]
fn two_addresses() {
    let least = [(System::Eps, [[60, 28], [42, 24]]), (System::FiveGs, [[56, 0], [38, 0]])];
    check_hazards("two-addresses", &[Hazard::Twins, Hazard::TwoAddresses], &least);
}
