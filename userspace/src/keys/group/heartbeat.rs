//! The heartbeat: all that one appliance has to tell another.

use baywall_common::Nanos;
use zeroize::Zeroizing;

use crate::link::KeyBytes;

pub struct Heartbeat {
    pub wants_reply: bool,
    pub probe_arrived: bool,
    /// The sender's time since the session began.
    pub clock: Nanos,
    /// The last `clock` that the sender received in this session, or 0.
    pub echo: Nanos,
    pub announcement: Announcement,
    pub receipt: Receipt,
}

/// The sender's own keys.
pub struct Announcement {
    /// Random at each start. Key ids count up from 1 within a run.
    pub run: u64,
    /// Keys with lower ids are known to someone who is no longer trusted.
    pub revoked_below: u64,
    /// The key in use and the next one, in that order. Either may be missing.
    pub keys: Vec<AnnouncedKey>,
}

pub struct AnnouncedKey {
    pub id: u64,
    pub an: u8,
    pub in_use: bool,
    pub next_pn: u64,
    pub bytes: KeyBytes,
}

/// Which of the receiver's announced keys the sender holds.
#[derive(Default)]
pub struct Receipt {
    pub run: u64,
    pub ids: Vec<u64>,
}

impl Heartbeat {
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let Heartbeat { announcement, receipt, .. } = self;
        // Sized once, so that growing leaves no key behind in freed memory.
        let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_LEN));
        bytes.push(flag(self.wants_reply, WANTS_REPLY) | flag(self.probe_arrived, PROBE_ARRIVED));
        for number in [self.clock, self.echo, announcement.run, announcement.revoked_below] {
            bytes.extend(number.to_be_bytes());
        }
        bytes.push(announcement.keys.len() as u8);
        for key in &announcement.keys {
            bytes.extend(key.id.to_be_bytes());
            bytes.extend(key.next_pn.to_be_bytes());
            bytes.extend([key.an | flag(key.in_use, IN_USE), key.bytes.as_slice().len() as u8]);
            bytes.extend_from_slice(key.bytes.as_slice());
        }
        bytes.extend(receipt.run.to_be_bytes());
        bytes.push(receipt.ids.len() as u8);
        bytes.extend(receipt.ids.iter().flat_map(|id| id.to_be_bytes()));
        bytes
    }

    /// Ignores unknown flags and further bytes, which leaves room for additions.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let flags = reader.byte()?;
        Some(Heartbeat {
            wants_reply: flags & WANTS_REPLY != 0,
            probe_arrived: flags & PROBE_ARRIVED != 0,
            clock: reader.number()?,
            echo: reader.number()?,
            announcement: Announcement {
                run: reader.number()?,
                revoked_below: reader.number()?,
                keys: reader.list(Reader::key)?,
            },
            receipt: Receipt { run: reader.number()?, ids: reader.list(Reader::number)? },
        })
    }
}

const WANTS_REPLY: u8 = 0x01;
const PROBE_ARRIVED: u8 = 0x02;
const IN_USE: u8 = 0x80;
const AN: u8 = 0x03;
const MAX_KEYS: usize = 2;
/// The fixed fields; then for each key its head, its bytes and a receipt id.
const MAX_LEN: usize = 43 + MAX_KEYS * (18 + 32 + 8);

fn flag(set: bool, bit: u8) -> u8 {
    if set { bit } else { 0 }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn number(&mut self) -> Option<u64> {
        Some(u64::from_be_bytes(self.0.split_off(..8)?.try_into().ok()?))
    }

    fn key(&mut self) -> Option<AnnouncedKey> {
        let (id, next_pn, flags, len) =
            (self.number()?, self.number()?, self.byte()?, self.byte()?);
        let bytes = KeyBytes::new(self.0.split_off(..usize::from(len))?)?;
        Some(AnnouncedKey { id, an: flags & AN, in_use: flags & IN_USE != 0, next_pn, bytes })
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count = self.byte().filter(|&count| usize::from(count) <= MAX_KEYS)?;
        (0..count).map(|_| item(self)).collect()
    }
}
