//! Mixed traffic and floods through a sealed pair, with every frame accounted for.
//!
//! It lasts `BAYWALL_SOAK_SECONDS`, or else three rounds. `cargo xtask soak` gives it ten minutes.

use std::time::{Duration, Instant};

use baywall_tests::dnp3::raw;
use baywall_tests::frames::{self, Frame, Stream, udp};
use baywall_tests::{Appliance, Tap, eventually, eventually_eq, lab};

const RULES: &str = "
log = { file = 'events.jsonl' }
[[dnp3]]
master = { ip = '198.18.0.1', address = 1 }
outstation = { ip = '198.18.0.10', address = 10 }
transport = 'udp'
on_deny = 'drop'
allow = [{ functions = ['read'] }]
";

/// The frames that an appliance has let through and denied. Key agreement comes on its own clock.
fn counts(appliance: &Appliance) -> [u64; 2] {
    let status = appliance.status();
    let classes =
        || status["classes"].as_object().unwrap().iter().filter(|(name, _)| *name != "keys");
    let [allowed, denied] = ["allowed", "denied"]
        .map(|key| classes().map(|(_, class)| class[key].as_u64().unwrap()).sum());
    let reasons =
        status["denied"].as_object().unwrap().iter().filter(|(name, _)| !name.starts_with("keys."));
    assert_eq!(
        reasons.map(|(_, count)| count.as_u64().unwrap()).sum::<u64>(),
        denied,
        "{status:#}"
    );
    [allowed, denied]
}

fn resident_kb(appliance: &Appliance) -> u64 {
    appliance.threads("VmRSS")[0].2.trim_end_matches(" kB").parse().unwrap()
}

/// Sends good frames from inside `a`, each with some noise there and some forgeries at `b`.
fn send(
    inside: &Tap,
    link: &Tap,
    good: &[Frame],
    forged: &[Frame],
    random: &mut fastrand::Rng,
) -> [u64; 2] {
    let storm = Stream::goose(9).frame(0);
    for frame in good {
        let mut stranger = Stream::goose(random.u8(20..)).frame(0);
        stranger[6..12].fill_with(|| random.u8(..));
        let host =
            format!("198.19.{}.{}:{}", random.u8(..), random.u8(..), random.u16(1024..20_000));
        inside.send_all(&[
            storm.clone(),
            stranger,
            udp(&host, "198.18.0.10:20000", b"noise"),
            frame.clone(),
        ]);
        let mut forgery = random.choice(forged).unwrap().clone();
        let at = random.usize(28..forgery.len());
        forgery[at] ^= random.u8(..);
        link.send(&forgery);
    }
    [4 * good.len() as u64, good.len() as u64]
}

#[test]
fn every_frame_is_forwarded_or_dropped_with_a_reason_and_nothing_leaks() {
    let seconds = std::env::var("BAYWALL_SOAK_SECONDS").map_or(0, |text| text.parse().unwrap());
    let lab = lab!();
    let pair = lab.pair();
    let (trip, samples, plain) = (Stream::goose(1), Stream::sv(1), Stream::sv(2));
    let streams = [
        trip.rule("protect = 'gmac'\nconf_rev = 1\nmax_rate = 100_000"),
        samples.rule("protect = 'gcm'"),
        plain.rule(""),
    ];
    let rules = |storm: u32| {
        format!(
            "link.rekey_every = '5s'\n{RULES}{}{}",
            streams.concat(),
            Stream::goose(9).rule(&format!("max_rate = {storm}"))
        )
    };
    let appliances = pair.start_each(&rules(100), &rules(100_000));
    let ((inside, far), link) = (pair.taps(), pair.b.outside.tap());
    let overheard = pair.a.outside.tap();
    inside.cross(&far, &[trip.frame(0), samples.frame(0)]);
    let forged = overheard.collect(2);
    drop(overheard);

    let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(9));
    let (mut sent, mut arrived, mut number, mut memory) = ([2, 0], 2, 0, Vec::new());
    while memory.len() < 3 || start.elapsed() < Duration::from_secs(seconds) {
        let mut good = Vec::new();
        for _ in 0..100 {
            number += 1;
            let master = format!("198.18.0.1:{}", 1024 + number % 16);
            let poll = udp(&master, "198.18.0.10:20000", &raw::request("c0 01 3c01 06"));
            good.extend([trip.frame(number), samples.frame(number), plain.frame(number), poll]);
        }
        good.push(frames::arp("198.18.0.1", "198.18.0.10"));
        let more = send(&inside, &link, &good, &forged, &mut random);
        sent = [sent[0] + more[0], sent[1] + more[1]];

        let mut delivered = Vec::new();
        eventually("every frame is accounted for", || {
            delivered.extend(far.drain());
            let [[passed, stopped], [allowed, denied]] = appliances.each_ref().map(counts);
            passed + stopped == sent[0]
                && allowed + denied == passed + sent[1]
                && allowed == arrived + delivered.len() as u64
        });
        arrived += delivered.len() as u64;
        delivered.retain(|frame| frame[..6] != Stream::goose(9).destination);
        delivered.sort();
        good.sort();
        assert!(
            delivered == good,
            "{} good frames were sent, and {} arrived",
            good.len(),
            delivered.len()
        );
        link.drain();
        memory.push(appliances.each_ref().map(resident_kb));
    }

    for (side, appliance) in appliances.iter().enumerate() {
        // The kernel keeps a buffer at hand after a ring has been full.
        eventually_eq("all buffers are free", [true; 2], || {
            [0, 1].map(|port| {
                appliance.count(&format!("/ports/{port}/buffers"))
                    <= appliance.count(&format!("/ports/{port}/buffers_free")) + 1
            })
        });
        let [early, late] = [memory.len() / 4, memory.len() - 1].map(|round| memory[round][side]);
        println!(
            "appliance {side}: {:?} allowed and denied; {early} kB a quarter of the way, {late} kB at the end",
            counts(appliance)
        );
        assert!(seconds == 0 || late < early + 1024, "memory grew");
    }
}
