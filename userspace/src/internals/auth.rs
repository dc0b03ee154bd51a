//! Benchmarks and fuzz targets of DNP3 authentication.

use std::time::Instant;

use baywall_common::{MILLISECOND, Port, SECOND};

use super::{Area, Benchmark, FuzzTarget, time};
use crate::auth::testing::{ALL, Appliance, MASTER, Message, Site, address, control, flow, work};
use crate::dnp3::Fragment;
use crate::policy::Transport;
use crate::record::Record;
use crate::stage::{End, Stage, Turn};

pub const AREA: Area = Area {
    benchmarks: &[
        Benchmark { name: "auth-verify", run: verify_cost },
        Benchmark { name: "auth-sign", run: sign_cost },
    ],
    fuzz_targets: &[
        FuzzTarget { name: "auth-objects", run: objects, seeds: object_seeds },
        FuzzTarget { name: "auth-attack", run: attack, seeds: attack_seeds },
    ],
};

/// A broadcast verifies only once, so each round has a batch of its own.
const BATCH: usize = 1000;
const ROUNDS: usize = 15;

/// The verifier's whole stage, from the signed fragment to the plain one or the error response.
fn verify_cost() -> Vec<String> {
    let cost = |(name, rule): (&str, &str)| {
        let mut site = udp_site(1, rule);
        let mut signer = Bare::new(&mut site.master, Port::Inside, site.now);
        let mut verifier = Bare::new(&mut site.bays[0], Port::Outside, site.now);
        let mut sign = || signer.receive(control(0xffff, 0, 1)).remove(0).1;
        let signed = Vec::from_iter((0..ROUNDS * BATCH).map(|_| sign()));
        let real = median(signed, |signed| assert_eq!(verifier.receive(signed)[0].0, End::Server));
        let mut forged = sign().bytes().to_vec();
        forged[16] ^= 1;
        let mut refuse = || verifier.receive(Fragment::new(MASTER, 0xffff, forged.clone()));
        let work::Work { macs, hashes } = work::of(|| drop(refuse()));
        let refusal = time(refuse);
        assert!(verifier.record.tally.denied.keys().eq(&["auth.bad_mac"]));
        format!(
            "{name:>12}: {real:.0} ns a broadcast; {refusal:.0} ns a forgery, \
             with {macs} MACs and {hashes} hashes"
        )
    };
    let schemes = [
        ("hmac-sha-256", "broadcast = 'sab'"),
        ("aes-gmac", "broadcast = 'sab'\nmac = 'aes-gmac'"),
        ("hmac-sha-1", "broadcast = 'sab'\nmac = 'hmac-sha-1'"),
        ("signed", "broadcast = 'signed'"),
    ];
    schemes.map(cost).into()
}

/// The signer's whole stage for a UDP broadcast, which also notes it for each link.
fn sign_cost() -> Vec<String> {
    let cost = |outstations: usize| {
        let mut site = udp_site(outstations, "broadcast = 'sab'");
        let mut signer = Bare::new(&mut site.master, Port::Inside, site.now);
        let mut sign = |request| assert_eq!(signer.receive(request).len(), 1);
        let macs = work::of(|| sign(control(0xffff, 0, 1))).macs;
        let each = median(vec![control(0xffff, 0, 1); ROUNDS * BATCH], sign);
        format!("{outstations:>3} outstations: {each:.0} ns a broadcast, with {macs} MACs")
    };
    [3, 10, 100].map(cost).into()
}

/// What parses is written back the same, but for the fields that are not used.
fn objects(input: &[u8]) {
    if let Some(message) = Message::parse(input) {
        let written = message.to_bytes(input[0]);
        assert_eq!((Message::parse(&written), written.len()), (Some(message), input.len()));
    }
}

fn object_seeds() -> Vec<Vec<u8>> {
    let mut site = Site::new(1, "authenticate = 'challenge'\nbroadcast = 'sab'").connected();
    site.send(0, control(address(0), 0, 1));
    site.inject(0, End::Server, control(0xffff, 0, 1));
    site.wire.iter().map(|packet| packet.fragment.bytes().to_vec()).collect()
}

