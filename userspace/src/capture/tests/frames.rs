//! Link types, the FCS, snap lengths and offload.

use etherparse::PacketBuilder;

use super::*;

const SOURCE: [u8; 6] = [2, 0, 0, 0, 0, 7];

#[test]
fn loopback_and_raw_ip_get_an_ethernet_header() {
    let (v4, v6) = (tcp_v4(), tcp_v6());
    let cases: [(u32, &[u8], &[u8]); 10] = [
        (0, &[2, 0, 0, 0], &v4),
        (0, &[0, 0, 0, 2], &v4),
        (0, &[24, 0, 0, 0], &v6),
        (0, &[30, 0, 0, 0], &v6),
        (108, &[0, 0, 0, 2], &v4),
        (101, &[], &v4),
        (101, &[], &v6),
        (12, &[], &v4),
        (228, &[], &v4),
        (229, &[], &v6),
    ];
    for (link_type, header, frame) in cases {
        let got = read(&pcap(link_type, &[[header, &frame[14..]].concat()])).clean();
        assert_eq!((got.frames, got.made_up), (vec![frame.to_vec()], vec![true]), "{link_type}");
    }
}

#[test]
fn cooked_keeps_the_source_and_knows_a_broadcast() {
    for (kind, destination) in [(0, [0; 6]), (1, [0xff; 6])] {
        for file in cooked(kind, [0x08, 0x06], &[9; 28]) {
            let frame = [&destination[..], &SOURCE, &[0x08, 0x06], &[9; 28]].concat();
            assert_eq!(read(&file).clean().frames, [frame]);
        }
    }
    // Linux's number for an LLC frame, whose place is taken by the length.
    for file in cooked(2, [0, 4], &[0x42; 38]) {
        assert_eq!(read(&file).clean().frames[0][12..14], [0, 38]);
    }
}

#[test]
fn cooked_goose_is_flagged_as_having_no_destination() {
    for file in cooked(2, [0x81, 0], &[0x80, 0, 0x88, 0xb8, 0, 1]) {
        assert_eq!(read(&file).warned("no destination addresses").made_up, [true]);
    }
}

#[test]
fn a_declared_fcs_is_removed_even_if_it_is_wrong() {
    let sent = [frame(1), vec![0xee; 4]].concat();
    let pcapng = |interface: &[(u64, &[u8])], packet: &[(u64, &[u8])]| {
        [Little.section(), Little.interface(1, interface), Little.packet(0, 1, &sent, packet)]
            .concat()
    };
    let files = [
        pcap(0x2400_0001, std::slice::from_ref(&sent)),
        pcapng(&[(13, &[4])], &[]),
        pcapng(&[(13, &[32])], &[]),
        pcapng(&[], &[(1, b"x"), (2, &[4 << 5, 0, 0, 0])]),
    ];
    for file in files {
        assert_eq!(read(&file).clean().frames, [frame(1)]);
    }
    assert_eq!(read(&pcapng(&[], &[])).clean().frames, [sent]);
}

#[test]
fn an_undeclared_fcs_is_removed_only_from_frames_that_have_one() {
    // A host's own frames have none, here every hundredth.
    let sent: Vec<_> =
        (0..=255).map(|n| if n % 100 == 0 { frame(n) } else { with_fcs(n) }).collect();
    assert!(read(&pcap(1, &sent)).clean().frames.into_iter().eq((0..=255).map(frame)));
}

#[test]
fn the_search_for_an_fcs_slows_down_but_never_stops() {
    let sent = [vec![frame(1); 100], vec![with_fcs(1); 1100]].concat();
    let got = read(&pcap(1, &sent)).clean();
    assert_eq!((&got.frames[100], &got.frames[1199]), (&with_fcs(1), &frame(1)));
}

#[test]
fn a_snapped_frame_is_padded_to_its_length() {
    let record =
        |original| [pcap(1, &[]), Little.record([1, 0], &frame(1)[..40], original)].concat();
    let got = read(&record(61)).warned("snap length cut off the end of 1 packet");
    assert_eq!((got.frames, got.captured), (vec![[&frame(1)[..40], &[0; 21]].concat()], vec![40]));
    assert_eq!(read(&record(u32::MAX)).frames[0].len(), MAX_PACKET);
    assert_eq!(read(&record(0)).clean().frames, [&frame(1)[..40]]);
}

#[test]
fn a_length_left_for_the_nic_is_filled_in() {
    for (whole, zeroed) in [(tcp_v4(), &[16, 17, 24, 25][..]), (tcp_v6(), &[18, 19])] {
        let mut offloaded = whole.clone();
        zeroed.iter().for_each(|at| offloaded[*at] = 0);
        let tagged = |frame: &[u8]| [&frame[..12], &[0x81, 0, 0, 5], &frame[12..]].concat();
        let got = read(&pcap(1, &[tagged(&offloaded), offloaded])).clean();
        assert!(got.frames == [tagged(&whole), whole]);
    }
    let mut icmp = tcp_v4();
    (icmp[16], icmp[17], icmp[23]) = (0, 0, 1);
    assert!(read(&pcap(1, &[icmp.clone()])).frames == [icmp]);
}

#[test]
fn tshark_accepts_the_fcs_and_cooked_headers_of_these_tests() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for capture in cooked(1, [0x08, 0x00], &tcp_v4()[14..]) {
        std::fs::write(&file, capture).unwrap();
        let fields = ["sll.pkttype", "sll.src.eth", "tcp.dstport"];
        let Some(rows) = testing::tshark(file.path(), "sll", &fields) else { return };
        assert_eq!(rows, [["1", "02:00:00:00:00:07", "9"]]);
    }
    std::fs::write(&file, pcap(1, &[with_fcs(1)])).unwrap();
    let Some(mut tshark) = testing::tool("tshark") else { return };
    tshark.args(["-oeth.fcs:Always", "-oeth.check_fcs:TRUE", "-Tfields", "-eeth.fcs.status", "-r"]);
    assert_eq!(testing::output(tshark.arg(file.path())), "1\n");
}

/// The same packet in version 1 and version 2.
fn cooked(kind: u8, protocol: [u8; 2], payload: &[u8]) -> [Vec<u8>; 2] {
    let v1 = [&[0, kind, 0, 1, 0, 6][..], &SOURCE, &[0, 0], &protocol, payload].concat();
    let v2 =
        [&protocol[..], &[0, 0, 0, 0, 0, 3, 0, 1, kind, 6], &SOURCE, &[0, 0], payload].concat();
    [pcap(113, &[v1]), pcap(276, &[v2])]
}

fn with_fcs(mark: u8) -> Vec<u8> {
    let mut crc = flate2::Crc::new();
    crc.update(&frame(mark));
    [&frame(mark)[..], &crc.sum().to_le_bytes()].concat()
}

fn tcp_v4() -> Vec<u8> {
    let ip = PacketBuilder::ethernet2([0; 6], [0; 6]).ipv4([198, 18, 0, 1], [198, 18, 0, 2], 64);
    let mut frame = Vec::new();
    ip.tcp(40_000, 9, 1, 1000).write(&mut frame, &[5; 3000]).unwrap();
    frame
}

fn tcp_v6() -> Vec<u8> {
    let host = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let ip = PacketBuilder::ethernet2([0; 6], [0; 6]).ipv6(host(1), host(2), 64);
    let mut frame = Vec::new();
    ip.tcp(40_000, 9, 1, 1000).write(&mut frame, &[5; 3000]).unwrap();
    frame
}
