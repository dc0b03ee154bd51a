//! DNP3 in captures: `replay` and `learn`.

use std::fs;

use baywall_tests::dnp3::raw::{self, hex, request, response};
use baywall_tests::frames::{self, Frame};
use baywall_tests::{Folder, Run, assert_mentions, baywall, captures};
use serde_json::{Value, json};

const MASTER: &str = "198.18.0.1:40000";
const ETHERNET: usize = 14;

/// The segments of a connection that began before the capture did.
struct Connection {
    outstation: String,
    /// The next sequence number of the master, and of the outstation.
    next: [u32; 2],
}

impl Connection {
    fn new(port: u16) -> Connection {
        Connection { outstation: format!("198.18.0.10:{port}"), next: [1000, 5000] }
    }

    fn request(&mut self, payload: &[u8]) -> Frame {
        self.segment(0, payload)
    }

    fn response(&mut self, payload: &[u8]) -> Frame {
        self.segment(1, payload)
    }

    fn segment(&mut self, from: usize, payload: &[u8]) -> Frame {
        const TCP: usize = ETHERNET + 20;
        let ends = [MASTER, &self.outstation];
        let mut frame = frames::tcp(ends[from], ends[1 - from], frames::ACK, payload);
        let numbers = [self.next[from], self.next[1 - from]];
        frame[TCP + 4..TCP + 12].copy_from_slice(numbers.map(u32::to_be_bytes).as_flattened());
        // The checksum was for two numbers of 1 (RFC 1624).
        let old = u16::from_be_bytes([frame[TCP + 16], frame[TCP + 17]]);
        let sum = (u32::from(!old) + numbers[0] + numbers[1] - 2) % 0xffff;
        frame[TCP + 16..TCP + 18].copy_from_slice(&(!(sum as u16)).to_be_bytes());
        self.next[from] += payload.len() as u32;
        frame
    }
}

fn replay(capture: &str, policy: &str) -> Value {
    baywall(&["replay", capture, "--json", "--policy", policy]).json()
}

fn learn(capture: &str) -> String {
    baywall(&["learn", capture]).succeed()
}

/// A pcap file of the frames' IP packets, each behind this link header.
fn relinked(frames: &[Frame], link_type: u32, header: &[u8]) -> Vec<u8> {
    let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|word| word.to_le_bytes()));
    let mut file = words(&[0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, link_type]);
    for (place, frame) in frames.iter().enumerate() {
        let packet = [header, &frame[ETHERNET..]].concat();
        file.extend(words(&[
            1_700_000_000,
            place as u32,
            packet.len() as u32,
            packet.len() as u32,
        ]));
        file.extend(packet);
    }
    file
}

#[test]
fn every_public_capture_has_its_fragments_counted_and_its_learned_policy_denies_nothing() {
    let (shared, folder) = (captures!(), Folder::new());
    let expected: Value =
        serde_json::from_slice(&fs::read(shared.join("expected.json")).unwrap()).unwrap();
    let expected =
        expected.as_object().unwrap().iter().filter(|(name, _)| name.starts_with("dnp3/"));
    let expected = Vec::from_iter(expected);
    assert!(expected.len() >= 40);
    for (name, counts) in expected {
        let capture = shared.join(name).display().to_string();
        let surveyed = baywall(&["replay", &capture, "--json"]).json();
        let judged = replay(&capture, &folder.write("learned.toml", learn(&capture)));
        assert_eq!(judged["denied"], json!({}), "{name}");
        for report in [surveyed, judged] {
            assert_eq!(report["dnp3"]["fragments"], counts["dnp3_fragments"], "{name}");
        }
    }
}

#[test]
fn a_capture_that_starts_with_the_outstation_on_any_port_and_link_type_has_the_right_roles() {
    let folder = Folder::new();
    let mut connection = Connection::new(50_123);
    let events = response("f082 0000 0201 17 01 0481");
    let frames = [
        connection.response(&[&events[5..], &events].concat()),
        connection.request(&request("d000")),
        connection.request(&request("c101 1e01 000001")),
        connection.response(&response("c181 0000 1e04 000001 01000200")),
    ];
    let (loopback, cooked) = (hex("02000000"), hex("0000 0304 0006 0000000000000000 0800"));
    for capture in [
        folder.write_capture("ethernet.pcap", &frames, 100),
        folder.write("loopback.pcap", relinked(&frames, 0, &loopback)),
        folder.write("cooked.pcap", relinked(&frames, 113, &cooked)),
    ] {
        let policy = learn(&capture);
        assert_mentions!(
            policy,
            r#"master = { ip = "198.18.0.1", address = 1 }"#,
            r#"outstation = { ip = "198.18.0.10", address = 10, port = 50123 }"#,
        );
        let judged = replay(&capture, &folder.write("learned.toml", policy));
        for report in [baywall(&["replay", &capture, "--json"]).json(), judged] {
            assert_eq!(report["dnp3"]["fragments"], json!({"0": 1, "1": 1, "129": 1, "130": 1}));
            assert_eq!(report["denied"], json!({}), "{capture}");
        }
    }
}

