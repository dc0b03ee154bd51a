//! Benchmarks and fuzz targets of sealing and key agreement.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};
use baywall_common::{MILLISECOND, SECOND};

use super::{Area, Benchmark, FuzzTarget};
use crate::dnpsec::testing::{MASTER_SIDE, OUTSTATION_SIDE, Pair, link_frame};
use crate::keys::testing::{Seeded, peer_keys, rewrite_heartbeat};
use crate::keys::{Group, Output, SharedKey};
use crate::link::{self, KeyBytes, Keyring, Mark, ReceiveKey, SendKey};
use crate::policy::{Policy, Protect};

pub const AREA: Area = Area {
    benchmarks: &[Benchmark { name: "seal", run: seal_and_open }],
    fuzz_targets: &[
        FuzzTarget { name: "macsec", run: fuzz_macsec, seeds: sealed_frames },
        FuzzTarget { name: "key_frame", run: fuzz_key_frame, seeds: || groups().1 },
        FuzzTarget { name: "heartbeat", run: fuzz_heartbeat, seeds: heartbeats },
        FuzzTarget { name: "key_file", run: fuzz_key_file, seeds: key_files },
        FuzzTarget { name: "dnpsec", run: fuzz_dnpsec, seeds: dnpsec_frames },
    ],
};

/// The paper's measurement. Our frame has 28 bytes of associated data where the paper has 26.
fn seal_and_open() -> Vec<String> {
    const PAYLOAD: usize = 1152;
    let (cipher, mut buffer) = (Aes128Gcm::new(&[7; 16].into()), [0x5a; PAYLOAD]);
    let mut bare = || {
        let (nonce, clear) = (&[1; 12].into(), black_box(&[2; 26]));
        let tag = cipher.encrypt_inout_detached(nonce, clear, (&mut buffer[..]).into());
        let tag = tag.expect("it seals");
        cipher
            .decrypt_inout_detached(nonce, clear, (&mut buffer[..]).into(), &tag)
            .expect("it opens")
    };
    let (frame, mut sealed, mut opened) = ([0x5a; 12 + PAYLOAD], [0; 2048], [0; 2048]);
    let cases = [
        ("GCM-AES-128", 16, Protect::Gcm),
        ("GMAC-AES-128", 16, Protect::Gmac),
        ("GCM-AES-256", 32, Protect::Gcm),
    ];
    let keyrings = cases.map(|(_, key_len, _)| keyring(key_len));
    // Short rounds in turn, so that other work on the machine cannot tilt the ratio.
    let mut rounds = [const { Vec::new() }; 4];
    for _ in 0..1001 {
        for ((keyring, (_, _, protect)), rounds) in keyrings.iter().zip(cases).zip(&mut rounds) {
            rounds.push(round(|| {
                let len = keyring.seal(&frame, protect, &mut sealed).expect("it seals");
                black_box(keyring.open(&sealed[..len], 12, 0, &mut opened).expect("it opens"));
            }));
        }
        rounds[3].push(round(&mut bare));
    }
    let [medians @ .., bare] = rounds.map(|mut rounds| *rounds.select_nth_unstable(500).1);
    let ratio = medians[0] as f64 / bare as f64;
    let results = cases.into_iter().zip(medians);
    let mut lines = Vec::from_iter(
        results
            .map(|((name, ..), time)| format!("seal and open {PAYLOAD} bytes, {name}: {time} ns")),
    );
    lines.insert(
        1,
        format!("the bare cipher, with 26 bytes of associated data: {bare} ns; ratio {ratio:.2}"),
    );
    lines
}

/// The nanoseconds that one call takes.
fn round(mut work: impl FnMut()) -> u128 {
    let start = Instant::now();
    (0..100).for_each(|_| work());
    start.elapsed().as_nanos() / 100
}

/// It opens what it seals.
fn keyring(key_len: usize) -> Keyring {
    let (keyring, address) = (Keyring::default(), link::address_of("bay1"));
    let key = KeyBytes::new(&vec![7; key_len]).expect("a key's length");
    keyring.send_with(Some(Arc::new(SendKey::new(&key, link::sci_of(address), 0))));
    let opener = ReceiveKey::new(&key, 0, Mark { floor: 0, until: u64::MAX });
    keyring.receive_from(address, [Arc::new(opener)].into());
    keyring
}

const PLAIN: [u8; 60] = [0x5a; 60];

