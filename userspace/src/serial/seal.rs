//! The cryptography of one frame, and the writing of frames.

use aes::Aes256;
use baywall_common::Nanos;
use ctr::Ctr32BE;
use ctr::cipher::{KeyIvInit, StreamCipher};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::outlet::Outlet;
use super::symbols::{HINTS, Mark, Stuffer, Symbol};

pub const TAG_LEN: usize = 12;
/// The counter is sent 7 bits to a byte, so that it never needs stuffing.
pub const COUNTER_LEN: usize = 4;
pub const COUNTERS: u32 = 1 << (7 * COUNTER_LEN);
/// The bytes of a frame beside its message, short of marks and stuffing.
pub const OVERHEAD: usize = 2 + TAG_LEN + 2 + COUNTER_LEN;

/// The keys of one direction of a session.
pub struct Keys {
    pub tag: Zeroizing<[u8; 32]>,
    pub cipher: Option<Zeroizing<[u8; 32]>>,
}

/// One frame's keystream and tag.
pub struct Seal {
    mac: Hmac<Sha256>,
    keystream: Option<Ctr32BE<Aes256>>,
    /// The keystream's next byte.
    pad: u8,
}

/// A frame being sent.
pub struct Writer {
    seal: Seal,
    counter: u32,
    stuffer: Stuffer,
    /// What has been written since the start mark, before encryption and stuffing.
    transcript: Vec<u8>,
    bytes: Vec<u8>,
}

impl Seal {
    pub fn new(keys: &Keys, counter: u32) -> Seal {
        let mac = Hmac::<Sha256>::new_from_slice(&*keys.tag).expect("HMAC takes any key");
        let mut block = [0; 16];
        block[..4].copy_from_slice(&counter.to_be_bytes());
        let keystream =
            keys.cipher.as_ref().map(|key| Ctr32BE::new((&**key).into(), &block.into()));
        let mut seal = Seal { mac: mac.chain_update(counter.to_be_bytes()), keystream, pad: 0 };
        seal.advance();
        seal
    }

    /// Encrypts or decrypts the frame's next data byte. The keystream follows the line and not
    /// the message, so a byte that replaces a wrong guess gets keystream of its own.
    pub fn crypt(&mut self, byte: u8) -> u8 {
        let result = self.peek(byte);
        self.advance();
        result
    }

    /// What [`Seal::crypt`] would give.
    pub fn peek(&self, byte: u8) -> u8 {
        byte ^ self.pad
    }

    pub fn tag(&self, message: &[u8], transcript: &[u8]) -> [u8; TAG_LEN] {
        let mac = self.mac.clone().chain_update((message.len() as u16).to_be_bytes());
        let digest = mac.chain_update(message).chain_update(transcript).finalize().into_bytes();
        std::array::from_fn(|index| digest[index])
    }

    pub fn verifies(&self, message: &[u8], transcript: &[u8], tag: &[u8]) -> bool {
        self.tag(message, transcript).ct_eq(tag).into()
    }

    fn advance(&mut self) {
        if let Some(keystream) = &mut self.keystream {
            self.pad = 0;
            keystream.apply_keystream(std::slice::from_mut(&mut self.pad));
        }
    }
}

impl Writer {
    pub fn start(keys: &Keys, counter: u32) -> Writer {
        let (mut stuffer, mut bytes) = (Stuffer::default(), Vec::new());
        stuffer.write(Symbol::Start { hint: (counter % HINTS) as u8 }, &mut bytes);
        Writer { seal: Seal::new(keys, counter), counter, stuffer, transcript: Vec::new(), bytes }
    }

    pub fn data(&mut self, bytes: &[u8]) {
        self.transcript.extend_from_slice(bytes);
        for &byte in bytes {
            self.stuffer.write(Symbol::Data(self.seal.crypt(byte)), &mut self.bytes);
        }
    }

    pub fn mark(&mut self, mark: Mark) {
        self.transcript.extend(mark.bytes());
        self.stuffer.write(Symbol::Mark(mark), &mut self.bytes);
    }

    /// The tag that may follow what has been written. It covers the marks and the wrong guesses
    /// too: if changes to those went unnoticed, they could be used to probe an encrypted message.
    pub fn tag(&self, message: &[u8]) -> [u8; TAG_LEN] {
        self.seal.tag(message, &self.transcript)
    }

    /// For when nothing more may follow for a while.
    pub fn settle(&mut self) {
        self.stuffer.settle(&mut self.bytes);
    }

    /// Whether something waits for [`Writer::flush`].
    pub fn has_bytes(&self) -> bool {
        !self.bytes.is_empty()
    }

    pub fn flush(&mut self, outlet: &mut Outlet, now: Nanos) {
        outlet.write(&self.bytes, now);
        self.bytes.clear();
    }

    /// Adds what follows the tag.
    pub fn finish(mut self, outlet: &mut Outlet, now: Nanos) {
        self.mark(Mark::End);
        let septets =
            (0..COUNTER_LEN).rev().map(|place| (self.counter >> (7 * place)) as u8 & 0x7f);
        self.bytes.extend(septets);
        self.flush(outlet, now);
    }

    pub fn abort(mut self, outlet: &mut Outlet, now: Nanos) {
        self.mark(Mark::Abort);
        self.flush(outlet, now);
    }
}

/// Reads the counter that ends a frame.
pub fn read_counter(septets: &[u8]) -> Option<u32> {
    septets.iter().try_fold(0, |high, &low| (low < 0x80).then(|| high << 7 | u32::from(low)))
}
