//! Benchmarks and fuzz targets of serial lines.

use baywall_common::SECOND;

use super::{Area, Benchmark, FuzzTarget, time};
use crate::policy::SerialProtocol::{self, Dnp3, ModbusAscii, ModbusRtu};
use crate::serial::modbus::{self, Case};
use crate::serial::rig::Rig;
use crate::serial::simulation::{BYTE_TIME, Corpus};
use crate::serial::{Settings, device};
use crate::wire::dnp3::link::Header;

pub const AREA: Area = Area {
    benchmarks: &[Benchmark { name: "serial", run: cost }],
    fuzz_targets: &[
        FuzzTarget { name: "serial_secured", run: secured, seeds: secured_seeds },
        FuzzTarget { name: "serial_plain", run: plain, seeds: plain_seeds },
        FuzzTarget { name: "serial_recording", run: recording, seeds: recording_seeds },
    ],
};

const PROTOCOLS: [SerialProtocol; 3] = [ModbusAscii, ModbusRtu, Dnp3];
const REQUEST: &[u8] = &[1, 16, 0, 0, 0, 2, 4, 0xde, 0xad, 0xbe, 0xef];

fn cost() -> Vec<String> {
    let line = |choice: u8| {
        let mut rig = rig(choice);
        let message = framed(&rig, &[&[1, 3, 200], &[0x70; 200][..]].concat());
        let nanos = time(|| {
            send(&mut rig, &message);
            rig.output.bytes.clear();
        });
        let (protocol, each) = (rig.settings.protocol, nanos / message.len() as f64);
        format!("{protocol:?}, encrypted, through both ends and their wires: {each:.0} ns a byte")
    };
    (3..6).map(line).collect()
}

/// Whatever comes before one genuine message on the line, the device accepts no other.
fn secured(input: &[u8]) {
    let Some((&choice, line)) = input.split_first() else { return };
    let mut rig = rig(choice);
    let genuine = framed(&rig, REQUEST);
    // The choice also says after how many bytes the line stalls each time.
    for part in line.chunks(if choice < 6 { usize::MAX } else { usize::from(choice / 6) }) {
        rig.forward.send(part, rig.now);
        rig.settle();
    }
    send(&mut rig, &genuine);
    rig.run_for(10 * SECOND);
    let accepted = device::accepted(&rig.settings, rig.output.bytes.make_contiguous());
    assert!(accepted.len() <= 1 && accepted.iter().all(|message| *message == genuine));
}

fn secured_seeds() -> Vec<Vec<u8>> {
    let seed = |choice: u8| {
        let mut rig = rig(choice);
        let message = framed(&rig, REQUEST);
        rig.diverted = Some(vec![choice]);
        send(&mut rig, &message);
        rig.diverted.unwrap_or_default()
    };
    (0..6).map(seed).collect()
}

/// The input is pieces, each after a byte with its length and whether to give it a checksum.
/// Whatever the far end delivers is something that the device sent, and no tag is wrong.
fn plain(input: &[u8]) {
    let Some((&choice, mut rest)) = input.split_first() else { return };
    let mut rig = rig(choice);
    // A device that overlooks silences can join two sound messages, once the junk between them has
    // been dropped. It would do the same on a bare line with no junk.
    let (mut sent, mut sound) = (Vec::new(), Vec::new());
    while let Some((&head, tail)) = rest.split_first() {
        let (piece, tail) = tail.split_at(tail.len().min(usize::from(head & 0x7f)));
        let bytes = if head & 0x80 == 0 { framed(&rig, piece) } else { piece.to_vec() };
        send(&mut rig, &bytes);
        let at_once: Vec<_> = bytes.iter().map(|&byte| (0, byte)).collect();
        if device::accepted(&rig.settings, &at_once).contains(&bytes) {
            sound.extend_from_slice(&bytes);
        }
        sent.extend(bytes);
        rest = tail;
    }
    rig.run_for(10 * SECOND);
    for message in device::accepted(&rig.settings, rig.output.bytes.make_contiguous()) {
        let is_in = |bytes: &[u8]| bytes.windows(message.len()).any(|window| window == message);
        assert!(is_in(&sent) || is_in(&sound), "{message:02x?}");
    }
    assert!(!rig.far.record.tally.denied.contains_key("serial.bad_tag"));
}

fn plain_seeds() -> Vec<Vec<u8>> {
    let piece = [&[REQUEST.len() as u8], REQUEST].concat();
    (0..6).map(|choice| [&[choice][..], &piece, &piece, b"\x89:0107f8\r\n"].concat()).collect()
}

/// Every Modbus/ASCII message made from a recording crosses unchanged.
fn recording(input: &[u8]) {
    let mut corpus = Corpus::default();
    corpus.add_packet(input);
    corpus.add_line(&String::from_utf8_lossy(input));
    for message in corpus.messages(ModbusAscii) {
        let mut rig = rig(0);
        send(&mut rig, &message);
        assert!(rig.output.bytes.iter().map(|(_, byte)| byte).eq(&message));
    }
}

fn recording_seeds() -> Vec<Vec<u8>> {
    vec![b"0.03 ch1 ok 0101000300010dca".to_vec(), b":0107F8".to_vec()]
}

fn rig(choice: u8) -> Rig {
    let (protocol, encrypt) = (PROTOCOLS[usize::from(choice % 3)], choice % 6 >= 3);
    Rig::new(Settings { protocol, byte_time: BYTE_TIME, encrypt, predict: true }, 1)
}

fn framed(rig: &Rig, bytes: &[u8]) -> Vec<u8> {
    match rig.settings.protocol {
        ModbusAscii => Case::Upper.spell(bytes),
        ModbusRtu => modbus::with_crc(bytes),
        Dnp3 => {
            let mut frame = Vec::new();
            Header { control: 0xc4, destination: 10, source: 1 }.write(bytes, &mut frame);
            frame
        }
    }
}

fn send(rig: &mut Rig, bytes: &[u8]) {
    rig.input.send(bytes, rig.now);
    rig.settle();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutated_seeds_break_no_invariant() {
        let mut rng = fastrand::Rng::with_seed(1);
        for target in AREA.fuzz_targets {
            for mut input in (target.seeds)() {
                for _ in 0..20 {
                    (target.run)(&input);
                    *rng.choice(&mut input).unwrap() ^= 1 << rng.u8(..8);
                }
            }
        }
    }
}
