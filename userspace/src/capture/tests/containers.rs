//! The file formats, and time.

use super::*;

#[test]
fn pcap_has_either_byte_order_and_precision() {
    for order in [Little, Big] {
        for (magic, time) in [(0xa1b2_c3d4, 7_000_005_000), (0xa1b2_3c4d, 7_000_000_005)] {
            let file = [order.pcap_header(magic, 1), order.record([7, 5], &frame(1), 61)].concat();
            assert!(is_capture(&file[..4]));
            let got = read(&file).clean();
            assert_eq!((got.times, got.frames), (vec![time], vec![frame(1)]));
            assert_eq!((got.captured, got.made_up), (vec![61], vec![false]));
        }
    }
}

#[test]
fn each_pcapng_section_and_interface_has_its_own_settings() {
    let file = [
        Little.section(),
        Little.interface(1, &[]),
        Little.interface(1, &[(2, b"eth1x"), (9, &[9])]),
        Little.packet(0, 1_000_001, &frame(1), &[(1, b"a comment")]),
        Little.packet(1, 2_000_000_002, &frame(2), &[]),
        Little.block(0x0bad, &[&vec![1; 3 * input::CAPACITY]]),
        Big.section(),
        Big.interface(1, &[(9, &[0x8a]), (14, &100i64.to_be_bytes())]),
        Big.interface(1, &[(9, &[12]), (14, &(-100i64).to_be_bytes())]),
        Big.packet(0, 1024 + 512, &frame(3), &[]),
        Big.packet(1, 300_000_000_004_000, &frame(4), &[]),
        // A simple packet, which has no time, and the obsolete kind.
        Big.block(3, &[&Big.words(&[61]), &frame(5)]),
        Big.block(2, &[&Big.words(&[9, 0, 200 * 1024, 61, 61]), &frame(6)]),
    ];
    let got = read(&file.concat()).clean();
    assert_eq!(got.frames, [1, 2, 3, 4, 5, 6].map(frame));
    let late = 200 * SECOND + 4;
    assert_eq!(
        got.times,
        [SECOND + 1000, 2 * SECOND + 2, 101_500_000_000, late, late, 300 * SECOND]
    );
}

#[test]
fn files_may_be_joined_and_gzipped_in_pieces() {
    let second = [Big.pcap_header(0xa1b2_3c4d, 1), Big.record([5, 0], &frame(2), 61)].concat();
    let joined = [pcap(1, &[frame(1)]), second].concat();
    for file in [joined, pcapng(&[frame(1), frame(2)])] {
        let pieces: Vec<u8> = file.chunks(50).flat_map(gzip).collect();
        for file in [gzip(&file), pieces, file] {
            assert!(is_capture(&file[..4]));
            assert_eq!(read(&file).clean().frames, [frame(1), frame(2)]);
        }
    }
}

#[test]
fn a_pipe_may_deliver_a_byte_at_a_time() {
    struct Trickle(io::Cursor<Vec<u8>>);
    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }
    let frames = [frame(1), frame(2)];
    for file in [pcap(1, &frames), gzip(&pcapng(&frames))] {
        let reader = Reader::new(Box::new(Trickle(io::Cursor::new(file))));
        assert_eq!(drain(reader).clean().frames, frames);
    }
}

#[test]
fn what_is_written_is_read_back_across_many_buffers() {
    let sizes = [0, 1, 60, MAX_PACKET, 1518, 200_001].repeat(8);
    let frames: Vec<_> = (1..).zip(sizes).map(|(mark, size)| vec![mark; size]).collect();
    let file = testing::capture_of(&frames);
    assert!(drain(Reader::open(file.path())).clean().frames == frames);

    let size = file.as_file().metadata().unwrap().len();
    let mut reader = Reader::open(file.path()).unwrap();
    assert!(reader.progress().0 <= input::CAPACITY as u64);
    while reader.next().unwrap().is_some() {}
    assert_eq!(reader.progress(), (size, Some(size)));
}

#[test]
fn the_writer_refuses_what_pcap_cannot_hold() {
    let mut writer = Writer::new(Vec::new()).unwrap();
    assert!(writer.write(SECOND << 32, &frame(1)).is_err());
    assert!(writer.write(0, &vec![0; MAX_PACKET + 1]).is_err());
    writer.write(0, &[]).unwrap();
    assert_eq!(read(&writer.finish().unwrap()).clean().frames, [b""]);
}

#[test]
fn time_never_goes_backwards() {
    let cases: [(&str, [u64; 5], [u64; 5]); 5] = [
        ("out of order", [9000, 9002, 9001, 9003, 9004], [9000, 9002, 9002, 9003, 9004]),
        ("clock set back", [9000, 9002, 1000, 1003, 1004], [9000, 9002, 9002, 9005, 9006]),
        ("one stray stamp", [9000, 9002, 0, 9003, 9004], [9000, 9002, 9002, 9003, 9004]),
        ("two clocks", [9000, 1001, 1004, 9003, 1005], [9000, 9000, 9003, 9003, 9003]),
        ("set back twice", [9000, 5000, 5001, 1000, 1001], [9000, 9000, 9001, 9001, 9002]),
    ];
    for (name, stamps, times) in cases {
        let packets = stamps.map(|stamp| Little.packet(0, stamp * 1000, &frame(1), &[]));
        let got = read(&[pcapng(&[]), packets.concat()].concat()).warned("time goes backwards");
        assert_eq!(got.times, times.map(|time| time * MILLISECOND), "{name}");
    }
}

#[test]
fn an_impossible_time_is_ignored() {
    let packets = [1, u64::MAX, u64::MAX / 1000, 2].map(|at| Little.packet(0, at, &frame(1), &[]));
    let got = read(&[pcapng(&[]), packets.concat()].concat()).clean();
    assert_eq!(got.times, [1000, 1000, 1000, 2000]);
}
