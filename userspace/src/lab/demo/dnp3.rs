//! The two ends of a DNP3 connection. A scene speaks for both.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use anyhow::{Result, anyhow};

use super::network::{MASTER, Node};
use super::stage::{PATIENCE, Stage};
use crate::wire::dnp3::link::{DIR, Deframer, Header, PRM, UNCONFIRMED_DATA};
use crate::wire::dnp3::transport;

pub const PORT: u16 = 20000;
/// The control byte of a whole fragment, without its sequence number.
pub const WHOLE: u8 = 0xc0;

/// Its fragments each fit one link frame.
pub struct Station {
    stream: TcpStream,
    header: Header,
    sequence: u8,
    deframer: Deframer,
}

/// The master, and the outstation at `address`.
pub fn connect(stage: &mut Stage, address: Ipv4Addr) -> Result<[Station; 2]> {
    let server = SocketAddr::from((address, PORT));
    let listener = Node::Publisher.open(|| TcpListener::bind(server))?;
    let master = Node::Subscriber.open(|| TcpStream::connect_timeout(&server, PATIENCE))?;
    listener.set_nonblocking(true)?;
    let (outstation, _) =
        stage.wait_for("a connection", |_| Ok(unless_idle(listener.accept())?))?;
    let request = request_header(link_address(address));
    let response = Header {
        control: request.control & !DIR,
        destination: request.source,
        source: request.destination,
    };
    Ok([Station::new(master, request)?, Station::new(outstation, response)?])
}

/// The `[[dnp3]]` table of the link to one outstation, with `more` keys and tables.
pub fn rule(address: Ipv4Addr, from: &str, more: &str) -> String {
    let [master, outstation] = [MASTER, address].map(link_address);
    format!(
        "[[dnp3]]\nname = 'relay{outstation}'\nmaster = {{ ip = '{MASTER}', address = {master} }}\n\
         outstation = {{ ip = '{address}', address = {outstation} }}\nfrom = '{from}'\n{more}\n"
    )
}

/// Lets a link through unread, for the appliance that has no part in a scene.
pub fn bystander(address: Ipv4Addr) -> String {
    format!("[[ip]]\nserver = {{ ip = '{address}' }}\nprotocol = 'tcp'\nport = {PORT}\n")
}

pub fn request_header(destination: u16) -> Header {
    Header { control: DIR | PRM | UNCONFIRMED_DATA, destination, source: link_address(MASTER) }
}

/// `None` where a socket has nothing yet.
pub fn unless_idle<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

impl Station {
    /// Returns the bytes that it wrote.
    pub fn send(&mut self, fragment: &[u8]) -> Result<Vec<u8>> {
        let bytes = transport::frames(self.header, fragment, &mut self.sequence);
        self.stream.write_all(&bytes)?;
        Ok(bytes)
    }

    pub fn receive(&mut self, stage: &mut Stage) -> Result<Vec<u8>> {
        stage.wait_for("a DNP3 message", |_| self.try_receive())
    }

    pub fn try_receive(&mut self) -> Result<Option<Vec<u8>>> {
        let mut buffer = [0; 2048];
        loop {
            if let Some(frame) = self.deframer.pop() {
                let segment =
                    frame.map_err(|damage| anyhow!("a damaged frame: {damage:?}"))?.data();
                return Ok(Some(segment.get(1..).unwrap_or_default().to_vec()));
            }
            match unless_idle(self.stream.read(&mut buffer))? {
                Some(0) => return Err(anyhow!("the connection was closed")),
                Some(length) => self.deframer.push(&buffer[..length]),
                None => return Ok(None),
            }
        }
    }

    fn new(stream: TcpStream, header: Header) -> Result<Station> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        Ok(Station { stream, header, sequence: 0, deframer: Deframer::default() })
    }
}

fn link_address(address: Ipv4Addr) -> u16 {
    address.octets()[3].into()
}