fn sealed_frames() -> Vec<Vec<u8>> {
    let keyring = keyring(16);
    let seal = |protect| {
        let mut sealed = vec![0; PLAIN.len() + link::OVERHEAD];
        let len = keyring.seal(&PLAIN, protect, &mut sealed).expect("it seals");
        sealed[..len].to_vec()
    };
    [Protect::Gmac, Protect::Gcm].map(seal).into()
}

/// As a sealed frame, the input opens to nothing but the seeds' original. As a plain one, it
/// survives sealing.
fn fuzz_macsec(input: &[u8]) {
    let mut opened = vec![0; input.len() + link::OVERHEAD];
    if let Ok(frame) = keyring(16).open(input, 12, 0, &mut opened) {
        assert_eq!(frame.frame(&opened), PLAIN);
    }
    let (keyring, mut sealed) = (keyring(32), opened.clone());
    if let Ok(len) = keyring.seal(input, Protect::Gcm, &mut sealed) {
        let sectag = 12 + (len - input.len() - 32);
        let frame = keyring.open(&sealed[..len], sectag, 0, &mut opened).expect("it opens");
        assert_eq!(frame.frame(&opened), input);
    }
}

/// Two groups that have agreed keys, and the frames by which they did.
fn groups() -> ([Group; 2], Vec<Vec<u8>>) {
    let mut groups = [(1, 2), (2, 1)].map(|(own, peer)| {
        let text =
            format!("version = 1\nname = 'bay{own}'\n[[peer]]\nname = 'bay{peer}'\nkey_file = 'k'");
        let policy = Policy::parse(text.as_bytes(), "fuzz.toml".as_ref()).expect("a valid policy");
        Group::new(
            &policy,
            vec![peer_keys(1)],
            Arc::default(),
            Box::new(Seeded::new(own)),
            Some(100),
            0,
        )
    });
    let frames = converse(&mut groups, Vec::new());
    (groups, frames)
}

/// Gives both groups each frame, until neither has more to say. Returns all the frames.
fn converse(groups: &mut [Group; 2], frames: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut output = Output { frames, ..Output::default() };
    for next in 0..100 {
        for group in groups.iter_mut() {
            group.poll(SECOND, &mut output);
        }
        let Some(frame) = output.frames.get(next).cloned() else { return output.frames };
        for group in groups.iter_mut() {
            group.receive(&frame, SECOND, &mut output).ok();
        }
    }
    panic!("the groups never fall silent");
}

/// No frame disturbs a working session.
fn fuzz_key_frame(input: &[u8]) {
    let mut groups = groups().0;
    converse(&mut groups, vec![input.to_vec()]);
    assert!(groups.iter().all(|it| it.ready(SECOND) && it.status(SECOND)[0].sessions == 1));
}

fn heartbeats() -> Vec<Vec<u8>> {
    let key = [&[1; 16][..], &[0x80, 16], &[7; 16]].concat();
    vec![vec![0; 43], [&[1; 33][..], &[2], &key, &key, &[1; 17]].concat()]
}

/// What is read can be written, and read again as the same.
fn fuzz_heartbeat(input: &[u8]) {
    if let Some(written) = rewrite_heartbeat(input) {
        assert_eq!(rewrite_heartbeat(&written), Some(written));
    }
}

fn key_files() -> Vec<Vec<u8>> {
    vec![peer_keys(1).current.to_text().to_vec()]
}

fn fuzz_key_file(input: &[u8]) {
    if let Ok(key) = SharedKey::from_text(input) {
        assert_eq!(SharedKey::from_text(&key.to_text()).ok(), Some(key));
    }
}

/// Two UDP tunnels that have carried one frame.
fn tunnels() -> Pair {
    let mut pair = Pair::new("protect = 'gmac'\ntransport = 'udp'");
    pair.send(MASTER_SIDE, &link_frame(MASTER_SIDE, b"first"));
    pair.run(20 * MILLISECOND);
    pair
}

fn dnpsec_frames() -> Vec<Vec<u8>> {
    let sealed = tunnels().recorded.into_iter().map(|(_, frame)| frame);
    sealed.chain([link_frame(MASTER_SIDE, b"plain")]).collect()
}

/// Nothing from outside is delivered, or stops the next real frame.
fn fuzz_dnpsec(input: &[u8]) {
    let (mut pair, real) = (tunnels(), link_frame(MASTER_SIDE, b"second"));
    pair.inject(MASTER_SIDE, input);
    pair.inject(OUTSTATION_SIDE, input);
    pair.send(MASTER_SIDE, &real);
    pair.run(20 * MILLISECOND);
    assert!(pair.sides[MASTER_SIDE].delivered.is_empty());
    assert_eq!(pair.sides[OUTSTATION_SIDE].delivered[1..], [real]);
}
