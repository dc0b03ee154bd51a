//! The streams that the rows send, and capture files with a time for each frame.

use std::fs::File;
use std::io::{BufWriter, Write};

use baywall_tests::frames::{Frame, Stream};

/// A merging unit's rate, and the count at which its smpCnt wraps.
pub const SAMPLES: u32 = 4800;
pub const SECOND: u64 = 1_000_000_000;

/// Frames, each with its time in nanoseconds.
pub type Timetable = Vec<(u64, Frame)>;

/// Each has a destination and an APPID of its own.
pub fn goose_streams(count: u16) -> Vec<Stream> {
    let stream = |n: u16| {
        let [high, low] = n.to_be_bytes();
        let destination = [0x01, 0x0c, 0xcd, 0x01, high, low];
        Stream { destination, appid: 0x8000 + n, ..Stream::goose(1) }
    };
    (0..count).map(stream).collect()
}

/// A GOOSE stream that no allow list has.
pub fn stranger() -> Stream {
    Stream { destination: [0x01, 0x0c, 0xcd, 0x02, 0, 0], ..Stream::goose(0) }
}

/// A second of a stream's frames, with its data set grown until the first is `length` bytes long.
pub fn second_of(stream: &Stream, length: usize) -> Vec<Frame> {
    let mut streams = (1..length).map(|size| Stream { data: vec![0x5a; size], ..stream.clone() });
    let stream = streams.find(|stream| stream.frame(0).len() == length);
    stream.expect("BER allows this length").frames(0..SAMPLES)
}

/// A second of a stream at `rate`, starting `offset` nanoseconds late.
pub fn paced(stream: &Stream, rate: u32, offset: u64) -> Timetable {
    (0..rate).map(|n| (offset + u64::from(n) * SECOND / u64::from(rate), stream.frame(n))).collect()
}

/// A pcap file with times in nanoseconds.
pub struct Capture {
    file: BufWriter<File>,
    pub bytes: usize,
    pub frames: u64,
}

impl Capture {
    pub fn create(path: &str) -> Capture {
        let file = BufWriter::with_capacity(1 << 20, File::create(path).expect("a new capture"));
        let mut capture = Capture { file, bytes: 0, frames: 0 };
        capture
            .put([0xa1b2_3c4d, 0x0004_0002, 0, 0, 65535, 1].map(u32::to_le_bytes).as_flattened());
        capture
    }

    pub fn write(&mut self, time: u64, frame: &[u8]) {
        let (seconds, length) = (1_700_000_000 + time / SECOND, frame.len() as u64);
        self.put(&(seconds | (time % SECOND) << 32).to_le_bytes());
        self.put(&(length | length << 32).to_le_bytes());
        self.put(frame);
        self.frames += 1;
    }

    pub fn finish(&mut self) {
        self.file.flush().expect("the disk has room");
    }

    fn put(&mut self, bytes: &[u8]) {
        self.file.write_all(bytes).expect("the disk has room");
        self.bytes += bytes.len();
    }
}
