//! The long-term key that two appliances share, and its text form.

use std::fmt;

use anyhow::{bail, ensure};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::crypto::{self, Entropy, Secret};

/// 32 random bytes. Boxed, so that moving it leaves no copy behind.
#[derive(Clone)]
pub struct SharedKey(Box<Secret>);

/// The keys shared with one peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerKeys {
    pub current: SharedKey,
    /// Also accepted, while a shared key is being replaced.
    pub previous: Option<SharedKey>,
}

impl SharedKey {
    pub fn generate(entropy: &mut dyn Entropy) -> Self {
        let mut key = Box::<Secret>::default();
        entropy.fill(&mut key[..]);
        SharedKey(key)
    }

    /// Reads the contents of a key file. No error quotes them.
    pub fn from_text(text: &[u8]) -> anyhow::Result<Self> {
        let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
        let mut words = text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            Some(word) if word == FORMAT.as_bytes() => {}
            Some(word) if word.starts_with(b"baywall-key-v") => {
                bail!("its format is not {FORMAT}; use the baywall release that made it")
            }
            _ => bail!("it does not begin with {FORMAT}; make a key with `baywall keygen`"),
        }
        let mut key = Box::<Secret>::default();
        let digits = words.next().unwrap_or_default();
        ensure!(
            hex::decode_to_slice(digits, &mut key[..]).is_ok() && words.next().is_none(),
            "it is damaged: {FORMAT} must be followed by 64 hex digits and nothing else; \
             copy it again from the other appliance"
        );
        Ok(SharedKey(key))
    }

    /// The contents of a key file.
    pub fn to_text(&self) -> Zeroizing<Vec<u8>> {
        let mut digits = Zeroizing::new([0; 64]);
        hex::encode_to_slice(self.bytes(), &mut *digits).expect("32 bytes make 64 digits");
        Zeroizing::new([FORMAT.as_bytes(), b" ", &*digits, b"\n"].concat())
    }

    /// Sixteen hex digits that tell keys apart and are safe to show.
    pub fn fingerprint(&self) -> String {
        hex::encode(&self.derive(&[b"baywall 1 fingerprint"])[..8])
    }

    /// A key for another purpose. `info` must begin with a label of the caller's own.
    pub fn derive(&self, info: &[&[u8]]) -> Zeroizing<[u8; 32]> {
        crypto::derive(&[], self.bytes(), info)
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0[..]
    }
}

impl PeerKeys {
    /// The current key, then the previous one.
    pub fn iter(&self) -> impl Iterator<Item = &SharedKey> {
        std::iter::once(&self.current).chain(&self.previous)
    }
}

impl PartialEq for SharedKey {
    fn eq(&self, other: &Self) -> bool {
        self.bytes().ct_eq(other.bytes()).into()
    }
}

impl Eq for SharedKey {}

impl fmt::Debug for SharedKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "SharedKey(fingerprint {})", self.fingerprint())
    }
}

const FORMAT: &str = "baywall-key-v1";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

    #[test]
    fn reads_what_it_writes_and_what_an_editor_makes_of_it() {
        let text = format!("baywall-key-v1 {DIGITS}\n");
        let key = SharedKey::from_text(text.as_bytes()).unwrap();
        assert_eq!(key.bytes(), (0..32).collect::<Vec<u8>>());
        assert_eq!(*key.to_text(), text.as_bytes());
        let edited = format!("\u{feff}baywall-key-v1\r\n{}\r\n\r\n", DIGITS.to_uppercase());
        assert_eq!(SharedKey::from_text(edited.as_bytes()).unwrap(), key);
        assert!(!format!("{key:?}").contains(&DIGITS[8..16]));
    }

    #[test]
    fn says_what_is_wrong_without_quoting_the_file() {
        for (text, advice) in [
            (String::new(), "keygen"),
            (DIGITS.to_owned(), "keygen"),
            (format!("baywall-key-v2 {DIGITS}"), "release"),
            (format!("baywall-key-v1 {}", &DIGITS[..62]), "damaged"),
            (format!("baywall-key-v1 {}xy", &DIGITS[..62]), "damaged"),
            (format!("baywall-key-v1 {DIGITS} {DIGITS}"), "damaged"),
        ] {
            let error = SharedKey::from_text(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(advice) && !error.contains("0405"), "{error}");
        }
    }
}
