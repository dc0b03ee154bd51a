//! Capture files, through libpcap and tshark: readers that the product does not use.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use pcap::{Capture, Linktype, Packet, PacketHeader};

use crate::frames::Frame;
use crate::process::Run;

/// The frames that match a libpcap filter. An empty filter matches all.
pub fn read(path: impl AsRef<Path>, filter: &str) -> Vec<Frame> {
    let path = path.as_ref();
    let mut capture = Capture::from_file(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    capture.filter(filter, true).expect("the filter compiles");
    let mut frames = Vec::new();
    loop {
        match capture.next_packet() {
            Ok(packet) => frames.push(packet.data.to_vec()),
            Err(pcap::Error::NoMorePackets) => return frames,
            Err(error) => panic!("{path:?}: {error}"),
        }
    }
}

/// Writes Ethernet frames, `interval` apart.
pub fn write(path: impl AsRef<Path>, frames: &[Frame], interval: Duration) {
    let capture = Capture::dead(Linktype::ETHERNET).expect("libpcap knows Ethernet");
    let mut file = capture.savefile(path).expect("the capture can be created");
    let mut time = Duration::from_secs(1_700_000_000);
    for frame in frames {
        let ts = libc::timeval { tv_sec: time.as_secs() as _, tv_usec: time.subsec_micros() as _ };
        let header = PacketHeader { ts, caplen: frame.len() as u32, len: frame.len() as u32 };
        file.write(&Packet::new(&header, frame));
        time += interval;
    }
    file.flush().expect("the capture is written");
}

/// What tshark makes of each frame: the values of `fields`, such as `macsec.PN`.
pub fn dissect(frames: &[Frame], fields: &[&str]) -> Vec<Vec<String>> {
    let file = tempfile::NamedTempFile::new().expect("a temporary file");
    write(file.path(), frames, Duration::from_millis(1));
    let mut tshark = Command::new("tshark");
    // -n: no name look-ups.
    tshark.args(["-n", "-T", "fields", "-r"]).arg(file.path());
    let rows = tshark.args(fields.iter().flat_map(|field| ["-e", field])).succeed();
    rows.lines().map(|row| row.split('\t').map(str::to_owned).collect()).collect()
}
