//! Micro-benchmarks and fuzz targets, for this repository's own tools. Not a stable interface.

mod auth;
pub mod bare;
mod dnp3;
mod engine;
mod flood;
pub(crate) mod frames;
mod iec61850;
mod link;
mod serial;
mod transport;

use std::hint::black_box;
use std::time::{Duration, Instant};

pub const AREAS: &[Area] = &[
    auth::AREA,
    dnp3::AREA,
    engine::AREA,
    flood::AREA,
    iec61850::AREA,
    link::AREA,
    serial::AREA,
    transport::AREA,
];

pub struct Area {
    pub benchmarks: &'static [Benchmark],
    pub fuzz_targets: &'static [FuzzTarget],
}

pub struct Benchmark {
    pub name: &'static str,
    /// Returns its figures, a line each.
    pub run: fn() -> Vec<String>,
}

pub struct FuzzTarget {
    pub name: &'static str,
    /// Panics if the input breaks an invariant.
    pub run: fn(&[u8]),
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// The nanoseconds that one call takes: the median of 15 rounds of about 20 ms.
fn time<T>(mut work: impl FnMut() -> T) -> f64 {
    let mut round = |calls: u32| {
        let start = Instant::now();
        (0..calls).for_each(|_| drop(black_box(work())));
        start.elapsed()
    };
    let mut calls = 1;
    while round(calls) < Duration::from_millis(20) {
        calls *= 2;
    }
    let mut rounds = [(); 15].map(|()| round(calls));
    rounds.sort();
    rounds[7].as_nanos() as f64 / f64::from(calls)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn every_fuzz_target_survives_its_seeds_and_all_that_the_fuzzer_has_found() {
        let targets: Vec<_> = AREAS.iter().flat_map(|area| area.fuzz_targets).collect();
        for target in &targets {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{} has no seed", target.name);
            seeds.iter().for_each(|seed| (target.run)(seed));
        }
        let found = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/found"));
        for path in found.into_iter().flatten().map(|entry| entry.unwrap().path()) {
            println!("{}", path.display());
            let target = targets.iter().find(|target| path.file_stem().unwrap() == target.name);
            (target.unwrap().run)(&fs::read(path).unwrap());
        }
    }
}
