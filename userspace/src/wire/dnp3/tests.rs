//! Tests of reading and writing frames, segments and objects.

use super::app::{Apdu, Fault, Malformed};
use super::link::{self, Damage, Deframer, Frame, Header};
use super::objects::{Objects, Range};
use super::transport::{self, MAX_FRAGMENT, MAX_SEGMENTS, Reassembler, Step};

const HEADER: Header = Header { control: 0xc4, destination: 10, source: 1 };

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn frame(data: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    HEADER.write(data, &mut out);
    out
}

fn deframe(stream: &[u8], piece: usize) -> Vec<Result<Vec<u8>, Damage>> {
    let (mut deframer, mut found) = (Deframer::default(), Vec::new());
    for piece in stream.chunks(piece) {
        deframer.push(piece);
        while let Some(next) = deframer.pop() {
            found.push(next.map(|frame| frame.data()));
        }
    }
    found
}

fn headers(fragment: &[u8]) -> Result<Vec<Objects<'_>>, Malformed> {
    Apdu::parse(fragment)?.headers().collect()
}

fn indexes(fragment: &str) -> Vec<Vec<Option<u32>>> {
    let of = |objects: &Objects| objects.points().map(|point| point.index).collect();
    headers(&bytes(fragment)).unwrap().iter().map(of).collect()
}

#[test]
fn a_known_frame_is_read_and_written() {
    let wire = bytes("0564 05 c0 0100 0004 e921");
    let header = Header { control: 0xc0, destination: 1, source: 1024 };
    assert_eq!(Frame::parse(&wire), Ok(Some(Frame { header, bytes: &wire })));
    let mut out = Vec::new();
    header.write(&[], &mut out);
    assert_eq!(out, wire);
}

#[test]
fn the_crc_of_any_length_is_that_of_the_plain_algorithm() {
    let (plain, bytes) = (crc::Crc::<u16>::new(&crc::CRC_16_DNP), Vec::from_iter(1..=40));
    for len in 0..=bytes.len() {
        assert_eq!(link::crc(&bytes[..len]), plain.checksum(&bytes[..len]).to_le_bytes(), "{len}");
    }
}

#[test]
fn frames_of_every_length_survive_and_no_changed_bit_does() {
    for len in 0..=250 {
        let data: Vec<u8> = (0..len).collect();
        let mut wire = frame(&data);
        assert_eq!(deframe(&wire, 300), [Ok(data)]);
        assert_eq!(Frame::parse(&wire[..wire.len() - 1]), Ok(None));
        let at = usize::from(len) * 7 % wire.len();
        wire[at] ^= 1 << (len % 8);
        assert!(Frame::parse(&wire).is_err(), "length {len}");
    }
}

#[test]
fn the_deframer_finds_its_place_again_wherever_the_stream_is_cut() {
    let mut bad_header = frame(b"two");
    bad_header[8] ^= 1;
    let cut = &frame(&[7; 100])[..33];
    let stream: [&[u8]; 6] =
        [&frame(b"one"), &bad_header, &frame(b"three"), cut, &frame(&[4; 20]), b"\x05noise"];
    let expected = [
        Ok(b"one".to_vec()),
        Err(Damage::HeaderCrc),
        Ok(b"three".to_vec()),
        Err(Damage::BlockCrc(28)),
        Ok(vec![4; 20]),
        Err(Damage::NoStart),
    ];
    for piece in 1..150 {
        assert_eq!(deframe(&stream.concat(), piece), expected);
    }
}

#[test]
fn a_frame_in_the_payload_of_another_stays_payload() {
    let mut payload = frame(&[0xc0, 0xc0, 13]);
    payload.resize(40, 0);
    let mut outer = frame(&payload);
    assert_eq!(deframe(&outer, 300), [Ok(payload)]);
    *outer.last_mut().unwrap() ^= 1;
    assert_eq!(deframe(&outer, 300), [Err(Damage::BlockCrc(46))]);
}

#[test]
fn segments_join_across_the_wrap_and_a_copy_is_ignored() {
    let fragment: Vec<u8> = (0..900).map(|n| n as u8).collect();
    let segments: Vec<_> = transport::segments(&fragment, 62).collect();
    assert_eq!(segments.iter().map(|s| s[0]).collect::<Vec<_>>(), [0x7e, 0x3f, 0x00, 0x81]);
    let mut joiner = Reassembler::default();
    let steps = [0, 1, 1, 2, 3].map(|place| joiner.push(&segments[place]));
    let (partial, whole) = (|| Step::Partial, Step::Whole(fragment));
    assert_eq!(steps, [partial(), partial(), Step::Repeat, partial(), whole]);
    let steps = [0, 2, 1].map(|place| joiner.push(&segments[place]));
    assert_eq!(steps, [partial(), Step::OutOfSequence, Step::OutOfSequence]);
}

#[test]
fn a_fragment_is_bounded_in_bytes_and_in_segments() {
    let last = |len| {
        let mut joiner = Reassembler::default();
        transport::segments(&vec![0; len], 0).map(|segment| joiner.push(&segment)).last()
    };
    assert_eq!(last(MAX_FRAGMENT), Some(Step::Whole(vec![0; MAX_FRAGMENT])));
    assert_eq!(last(MAX_FRAGMENT + 1), Some(Step::TooLong));
    let mut joiner = Reassembler::default();
    joiner.push(&[transport::FIR]);
    let end = (1..=MAX_SEGMENTS).map(|n| joiner.push(&[n as u8 & 63])).last();
    assert_eq!(end, Some(Step::TooLong));
}

