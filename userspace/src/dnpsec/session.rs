//! The keys of one handshake, and sealing and opening with them.

use baywall_common::{MILLISECOND, Nanos};

use super::Reason;
use crate::keys::pairing;
use crate::link::{self, Gcm, KeyBytes, Window};
use crate::policy::Cipher;
use crate::wire::dnp3::link::Header;
use crate::wire::dnpsec::{Frame, HEAD_LEN, Head, ICV_LEN, Kind, Purpose, STAMP_LEN, Stamp};

pub struct Session {
    /// Our key sequence number.
    pub number: u32,
    /// The zero of the clock in our stamps.
    pub agreed_at: Nanos,
    /// The last sequence number that we used.
    pub sequence: u32,
    encrypts: bool,
    cipher: Cipher,
    send: Gcm,
    /// For AES-128 and for AES-256, since each sender chooses.
    receive: [Gcm; 2],
    /// The peer's key sequence number, once a frame has proved it.
    peer_number: Option<u32>,
    /// 1,024 frames.
    window: Window<32>,
    /// The earliest time on our clock at which the peer's can have been zero.
    peer_zero: i128,
}

/// A frame that was authentic and fresh.
pub struct Opened {
    pub payload: Vec<u8>,
    pub stamp: Stamp,
}

impl Session {
    pub fn new(
        agreed: &pairing::Session,
        number: u32,
        cipher: Cipher,
        encrypts: bool,
        now: Nanos,
    ) -> Session {
        let (short, long) = (agreed.derive("dnpsec aes-128"), agreed.derive("dnpsec aes-256"));
        let aes_128 = |key: &[u8; 32]| KeyBytes::Aes128(std::array::from_fn(|at| key[at]).into());
        let send = match cipher {
            Cipher::Aes128 => aes_128(&short.send),
            Cipher::Aes256 => KeyBytes::Aes256(long.send),
        };
        Session {
            number,
            agreed_at: now,
            sequence: 0,
            encrypts,
            cipher,
            send: Gcm::new(&send),
            receive: [aes_128(&short.receive), KeyBytes::Aes256(long.receive)]
                .each_ref()
                .map(Gcm::new),
            peer_number: None,
            window: Window::default(),
            peer_zero: agreed.began.into(),
        }
    }

    /// `None` once the sequence numbers or the clock have run out. `payload` fits a link frame.
    pub fn seal(
        &mut self,
        purpose: Purpose,
        link: Header,
        payload: &[u8],
        now: Nanos,
    ) -> Option<Vec<u8>> {
        let clock = (now.saturating_sub(self.agreed_at) / MILLISECOND).try_into().ok()?;
        self.sequence = self.sequence.checked_add(1)?;
        let (encrypted, aes_256) = (self.encrypts, self.cipher == Cipher::Aes256);
        let kind = Kind::Sealed { purpose, encrypted, aes_256 };
        let head = Head { kind, key_number: self.number, link }.to_bytes(payload.len());
        let stamp = Stamp { clock, sequence: self.sequence }.to_bytes();

        let mut frame = [&head, payload, &stamp, &[0; ICV_LEN]].concat();
        let (body, icv) = frame.split_last_chunk_mut()?;
        let nonce = nonce(self.number, self.sequence);
        *icv = if encrypted {
            self.send.seal(&nonce, &around_payload(body), &mut body[HEAD_LEN..][..payload.len()])
        } else {
            self.send.seal(&nonce, body, &mut [])
        }?;
        Some(frame)
    }

    /// Gives `UnknownKey` or `BadTag` for a frame that may belong to another session.
    pub fn open(
        &mut self,
        frame: &Frame<'_>,
        max_delay: Nanos,
        now: Nanos,
    ) -> Result<Opened, Reason> {
        let Head { kind, key_number, .. } = frame.head;
        let (Kind::Sealed { encrypted, aes_256, .. }, Some((stamp, icv))) = (kind, frame.tail())
        else {
            return Err(Reason::WrongMode);
        };
        if self.peer_number.is_some_and(|number| number != key_number) {
            return Err(Reason::UnknownKey);
        }
        let (key, nonce) = (&self.receive[usize::from(aes_256)], nonce(key_number, stamp.sequence));
        let (body, mut payload) =
            (&frame.bytes[..frame.bytes.len() - ICV_LEN], frame.payload.to_vec());
        let is_authentic = if encrypted {
            key.open(&nonce, &around_payload(body), &mut payload, icv)
        } else {
            key.open(&nonce, body, &mut [], icv)
        };
        if !is_authentic {
            return Err(Reason::BadTag);
        }
        self.peer_number = Some(key_number);
        if self.encrypts && !encrypted {
            return Err(Reason::WrongMode);
        }
        let latest_zero = zero_if_sealed_at(now, stamp);
        if latest_zero - self.peer_zero > max_delay.into() {
            return Err(Reason::TooLate);
        }
        self.window.accept(stamp.sequence).map_err(|reason| match reason {
            link::Reason::Replayed => Reason::Replayed,
            _ => Reason::TooLate,
        })?;
        // No frame comes from the future. Left alone, a fast clock would loosen the bound.
        self.peer_zero = self.peer_zero.min(latest_zero);
        Ok(Opened { payload, stamp })
    }

    /// Takes the stamp of an answer to what we sent at `sent_at`. Left alone, a slow clock would
    /// make fresh frames look late.
    pub fn calibrate(&mut self, sent_at: Nanos, answer: Stamp) {
        // The clock was rounded down.
        let earliest_zero = zero_if_sealed_at(sent_at, answer) - i128::from(MILLISECOND);
        self.peer_zero = self.peer_zero.max(earliest_zero);
    }
}

fn zero_if_sealed_at(time: Nanos, stamp: Stamp) -> i128 {
    i128::from(time) - i128::from(Nanos::from(stamp.clock) * MILLISECOND)
}

fn nonce(key_number: u32, sequence: u32) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..8].copy_from_slice(&key_number.to_be_bytes());
    nonce[8..].copy_from_slice(&sequence.to_be_bytes());
    nonce
}

/// The associated data of GCM: the head and the stamp of a frame that has lost its ICV.
fn around_payload(body: &[u8]) -> [u8; HEAD_LEN + STAMP_LEN] {
    let mut bytes = [0; HEAD_LEN + STAMP_LEN];
    bytes[..HEAD_LEN].copy_from_slice(&body[..HEAD_LEN]);
    bytes[HEAD_LEN..].copy_from_slice(&body[body.len() - STAMP_LEN..]);
    bytes
}
