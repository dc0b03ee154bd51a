//! A capture as a timetable of frames.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use baywall_common::{MILLISECOND, Nanos, SECOND};

use super::Frames;
use crate::capture::Reader;

/// A capture up to this size is kept in memory. A larger one is read again for each loop.
const KEPT_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    AsCaptured,
    /// Frames a second; 0 for as fast as the port takes them.
    Rate(u64),
}

pub struct Playback {
    source: Source,
    pace: Pace,
    /// The frames of one loop.
    length: u64,
    total: u64,
    played: u64,
    /// The capture's time of its first frame, and the time from there to its last.
    start: Nanos,
    span: Nanos,
    pub warnings: Vec<String>,
}

enum Source {
    Memory(Vec<(Nanos, Box<[u8]>)>),
    File(PathBuf, Box<Reader>),
}

impl Playback {
    /// Reads the whole capture, so that a damaged one is refused before any frame is sent.
    pub fn open(path: &Path, pace: Pace, loops: u64) -> Result<Playback> {
        Playback::open_keeping(KEPT_BYTES, path, pace, loops)
    }

    pub fn frames(&self) -> u64 {
        self.total
    }

    /// When the last frame is due.
    pub fn duration(&self) -> Nanos {
        self.due(self.total - 1, self.start + self.span)
    }

    fn open_keeping(limit: usize, path: &Path, pace: Pace, loops: u64) -> Result<Playback> {
        let mut reader = Reader::open(path)?;
        let is_file = reader.progress().1.is_some();
        let (mut kept, mut bytes, mut made_up) = (Vec::new(), 0usize, 0u64);
        let (mut length, mut first, mut last) = (0u64, None, 0);
        while let Some(packet) = reader.next()? {
            length += 1;
            made_up += u64::from(packet.made_up);
            last = packet.time;
            first.get_or_insert(last);
            bytes = bytes.saturating_add(packet.frame.len() + 2 * size_of::<(Nanos, Box<[u8]>)>());
            if bytes <= limit {
                kept.push((packet.time, packet.frame.into()));
            } else {
                ensure!(is_file, "over {} MB must come from a file, not a pipe", limit >> 20);
            }
        }
        ensure!(length > 0, "the capture holds no frames");
        let mut warnings = reader.warnings();
        if made_up > 0 {
            warnings.push(format!(
                "{made_up} frames were captured without an Ethernet header, and were sent with \
                 zeros for the missing addresses, which a switch may drop"
            ));
        }
        let source = match bytes <= limit {
            true => Source::Memory(kept),
            false => Source::File(path.to_owned(), Box::new(reader)),
        };
        let (start, total) = (first.unwrap_or(last), length.saturating_mul(loops));
        Ok(Playback { source, pace, length, total, played: 0, start, span: last - start, warnings })
    }

    /// When the frame that is `number` in all loops is due, given its time in the capture.
    fn due(&self, number: u64, captured: Nanos) -> Nanos {
        match self.pace {
            Pace::Rate(0) => 0,
            Pace::Rate(rate) => {
                let due = u128::from(number) * u128::from(SECOND) / u128::from(rate);
                due.try_into().unwrap_or(Nanos::MAX)
            }
            Pace::AsCaptured => {
                // The average gap between two loops keeps the rate of a steady stream.
                let gap = self.span.checked_div(self.length - 1).unwrap_or(MILLISECOND);
                let lap = (number / self.length).saturating_mul(self.span.saturating_add(gap));
                lap.saturating_add(captured.saturating_sub(self.start))
            }
        }
    }
}

impl Frames for Playback {
    fn next(&mut self, frame: &mut Vec<u8>) -> Result<Option<Nanos>> {
        if self.played == self.total {
            return Ok(None);
        }
        let index = self.played % self.length;
        let (time, bytes) = match &mut self.source {
            Source::Memory(frames) => (frames[index as usize].0, &*frames[index as usize].1),
            Source::File(path, reader) => {
                if index == 0 {
                    **reader = Reader::open(path)?;
                }
                let Some(packet) = reader.next()? else {
                    anyhow::bail!("the capture changed while it was being sent");
                };
                (packet.time, packet.frame)
            }
        };
        frame.clear();
        frame.extend_from_slice(bytes);
        self.played += 1;
        Ok(Some(self.due(self.played - 1, time)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::capture::Writer;

    /// Plays three frames, captured at 0, 1 and 4 ms, twice. Returns when each is due, in ms.
    fn timetable(limit: usize, pace: Pace) -> Vec<Nanos> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut writer = Writer::new(file.as_file()).unwrap();
        for (number, time) in [0, 1, 4].into_iter().enumerate() {
            writer.write(SECOND + time * MILLISECOND, &[number as u8; 60]).unwrap();
        }
        writer.finish().unwrap();
        let mut playback = Playback::open_keeping(limit, file.path(), pace, 2).unwrap();
        assert_eq!(matches!(playback.source, Source::File(..)), limit < KEPT_BYTES);
        let (mut frame, mut times) = (Vec::new(), Vec::new());
        while let Some(due) = playback.next(&mut frame).unwrap() {
            assert_eq!(frame, [times.len() as u8 % 3; 60]);
            times.push(due / MILLISECOND);
        }
        assert_eq!(playback.duration() / MILLISECOND, times[5]);
        times
    }

    #[test]
    fn loops_keep_the_pace_from_memory_and_from_the_file() {
        for limit in [KEPT_BYTES, 150] {
            assert_eq!(timetable(limit, Pace::AsCaptured), [0, 1, 4, 6, 7, 10]);
            assert_eq!(timetable(limit, Pace::Rate(100)), [0, 10, 20, 30, 40, 50]);
            assert_eq!(timetable(limit, Pace::Rate(0)), [0; 6]);
        }
    }
}
