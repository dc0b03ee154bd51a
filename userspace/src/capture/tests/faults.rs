//! Files that are cut short, damaged, or not captures at all.

use super::*;

#[test]
fn what_is_not_a_capture_is_named() {
    read(b"").failed("is empty");
    read(b"x").failed("not a pcap or pcapng");
    read(&gzip(b"name = 'bay1'")).failed("not a pcap or pcapng");
    read(b"\x28\xb5\x2f\xfd....").failed("zstd");
    read(&pcap(1, &[])[..20]).failed("inside its header");
    read(&gzip(&pcap(1, &[]))[..5]).failed("inside its header");
    let folder = tempfile::tempdir().unwrap();
    drain(Reader::open(folder.path())).failed("is a directory, not a capture");
    drain(Reader::open(&folder.path().join("absent"))).failed("No such file");
    assert!(!is_capture(b"<?xml") && !is_capture(b""));
}

#[test]
fn a_capture_of_no_packets_is_not_an_error() {
    for file in [pcap(1, &[]), pcapng(&[])] {
        assert!(read(&file).clean().frames.is_empty());
    }
}

#[test]
fn a_file_cut_anywhere_gives_the_packets_before_the_cut() {
    let frames = [frame(1), frame(2)];
    for build in [|frames: &[Vec<u8>]| pcap(1, frames), pcapng] {
        let whole = build(&frames);
        for cut in build(&frames[..1]).len() + 1..whole.len() {
            let got = read(&whole[..cut]).warned("cut short after 1 packet");
            assert_eq!(got.frames, frames[..1]);
        }
    }
}

#[test]
fn a_gzip_file_that_is_cut_short_gives_the_packets_so_far() {
    let frames: Vec<_> = (0..=255).map(frame).collect();
    let whole = gzip(&pcap(1, &frames));
    let got = read(&whole[..whole.len() / 2]).warned("cut short");
    assert!(got.frames.len() > 50 && frames.starts_with(&got.frames));
    assert_eq!(read(&whole[..whole.len() - 3]).warned("cut short").frames, frames);

    let mut wrong_sum = whole.clone();
    wrong_sum[whole.len() - 6] ^= 1;
    read(&wrong_sum).failed("checksum");
}

#[test]
fn zeros_left_by_a_power_cut_are_not_packets() {
    for file in [pcap(1, &[frame(1)]), pcapng(&[frame(1)])] {
        let zeros = [file, vec![0; 4096]].concat();
        assert_eq!(read(&zeros).warned("cut short after 1 packet").frames, [frame(1)]);
        read(&[zeros, frame(2)].concat()).failed("after packet 1: a stretch of it is zeros");
    }
}

#[test]
fn broken_framing_is_an_error_that_says_where() {
    let huge = Little.words(&[1, 0, MAX_PACKET as u32 + 1, 0]);
    read(&[pcap(1, &[frame(1)]), huge].concat()).failed("after packet 1: a packet is longer");

    let cases = [
        (Little.words(&[9, 0, 0]), "impossible length"),
        (Little.words(&[9, 13, 0, 0]), "impossible length"),
        (Little.words(&[9, 12, 16]), "two ends of a block differ"),
        (Little.words(&[6, 12, 16]), "two ends of a block differ"),
        (Little.words(&[6, 0xffff_fff0, 0]), "longer than 1 MiB"),
        (Little.block(6, &[]), "too short"),
        (Little.block(6, &[&Little.words(&[0, 0, 0, 4, 4])]), "too short"),
        (Little.packet(0, 2, &vec![1; MAX_PACKET + 1], &[]), "a packet is longer"),
        (Little.packet(1, 2, &frame(2), &[]), "interface that is not described"),
        (Little.interface(1, &[]).repeat(pcapng::MAX_INTERFACES), "more than 4,096 interfaces"),
    ];
    for (block, fault) in cases {
        let got = read(&[pcapng(&[frame(1)]), block].concat()).failed(fault);
        assert_eq!(got.failed("after packet 1:").frames, [frame(1)]);
    }
}

#[test]
fn an_unsupported_link_type_is_skipped_unless_it_is_all_there_is() {
    read(&pcap(105, &[frame(1)])).failed("link type 105 is not supported");
    let wireless = [Little.interface(105, &[]), Little.packet(1, 9, &frame(2), &[])].concat();
    read(&[pcapng(&[]), wireless.clone()].concat()).failed("link type 105 is not supported");
    let got = read(&[pcapng(&[frame(1)]), wireless].concat());
    assert_eq!(got.warned("skipped 1 packet of unsupported link type 105").frames, [frame(1)]);
}

#[test]
fn no_damage_breaks_the_promises_about_a_packet() {
    let options: [(u64, &[u8]); 3] = [(9, &[6]), (13, &[4]), (14, &[0; 8])];
    let mixed = [
        pcapng(&[frame(1)]),
        Little.interface(113, &options),
        Little.interface(1, &options),
        Little.packet(1, 2, &frame(2)[..20], &[]),
        Little.packet(2, 3, &frame(3)[..20], &[(2, &[0x80, 0, 0, 0])]),
        Little.block(3, &[&Little.words(&[4]), &[0; 4]]),
    ];
    let short = [frame(1)[..21].to_vec(), frame(2)[..3].to_vec()];
    let files = [mixed.concat(), pcap(1, &short), pcap(276, &short), gzip(&pcap(0, &short))];
    let mut random = fastrand::Rng::with_seed(9);
    for file in files.iter().cycle().take(4000) {
        let mut file = file.clone();
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..file.len());
            file[at] = [0, 0xff, random.u8(..)][random.usize(..3)];
        }
        let got = read(&file);
        assert!(got.times.is_sorted());
        for (frame, captured) in got.frames.iter().zip(got.captured) {
            assert!(captured <= frame.len() && frame.len() <= MAX_PACKET + 14);
        }
    }
}