/// The first byte picks the rule. Each further four are a move of the master, of the attacker or
/// of fate. Only the master's requests run, none twice, and in the end the link works again.
fn attack(input: &[u8]) {
    let Some((&choice, moves)) = input.split_first() else { return };
    let pick = |bit: u8, words: [&'static str; 2]| words[usize::from(choice >> bit & 1)];
    let rule = format!(
        "authenticate = '{}'\nbroadcast = '{}'\nmac = '{}'\ntransport = '{}'\nchain_length = 4",
        pick(0, ["challenge", "aggressive"]),
        pick(1, ["sab", "signed"]),
        pick(2, ["hmac-sha-256", "aes-gmac"]),
        pick(3, ["tcp", "udp"]),
    );
    let mut site = Site::new(2, &rule).connected();
    let mut issued = Vec::new();
    for (number, &[kind, which, at, bits]) in (0..100).zip(moves.as_chunks::<4>().0) {
        let (path, old) = (usize::from(kind >> 7), usize::from(which) % site.wire.len());
        let old = site.wire[site.wire.len() - 1 - old].clone();
        let mut bytes = old.fragment.bytes().to_vec();
        let at = usize::from(at) % bytes.len();
        match kind % 10 {
            0 => {
                issued.push(control(0xffff, number, number));
                site.broadcast(&control(0xffff, number, number));
            }
            1 => {
                issued.push(control(address(path), number, number));
                site.send(path, control(address(path), number, number));
            }
            2 => site.wait(u64::from(which) * 20 * MILLISECOND),
            3 => site.passes = |_| true,
            4 => site.passes = |packet| packet.to == End::Client,
            5 => site.passes = |packet| packet.to == End::Server,
            6 => site.restart(path),
            7 => site.connect(path),
            other => {
                bytes[at] ^= bits;
                bytes.truncate(if other == 8 { bytes.len() } else { at.max(2) });
                let Fragment { source, destination, .. } = old.fragment;
                let path = if destination == 0xffff { path } else { old.path };
                site.inject(path, old.to, Fragment::new(source, destination, bytes));
            }
        }
    }
    site.passes = |_| true;
    site.wait(20 * SECOND);
    (0..2).for_each(|path| site.connect(path));
    let last = control(0xffff, 0, 200);
    site.broadcast(&last);
    site.wait(SECOND);
    for bay in &mut site.bays {
        assert_eq!(bay.delivered.pop().as_ref(), Some(&last), "the link has recovered");
        bay.delivered.retain(|request| !matches!(request.bytes()[1], 0 | 1 | 23));
        for (place, request) in bay.delivered.iter().enumerate() {
            assert!(issued.contains(request), "{request:?} is not the master's");
            assert!(!bay.delivered[..place].contains(request), "{request:?} ran twice");
        }
    }
}

fn attack_seeds() -> Vec<Vec<u8>> {
    (0..16).map(random_moves).collect()
}

/// Half of the attacker's messages are exact and recent, since those get furthest.
fn random_moves(seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let moves = (0..60).flat_map(|_| {
        let [kind, which, at, bits] = random.u32(..).to_le_bytes();
        if random.bool() { [kind, which, at, bits] } else { [kind, which % 8, at, 0] }
    });
    [seed as u8].into_iter().chain(moves).collect()
}

fn udp_site(outstations: usize, rule: &str) -> Site {
    Site::new(outstations, &format!("{rule}\ntransport = 'udp'\nchain_length = 65536")).connected()
}

/// The nanoseconds that one fragment takes, in the median round.
fn median(fragments: Vec<Fragment>, mut work: impl FnMut(Fragment)) -> f64 {
    let mut fragments = fragments.into_iter();
    let mut rounds = [(); ROUNDS].map(|()| {
        let start = Instant::now();
        fragments.by_ref().take(BATCH).for_each(&mut work);
        start.elapsed()
    });
    rounds.sort();
    rounds[ROUNDS / 2].as_nanos() as f64 / BATCH as f64
}

/// The stage of a broadcast conversation, with nothing around it.
struct Bare {
    stage: Box<dyn Stage<Fragment>>,
    record: Record,
    now: u64,
}

impl Bare {
    fn new(appliance: &mut Appliance, master_port: Port, now: u64) -> Bare {
        let flow = flow(ALL, Transport::Udp, master_port);
        let stages = appliance.authority.stages(&appliance.setup, &flow);
        let stage = stages.into_iter().flatten().next().expect("the link is authenticated");
        Bare { stage, record: Record::default(), now }
    }

    fn receive(&mut self, fragment: Fragment) -> Vec<(End, Fragment)> {
        let mut turn = Turn::new(self.now, &mut self.record);
        self.stage.receive(End::Client, fragment, &mut turn);
        std::hint::black_box(self.stage.deadline());
        turn.sent
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_random_attack_runs_a_request_or_breaks_the_link() {
        for seed in 0..200 {
            println!("seed {seed}");
            super::attack(&super::random_moves(seed));
        }
    }
}