#[test]
fn joined_split_repeated_and_swapped_segments_get_the_verdicts_of_clean_ones() {
    let folder = Folder::new();
    let link = baywall_tests::dnp3::Link::tcp("198.18.0.1", "198.18.0.10").table("rtu");
    let rules = "allow = [{ functions = ['read'], groups = [30], indexes = ['0-2'] }]";
    let policy = folder.write("policy.toml", format!("version = 1\n{link}{rules}"));
    let requests = ["c001 1e01 000002", "c101 1e01 000002 1e01 000303", "c20d", "c301 1e01 000101"];
    let stream = requests.map(request).concat();
    let cut = |size| {
        let mut connection = Connection::new(20_000);
        Vec::from_iter(stream.chunks(size).map(|piece| connection.request(piece)))
    };
    let mut shuffled = cut(9);
    shuffled.swap(2, 3);
    shuffled.insert(5, shuffled[1].clone());
    for frames in [cut(1000), cut(1), shuffled] {
        let report = replay(&folder.write_capture("cut.pcap", &frames, 100), &policy);
        assert_eq!(report["dnp3"]["fragments"], json!({"1": 3, "13": 1}));
        assert_eq!(report["denied"], json!({"dnp3.index": 1, "dnp3.function": 1}));
    }
}

#[test]
fn a_learned_policy_is_short_marks_its_controls_and_allows_no_more() {
    let folder = Folder::new();
    let latch = "0301 64000000 64000000 00";
    let capture = |name, requests: &[String]| {
        let mut connection = Connection::new(20_000);
        let frames = requests.iter().map(|text| connection.request(&request(text)));
        folder.write_capture(name, &Vec::from_iter(frames), 100)
    };
    let seen = [
        "c001 1e01 000002 1401 000005".into(),
        "c101 1e01 000305".into(),
        format!("c203 0c01 1701 07 {latch}"),
        format!("c304 0c01 1701 07 {latch}"),
        "c405 2902 1701 01 0a0000".into(),
        "c505 2902 1701 01 140000".into(),
    ];
    let policy = learn(&capture("seen.pcap", &seen));
    assert_eq!(policy.matches("[[dnp3.allow]]").count(), 3, "{policy}");
    assert_mentions!(
        policy,
        "functions = [\"read\"]\ngroups = [20, 30]\nvariations = [1]\nindexes = [\"0-5\"]\n",
        "# REVIEW: controls, by binary commands\n[[dnp3.allow]]\nfunctions = [\"select\", \"operate\"]\n",
        "indexes = [1]\nvalues = { min = 10.0, max = 20.0 }\n",
    );
    let more = [
        "c001 1e01 000006".into(),
        "c101 1e01 06".into(),
        format!("c203 0c01 1701 06 {latch}"),
        format!("c305 0c01 1701 07 {latch}"),
        "c405 2902 1701 01 150000".into(),
        "c515 3c0206".into(),
    ];
    let report = replay(&capture("more.pcap", &more), &folder.write("learned.toml", policy));
    let expected = json!({"dnp3.index": 3, "dnp3.object": 1, "dnp3.value": 1, "dnp3.function": 1});
    assert_eq!(report["denied"], expected);
}

#[test]
fn a_udp_broadcast_is_learned_for_each_outstation_that_it_reaches() {
    let folder = Folder::new();
    let send = |ip: &str, address, text| {
        let payload = raw::fragment(raw::FROM_MASTER, 1, address, &hex(text));
        frames::udp(MASTER, &format!("{ip}:20000"), &payload)
    };
    let frames = [
        send("198.18.0.10", 10, "c001 3c0106"),
        send("198.18.0.11", 11, "c001 3c0106"),
        send("198.18.0.255", 0xffff, "c108 140006"),
    ];
    let capture = folder.write_capture("freeze.pcap", &frames, 100);
    let policy = learn(&capture);
    assert_eq!(policy.matches("broadcast_ip = \"198.18.0.255\"").count(), 2, "{policy}");
    let report = replay(&capture, &folder.write("learned.toml", policy));
    assert_eq!(report["denied"], json!({}));
    assert_eq!(report["dnp3"]["fragments"], json!({"1": 2, "8": 1}));
}

#[test]
fn the_plain_side_of_a_protected_link_replays_under_its_policy() {
    let folder = Folder::new();
    let mut connection = Connection::new(20_000);
    let frames = ["c001 3c0106", "c10d"].map(|text| connection.request(&request(text)));
    let capture = folder.write_capture("plain.pcap", &frames, 100);
    let link = baywall_tests::dnp3::Link::tcp("198.18.0.1", "198.18.0.10").table("rtu");
    for side in ["inside", "outside"] {
        let policy = format!(
            "version = 1\nname = 'a'\npeer = [{{ name = 'b', key_file = 'absent.key' }}]\n{link}\
             from = '{side}'\nprotect = 'gcm'\nallow = [{{ functions = ['read'] }}]"
        );
        let report = replay(&capture, &folder.write("policy.toml", policy));
        assert_eq!(report["dnp3"]["fragments"], json!({"1": 1, "13": 1}));
        assert_eq!(report["denied"], json!({"dnp3.function": 1}));
    }
}
