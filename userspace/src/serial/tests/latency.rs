//! Latency in byte-times. The clock is simulated, so these figures are exact.

use std::fs;

use super::*;
use crate::capture::testing;
use crate::serial::simulation::{Corpus, Experiment};

#[test]
fn each_method_has_its_latency_and_status_agrees() {
    for (protocol, predict, expected) in [
        (ModbusAscii, true, 10.0),
        (ModbusAscii, false, 15.0),
        (ModbusRtu, true, 17.0),
        (Dnp3, true, 17.0),
    ] {
        for encrypt in [false, true] {
            let mut rig = Rig::new(Settings { predict, ..settings(protocol, encrypt) }, 1);
            let mut latencies = [(); 9].map(|()| rig.cross(&rig.message(1)));
            let [near, far] = [&rig.near, &rig.far].map(|station| station.end.status(0));
            let shown = near.latency_byte_times.send.mean + far.latency_byte_times.receive.mean;
            assert!(
                (shown - latencies.iter().sum::<f64>() / 9.0).abs() < 0.01,
                "{shown}, {latencies:?}"
            );
            latencies.sort_by(f64::total_cmp);
            assert_eq!(latencies[4], expected, "{:?}", rig.settings);
            assert_eq!(near.prediction_hits, if expected == 10.0 { 8 } else { 0 });
        }
    }
}

#[test]
fn a_message_never_seen_before_gets_an_early_tag_from_its_function_code() {
    let mut rig = rig(ModbusAscii);
    rig.cross(&Case::Upper.spell(&[1, 3, 4, 5, 6, 7, 8]));
    assert_eq!(rig.cross(&Case::Upper.spell(&[9, 4, 2, 0x12, 0x34])), 11.0);
}

#[test]
fn the_public_recordings_meet_the_papers_figures_and_the_goal() {
    let Some(captures) = testing::shared("captures") else { return };
    let mut corpus = Corpus::default();
    let folders = ["dnp3", "other"].map(|folder| fs::read_dir(captures.join(folder)).unwrap());
    for path in folders.into_iter().flatten().map(|entry| entry.unwrap().path()) {
        if path.extension().unwrap() == "tsv" {
            assert!(fs::read_to_string(path).unwrap().lines().all(|line| corpus.add_line(line)));
        } else {
            testing::frames(&path).iter().for_each(|(_, frame)| corpus.add_packet(frame));
        }
    }
    for (protocol, distinct, bytes, limit) in
        [(ModbusAscii, 30, 25_000, 16.0), (ModbusRtu, 30, 40_000, 18.0), (Dnp3, 300, 8_000, 18.0)]
    {
        let messages = corpus.messages(protocol);
        assert!(messages.len() >= distinct);
        let experiment = Experiment { protocol, encrypt: true, bytes, seed: 1 };
        let overall = experiment.run(&messages, &[distinct]).unwrap().overall;
        assert!(overall.yasir.max <= limit && overall.hold_back.mean > 2.0 * limit);
        assert!(overall.predictive.is_none_or(|latency| latency.mean <= 11.0));
    }
}
