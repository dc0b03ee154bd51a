//! Finding the frame check sequence that taps and some NICs leave on Ethernet frames.

use flate2::Crc;

const LENGTH: usize = 4;
const ETHERNET_HEADER: usize = 14;
/// The frames tested at the start of a capture.
const FIRST_TESTS: u32 = 64;
/// The frames tested after one that had an FCS. Each is tested rather than assumed to have one,
/// because a host that records the FCS of what it receives has none for what it sends.
const TESTS_AFTER_A_MATCH: u32 = 4096;
/// Otherwise, the frames left untested between two tests.
const PAUSE: u32 = 1023;

/// What is known of the FCS on one interface.
pub enum Fcs {
    /// The file gives its length in bytes.
    Declared(usize),
    Testing {
        frames_left: u32,
    },
    Paused {
        frames_left: u32,
    },
}

impl Fcs {
    /// How many of a frame's `original` bytes are FCS. `data` is the part that was captured.
    #[inline]
    pub fn length(&mut self, data: &[u8], original: usize) -> usize {
        match self {
            Fcs::Declared(length) => return *length,
            Fcs::Testing { .. } if data.len() == original && ends_in_crc(data) => {
                *self = Fcs::Testing { frames_left: TESTS_AFTER_A_MATCH };
                return LENGTH;
            }
            Fcs::Testing { frames_left: 1 } => *self = Fcs::Paused { frames_left: PAUSE },
            Fcs::Paused { frames_left: 1 } => *self = Fcs::Testing { frames_left: 1 },
            Fcs::Testing { frames_left } | Fcs::Paused { frames_left } => *frames_left -= 1,
        }
        0
    }
}

impl Default for Fcs {
    fn default() -> Fcs {
        Fcs::Testing { frames_left: FIRST_TESTS }
    }
}

/// Ethernet and gzip use the same CRC-32.
#[cold]
fn ends_in_crc(data: &[u8]) -> bool {
    data.split_last_chunk::<LENGTH>().is_some_and(|(frame, fcs)| {
        let mut crc = Crc::new();
        crc.update(frame);
        frame.len() >= ETHERNET_HEADER && crc.sum().to_le_bytes() == *fcs
    })
}
