//! The wire format, and the keystream.

use std::collections::HashSet;

use zeroize::Zeroizing;

use super::*;
use crate::record::Record;
use crate::serial::seal::Keys;
use crate::serial::sender::Sender;
use crate::serial::status::Turn;
use crate::serial::symbols::{Symbol, Unstuffer};
use crate::serial::{LineStatus, Medium};

/// The frame of a message that arrives at once, under the keys of docs/serial.md.
fn frame(protocol: SerialProtocol, encrypt: bool, message: &[u8]) -> String {
    let key = |first: u8| Zeroizing::new(std::array::from_fn(|index| first + index as u8));
    let mut sender = Sender::new(settings(protocol, encrypt));
    sender.outlet.medium = Some(Medium::Uart);
    sender.rekey(Keys { tag: key(0), cipher: encrypt.then(|| key(32)) });
    sender.skip_to(5);
    let (record, status) = (&mut Record::default(), &mut LineStatus::default());
    message.iter().for_each(|&byte| sender.push(byte, &mut Turn { now: SECOND, record, status }));
    hex::encode(sender.outlet.pending)
}

/// The vectors were computed with Python's `hmac` and `cryptography`.
#[test]
fn frames_are_those_in_the_manual() {
    let manual = include_str!("../../../../docs/serial.md").replace(' ', "");
    let rtu = hex::decode("0103006300017414").unwrap();
    for frame in [
        frame(ModbusRtu, false, &rtu),
        frame(ModbusRtu, true, &rtu),
        frame(ModbusAscii, false, b":01030063000198\r\n"),
    ] {
        assert!(manual.contains(&format!("`{frame}`")), "{frame}");
    }
}

fn data_of(frame: &[u8]) -> Vec<u8> {
    let mut unstuffer = Unstuffer::default();
    let symbols = frame.iter().flat_map(|&byte| unstuffer.read(byte));
    let data = |symbol| if let Symbol::Data(byte) = symbol { Some(byte) } else { None };
    symbols.filter_map(data).collect()
}

/// Encryption changes no decision of the sender, so a clear twin shows what was encrypted.
#[test]
fn no_keystream_serves_twice_after_a_back_away_a_loss_or_an_abort() {
    let mut rigs = [false, true].map(|encrypt| Rig::new(settings(ModbusAscii, encrypt), 1));
    let usual = message(ModbusAscii, &[7; 40]);
    let unusual = message(ModbusAscii, &[[7; 20], [9; 20]].concat());
    let aborted = [&usual[..90], b"?"].concat();
    let mut seen = HashSet::new();
    for text in [&usual, &usual, &usual, &unusual, &aborted, &usual, &unusual] {
        let [clear, secret] = rigs.each_mut().map(|rig| data_of(&rig.intercept(text)));
        assert!(clear.windows(8).any(|run| run == [7; 8]));
        let keystream: Vec<u8> = clear.iter().zip(&secret).map(|(a, b)| a ^ b).take(40).collect();
        assert!(keystream.windows(2).filter(|pair| pair[0] == pair[1]).count() < 3);
        for run in keystream.windows(4) {
            assert!(seen.insert(run.to_vec()), "{run:x?} was used before");
        }
    }
    assert!(rigs[1].near.end.status(0).back_aways >= 2);
}
