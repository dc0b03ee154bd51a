//! A master that reads ten analog inputs, and an outstation that answers.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use baywall_tests::PATIENCE;

use crate::path::Path;

pub const MASTER: &str = "198.18.0.1";
pub const OUTSTATION: &str = "198.18.0.2";
pub const PORT: u16 = 20000;
/// Both sequence numbers are back at zero after this many polls.
pub const CYCLE: usize = 64;

/// g30v1, indexes 0 to 9.
const POINTS: [u8; 5] = [30, 1, 0x00, 0, 9];

/// The master's end of a connection.
pub struct Master {
    stream: TcpStream,
    exchanges: Vec<[Vec<u8>; 2]>,
    polls: usize,
}

/// A link that may make the poll, and nothing else.
pub fn rule(master: &str, outstation: &str, transport: &str) -> String {
    format!(
        "[[dnp3]]\nmaster = {{ ip = '{master}', address = 1 }}\n\
         outstation = {{ ip = '{outstation}', address = 10 }}\ntransport = '{transport}'\n\
         [[dnp3.allow]]\nfunctions = ['read', 'response']\ngroups = [30]\nindexes = ['0-9']\n"
    )
}

/// The link frames of a request and its response.
pub fn exchange(number: usize) -> [Vec<u8>; 2] {
    let (transport, control) = (0xc0 | (number % 64) as u8, 0xc0 | (number % 16) as u8);
    let request = [&[transport, control, 1], &POINTS[..]].concat();
    let values = [1, 0xe6, 0, 0, 0].repeat(10);
    let response = [&[transport, control, 0x81, 0, 0], &POINTS[..], &values].concat();
    [link_frame(0xc4, 10, 1, &request), link_frame(0x44, 1, 10, &response)]
}

/// Gives the two hosts their addresses, and listens at the far one.
pub fn listen(path: &Path) -> TcpListener {
    path.tx.add_address(&format!("{MASTER}/24"));
    path.rx.add_address(&format!("{OUTSTATION}/24"));
    path.rx.namespace.enter(|| TcpListener::bind(("0.0.0.0", PORT))).expect("the port is free")
}

impl Master {
    /// Returns the master, and the outstation's end.
    pub fn connect(path: &Path, listener: &TcpListener, outstation: &str) -> (Master, TcpStream) {
        let address = format!("{outstation}:{PORT}").parse().expect("an address");
        let stream = path.tx.namespace.enter(|| TcpStream::connect_timeout(&address, PATIENCE));
        let stream = stream.expect("the master connects");
        let (far, _) = listener.accept().expect("the outstation accepts");
        for end in [&stream, &far] {
            end.set_nodelay(true)
                .and(end.set_read_timeout(Some(PATIENCE)))
                .expect("socket options");
        }
        (Master { stream, exchanges: Vec::new(), polls: 0 }, far)
    }

    /// Returns the round trip.
    pub fn poll(&mut self) -> Duration {
        if self.polls < CYCLE {
            self.exchanges.push(exchange(self.polls));
        }
        let [request, response] = &self.exchanges[self.polls % CYCLE];
        self.polls += 1;
        let mut answer = vec![0; response.len()];
        let start = Instant::now();
        self.stream.write_all(request).expect("the request is sent");
        self.stream.read_exact(&mut answer).expect("the response comes");
        let round_trip = start.elapsed();
        assert_eq!(answer, *response);
        round_trip
    }
}

/// Answers up to `polls` polls, or until the master leaves, and then gives the connection back.
pub fn answer(mut stream: TcpStream, polls: usize) -> JoinHandle<TcpStream> {
    let exchanges: Vec<_> = (0..CYCLE.min(polls)).map(exchange).collect();
    thread::spawn(move || {
        let mut heard = exchanges[0][0].clone();
        let serve = |[request, response]: &[Vec<u8>; 2]| -> io::Result<()> {
            stream.read_exact(&mut heard)?;
            assert_eq!(heard, *request);
            stream.write_all(response)
        };
        // The master notices any fault but its own leaving.
        let _ = exchanges.iter().cycle().take(polls).try_for_each(serve);
        stream
    })
}

fn link_frame(control: u8, destination: u8, source: u8, data: &[u8]) -> Vec<u8> {
    let header = [0x05, 0x64, 5 + data.len() as u8, control, destination, 0, source, 0];
    let blocks = [&header[..]].into_iter().chain(data.chunks(16));
    blocks.flat_map(|block| [block, &crc(block).to_le_bytes()].concat()).collect()
}

fn crc(block: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xa6bc } else { crc >> 1 };
    !block.iter().fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift))
}
