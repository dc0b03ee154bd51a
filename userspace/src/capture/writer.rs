//! Writes Ethernet frames as classic pcap with nanosecond timestamps.

use std::io::{self, ErrorKind, Write};

use baywall_common::{Nanos, SECOND};

use super::{MAX_PACKET, link, pcap};

/// It makes several small writes for each frame, so give it a buffered `W`.
pub struct Writer<W: Write> {
    out: W,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W) -> io::Result<Writer<W>> {
        out.write_all(&pcap::NANOSECOND_MAGIC.to_le_bytes())?;
        out.write_all(pcap::VERSION.map(u16::to_le_bytes).as_flattened())?;
        let rest = [0, 0, MAX_PACKET as u32, link::ETHERNET.into()];
        out.write_all(rest.map(u32::to_le_bytes).as_flattened())?;
        Ok(Writer { out })
    }

    /// `time` is since the Unix epoch.
    pub fn write(&mut self, time: Nanos, frame: &[u8]) -> io::Result<()> {
        let invalid = |fault| io::Error::new(ErrorKind::InvalidInput, fault);
        let seconds = u32::try_from(time / SECOND)
            .map_err(|_| invalid("pcap cannot hold a time after the year 2106"))?;
        if frame.len() > MAX_PACKET {
            return Err(invalid("pcap cannot hold a frame longer than 262,144 bytes"));
        }
        let header = [seconds, (time % SECOND) as u32, frame.len() as u32, frame.len() as u32];
        self.out.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        self.out.write_all(frame)
    }

    /// Flushes, and gives back what was written to.
    #[cfg(test)]
    pub fn finish(mut self) -> io::Result<W> {
        self.out.flush()?;
        Ok(self.out)
    }
}
