//! The message that DNP3 stages pass to each other.

use std::hash::{Hash, Hasher};

use crate::wire::dnp3::link::Frame;

/// A whole application fragment, with its link addresses. One that was received leaves in the
/// frames that brought it. Those play no part in comparisons.
#[derive(Clone, Debug, Eq)]
pub struct Fragment {
    pub source: u16,
    pub destination: u16,
    /// From the application control byte on.
    bytes: Vec<u8>,
    frames: Vec<u8>,
}

impl Fragment {
    pub fn new(source: u16, destination: u16, bytes: Vec<u8>) -> Fragment {
        Fragment { source, destination, bytes, frames: Vec::new() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn function(&self) -> Option<u8> {
        self.bytes.get(1).copied()
    }

    pub(super) fn with_frames(self, frames: Vec<u8>) -> Fragment {
        Fragment { frames, ..self }
    }

    /// The frames that brought it, unless it has changed its addresses or its direction since.
    pub(super) fn take_frames(&mut self, is_from_master: bool) -> Option<Vec<u8>> {
        let header = Frame::split(&self.frames).next()?.header;
        let came = (header.source, header.destination, header.is_from_master());
        let is_unchanged = came == (self.source, self.destination, is_from_master);
        is_unchanged.then(|| std::mem::take(&mut self.frames))
    }

    fn identity(&self) -> (u16, u16, &[u8]) {
        (self.source, self.destination, &self.bytes)
    }
}

impl PartialEq for Fragment {
    fn eq(&self, other: &Fragment) -> bool {
        self.identity() == other.identity()
    }
}

impl Hash for Fragment {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}
