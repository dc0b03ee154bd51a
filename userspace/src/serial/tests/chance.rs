//! Genuine RTU frames in which, by chance, a CRC comes right too early.

use super::*;

const POLL: &[u8] = &[1, 3, 0, 0, 0, 1];

impl Rig {
    fn splits(&self) -> u64 {
        self.far.record.tally.alerts.get("serial.split").copied().unwrap_or(0)
    }

    /// Whether `frame` crosses without a gap, but later than a streamed one.
    #[track_caller]
    fn holds(&mut self, frame: &[u8]) -> bool {
        let splits = self.splits();
        let latency = self.cross(frame);
        assert_eq!(self.splits(), splits);
        latency > 18.0
    }
}

/// A write whose data is `lead` bytes, then a CRC that runs from the start of `before`, and then
/// `rest`.
fn with_early_crc(before: &[u8], lead: usize, rest: &[u8]) -> Vec<u8> {
    let blank = message(ModbusRtu, &vec![0x70; lead + 2 + rest.len()]);
    let joined = modbus::with_crc(&[before, &blank[..7 + lead]].concat());
    modbus::with_crc(&[&joined[before.len()..], rest].concat())
}

#[test]
fn a_long_run_of_polls_and_replies_keeps_its_latency_and_has_no_split() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut rig = rig(ModbusRtu);
    let latencies = [(); 4000].map(|()| {
        // Small values, so that every other byte is a zero, and few beginnings.
        let registers = rng.u8(1..=4);
        let mut reply = vec![1, 3, 2 * registers];
        reply.extend((0..registers).flat_map(|_| [0, rng.u8(..) * rng.u8(..2)]));
        rig.cross(&modbus::with_crc(&reply))
    });
    let mean = latencies.iter().sum::<f64>() / latencies.len() as f64;
    assert!(mean < 17.05 && rig.splits() == 0, "{mean}, {} split", rig.splits());
}

#[test]
fn a_crc_that_runs_from_an_earlier_message_costs_nothing_before_a_dozen_zeros() {
    let poll = modbus::with_crc(POLL);
    for zeros in 0..=12 {
        let mut rig = rig(ModbusRtu);
        let frame = with_early_crc(&poll, 20, &[vec![0; zeros], vec![0x70; 20 - zeros]].concat());
        rig.cross(&poll);
        rig.say(&frame);
        assert_eq!(rig.longest_gap(), 0, "{zeros}");
        assert_eq!(rig.heard(), frame);
        rig.cross(&poll);
        assert!(!rig.holds(&frame), "{zeros}");
    }
}

#[test]
fn a_stall_among_the_zeros_leaves_the_device_at_no_right_crc() {
    let poll = modbus::with_crc(POLL);
    for zeros in [0, 5, 11, 12, 13, 30] {
        let forged = with_early_crc(&poll, 20, &[vec![0; zeros], vec![0x70; 40 - zeros]].concat());
        let mut rig = rig(ModbusRtu);
        rig.say(&poll);
        // The line stalls after every byte, and the frame never gets its tag.
        let frame = rig.intercept(&forged);
        for &byte in &frame[..2 + forged.len() + 4] {
            rig.inject(&[byte]);
            let heard = Vec::from_iter(rig.output.bytes.iter().map(|&(_, byte)| byte));
            assert!(heard == poll || modbus::without_crc(&heard).is_none(), "{zeros}");
        }
        assert!(rig.output.bytes.len() > poll.len() + 30 + zeros);
    }
}

#[test]
fn an_early_crc_in_the_first_bytes_holds_the_frame_and_splits_none() {
    let poll = modbus::with_crc(POLL);
    // A write of 29 registers begins 01 10 00 00 00 1D, and 00 1D is the CRC of the rest.
    let own = message(ModbusRtu, &[0x70; 58]);
    let joined = modbus::with_crc(&[&poll[..], &[1, 3, 40]].concat());
    let zeros = modbus::with_crc(&[&joined[poll.len()..], &[0; 38]].concat());
    for frame in [own, zeros] {
        let mut rig = rig(ModbusRtu);
        rig.cross(&poll);
        assert!(rig.holds(&frame));
        assert!(!rig.holds(&poll));
    }
}

#[test]
fn a_crc_that_ends_in_zero_holds_no_frame() {
    let write = |value: u8| message(ModbusRtu, &[value; 2]);
    let frame = (0..=u8::MAX).map(write).find(|frame| frame.ends_with(&[0])).unwrap();
    let mut rig = rig(ModbusRtu);
    assert!(!rig.holds(&frame) && !rig.holds(&frame));
}

#[test]
fn a_late_crc_of_its_own_splits_a_frame_once_and_holds_few_others() {
    let awkward = with_early_crc(&[], 20, &[0x70; 20]);
    let alike = message(ModbusRtu, &[0x70; 42]);
    let mut rig = rig(ModbusRtu);
    rig.cross(&awkward);
    assert_eq!(rig.splits(), 1);
    assert!(!rig.holds(&message(ModbusRtu, &[0x71; 42])));
    assert!(rig.holds(&awkward));
    let held = (0..10).filter(|_| rig.holds(&alike)).count();
    assert_eq!(held, 4);
}

#[test]
fn a_frame_that_recurs_among_its_like_soon_stops_being_split() {
    let awkward = with_early_crc(&[], 20, &[0x70; 20]);
    let mut rig = rig(ModbusRtu);
    for _ in 0..8 {
        rig.cross(&awkward);
        (0..5).for_each(|_| _ = rig.cross(&message(ModbusRtu, &[0x70; 42])));
    }
    assert_eq!(rig.splits(), 3);
}

#[test]
fn a_frame_that_long_zeros_split_is_held_only_after_the_same_lengths() {
    let poll = modbus::with_crc(POLL);
    let awkward = with_early_crc(&poll.repeat(2), 20, &[0; 30]);
    let mut rig = rig(ModbusRtu);
    rig.cross(&poll);
    rig.cross(&poll);
    rig.cross(&awkward);
    assert_eq!(rig.splits(), 1);
    for _ in 0..3 {
        assert!(!rig.holds(&awkward));
        rig.cross(&poll);
        assert!(rig.holds(&awkward));
    }
}

#[test]
fn a_slow_frame_that_running_ahead_splits_is_held_the_next_time() {
    let poll = modbus::with_crc(POLL);
    let frame = with_early_crc(&poll, 20, &[[0; 6], [0x70; 6], [0x70; 6], [0x70; 6]].concat());
    let mut rig = rig(ModbusRtu);
    for _ in 0..3 {
        rig.cross(&poll);
        let mut end = rig.now;
        frame.iter().for_each(|&byte| end = rig.input.send(&[byte], end + BYTE_TIME));
        rig.settle();
        assert_eq!((rig.heard(), rig.splits()), (frame.clone(), 1));
    }
}