#[test]
fn every_qualifier_gives_its_indexes() {
    let (five, six) = (Some(5), Some(6));
    for (objects, expected) in [
        ("00 0506 8181", [five, six]),
        ("01 05000600 8181", [five, six]),
        ("02 0500000006000000 8181", [five, six]),
        ("03 0506 8181", [None; 2]),
        ("04 05000600 8181", [None; 2]),
        ("05 0500000006000000 8181", [None; 2]),
        ("07 02 8181", [None; 2]),
        ("08 0200 8181", [None; 2]),
        ("09 02000000 8181", [None; 2]),
        ("17 02 0681 0581", [six, five]),
        ("18 0200 0681 0581", [six, five]),
        ("27 02 060081 050081", [six, five]),
        ("28 0200 060081 050081", [six, five]),
        ("39 02000000 0600000081 0500000081", [six, five]),
    ] {
        assert_eq!(indexes(&format!("c0810000 0102 {objects}")), [expected], "{objects}");
    }
}

#[test]
fn a_read_names_points_and_has_no_values() {
    let read = bytes("c001 1e01 02 00000000ffffffff 0102 17 02 0304 3c02 06");
    let ranges: Vec<_> =
        headers(&read).unwrap().iter().map(|h| (h.range, h.points().count())).collect();
    assert_eq!(ranges, [(Range::Indexes(0, u32::MAX), 0), (Range::Count(2), 2), (Range::All, 0)]);
    // Aggressive mode, a file block, and the time of a freeze do have values.
    assert_eq!(indexes("c001 7803 0701 010000000100 3c0106 7809 5b01 0200 aabb").len(), 3);
    assert_eq!(indexes("c001 4605 5b01 0800 7856341200000000").len(), 1);
    assert_eq!(indexes("c00b 3202 0701 00000000000000000000 1400 000001").len(), 2);
}

#[test]
fn attributes_and_data_sets_say_their_own_size_and_number() {
    assert_eq!(
        indexes("c0810000 00d5 000000 020401000000 00f2 000101 01026869"),
        [[Some(0)], [Some(1)]]
    );
    assert_eq!(indexes(&format!("c0810000 00ff 000000 ff02{}", "00".repeat(258))), [[Some(0)]]);
    assert_eq!(indexes("c0810000 5701 5b02 0200 0107 0400 020001 00"), [[Some(7), Some(256)]]);
    assert_eq!(indexes("c0810000 5601 5b01 0500 0401000003"), [[Some(3)]]);
}

#[test]
fn what_cannot_be_read_to_its_end_says_why() {
    for (fragment, expected) in [
        ("c0", Malformed::ShortHeader),
        ("c08100", Malformed::ShortHeader),
        ("c001 3c0106 00", Malformed::TrailingBytes),
        ("c046 3c0106", Malformed::UnknownFunction),
        ("c001 1e01 00 0504", Malformed::Object(30, 1, Fault::Backwards)),
        ("c001 1e01 86", Malformed::Object(30, 1, Fault::Qualifier(0x86))),
        ("c001 1e01 10 0000", Malformed::Object(30, 1, Fault::Qualifier(0x10))),
        ("c005 2902 5b01 0300 000000", Malformed::Object(41, 2, Fault::Qualifier(0x5b))),
        ("c002 0a01 17 01 0301", Malformed::Object(10, 1, Fault::Qualifier(0x17))),
        ("c002 4605 07 01 00", Malformed::Object(70, 5, Fault::Qualifier(7))),
        ("c002 7000 01 0000ffff", Malformed::Object(112, 0, Fault::Unknown)),
        ("c005 0c01 39 ffffffff 00", Malformed::Object(12, 1, Fault::Cut)),
        ("c002 00f0 02 00000000ffffffff", Malformed::Object(0, 240, Fault::Cut)),
        ("c002 5701 5b01 0100 00", Malformed::Object(87, 1, Fault::NoIdentifier)),
    ] {
        assert_eq!(headers(&bytes(fragment)), Err(expected), "{fragment}");
    }
}

#[test]
fn a_subset_keeps_each_point_at_its_index() {
    for (whole, expected) in [
        ("1e04 00 0004 0a000b000c000d000e00", "1e04 00 0001 0a000b00 1e04 00 0304 0d000e00"),
        ("0101 01 01000a00 b502", "0101 01 01000100 01 0101 01 03000a00 ad"),
        ("0301 00 0206 e401", "0301 00 0306 79"),
        ("0201 28 0300 020081 070001 020001", "0201 28 0100 070001"),
        ("5801 5b02 0200 0102 0300 010900", "5801 5b01 0300 010900"),
        ("0102 00 0202 81", ""),
    ] {
        let fragment = bytes(&format!("c0810000 {whole}"));
        let mut out = Vec::new();
        headers(&fragment).unwrap()[0].write_subset(&mut out, |point| point.index != Some(2));
        assert_eq!(out, bytes(expected), "{whole}");
    }
}
