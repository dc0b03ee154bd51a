//! For tests and fuzzing: what a device would accept of the bytes that it was given.

use baywall_common::Nanos;

use super::Settings;
use super::modbus::{self, CR, RESET};
use crate::policy::SerialProtocol;
use crate::wire::dnp3::link::Frame;

/// The messages that the most willing device finds. It takes a Modbus/ASCII message at its CR,
/// whatever the LRC, and looks for a binary frame at every offset and between any two silences.
pub fn accepted(settings: &Settings, heard: &[(Nanos, u8)]) -> Vec<Vec<u8>> {
    let bytes: Vec<u8> = heard.iter().map(|&(_, byte)| byte).collect();
    let silence_before = |at: usize| {
        at == 0 || at == heard.len() || heard[at].0 - heard[at - 1].0 > settings.pause()
    };
    let length_at = |start: usize| {
        let rest = &bytes[start..];
        match settings.protocol {
            SerialProtocol::ModbusAscii => {
                let stop = rest.iter().skip(1).position(|byte| [RESET, CR].contains(byte))? + 1;
                (rest[0] == RESET && rest[stop] == CR).then(|| rest.len().min(stop + 2))
            }
            SerialProtocol::ModbusRtu => (4..=rest.len().min(256)).rev().find(|&length| {
                let framed = silence_before(start) && silence_before(start + length);
                (framed || modbus::has_its_length(&rest[..length]))
                    && modbus::without_crc(&rest[..length]).is_some()
            }),
            SerialProtocol::Dnp3 => Some(Frame::parse(rest).ok()??.bytes.len()),
        }
    };
    let (mut messages, mut at) = (Vec::new(), 0);
    while at < bytes.len() {
        let length = length_at(at);
        messages.extend(length.map(|length| bytes[at..at + length].to_vec()));
        at += length.unwrap_or(1);
    }
    messages
}
