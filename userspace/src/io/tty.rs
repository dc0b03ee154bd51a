//! Serial ports and ptys, raw and non-blocking.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use libc::c_int;
use serialport::{DataBits, StopBits};

use super::sys::check;
use crate::policy::{Line, Parity};

pub struct Tty {
    file: File,
    is_pty: bool,
}

impl Tty {
    /// Opens and locks a tty, and discards what it had heard before.
    pub fn open(path: &Path, line: Line) -> io::Result<Tty> {
        let is_pty = PTY_MAJORS.contains(&libc::major(path.metadata()?.rdev()));
        // A pty has no character format, and the kernel resets any that is set.
        let line = if is_pty { Line { data_bits: 8, parity: Parity::None, ..line } } else { line };
        let port = serialport::new(path.to_string_lossy(), line.baud)
            .data_bits(if line.data_bits == 7 { DataBits::Seven } else { DataBits::Eight })
            .stop_bits(if line.stop_bits == 2 { StopBits::Two } else { StopBits::One })
            .parity(match line.parity {
                Parity::None => serialport::Parity::None,
                Parity::Even => serialport::Parity::Even,
                Parity::Odd => serialport::Parity::Odd,
            })
            // TIOCEXCL outlives a killed process on a pty, and would shut its successor out.
            .exclusive(false)
            .open_native()?;
        // SAFETY: `into_raw_fd` gives up the open descriptor, so nothing else owns it.
        let file = unsafe { File::from_raw_fd(port.into_raw_fd()) };
        file.try_lock().map_err(|_| io::Error::other("another program has locked it"))?;
        let fd = file.as_raw_fd();
        // SAFETY: neither call takes a pointer.
        unsafe {
            check("fcntl", libc::fcntl(fd, libc::F_SETFL, libc::O_NONBLOCK))?;
            check("tcflush", libc::tcflush(fd, libc::TCIFLUSH))?;
        }
        ask_for_low_latency(file.as_fd());
        Ok(Tty { file, is_pty })
    }

    pub fn is_pty(&self) -> bool {
        self.is_pty
    }

    /// The bytes that have arrived, perhaps none. An error means that the tty has gone.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        match self.file.read(buffer) {
            Ok(0) => Err(io::Error::other("it has hung up")),
            result => Ok(&buffer[..or_nothing(result)?]),
        }
    }

    /// Writes as many of `bytes` as the tty takes, and removes those.
    pub fn write(&mut self, bytes: &mut Vec<u8>) -> io::Result<()> {
        if !bytes.is_empty() {
            let written = or_nothing(self.file.write(bytes))?;
            bytes.drain(..written);
        }
        Ok(())
    }
}

impl AsFd for Tty {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Tty {
    /// Closing a UART waits for its output to drain, which on a stuck one takes 30 seconds.
    fn drop(&mut self) {
        if !self.is_pty {
            // SAFETY: the call takes no pointer.
            unsafe { libc::tcflush(self.file.as_raw_fd(), libc::TCOFLUSH) };
        }
    }
}

/// The major device numbers of Unix98 pty slaves.
const PTY_MAJORS: std::ops::RangeInclusive<u32> = 136..=143;

fn or_nothing(result: io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        other => other,
    }
}

/// Sets `ASYNC_LOW_LATENCY`, which cuts an FTDI adapter's latency timer from 16 ms to 1 ms. Other
/// drivers ignore or refuse it, and the line works either way.
fn ask_for_low_latency(fd: BorrowedFd<'_>) {
    /// `struct serial_struct` of linux/serial.h, with room for the fields that are not used here.
    #[repr(C)]
    #[derive(Default)]
    struct Serial {
        kind_line_port_irq: [c_int; 4],
        flags: c_int,
        rest: [u64; 16],
    }
    const ASYNC_LOW_LATENCY: c_int = 1 << 13;

    let mut serial = Serial::default();
    // SAFETY: `serial` is larger than the structure that these calls write and read.
    unsafe {
        if libc::ioctl(fd.as_raw_fd(), libc::TIOCGSERIAL, &raw mut serial) == 0 {
            serial.flags |= ASYNC_LOW_LATENCY;
            libc::ioctl(fd.as_raw_fd(), libc::TIOCSSERIAL, &raw const serial);
        }
    }
}
