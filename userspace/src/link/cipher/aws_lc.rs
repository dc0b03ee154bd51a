//! GCM by AWS-LC.

use aws_lc_rs::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::{ICV_LEN, KeyBytes};

pub struct Expanded(LessSafeKey);

impl Expanded {
    pub fn new(key: &KeyBytes) -> Self {
        let algorithm = match key {
            KeyBytes::Aes128(_) => &AES_128_GCM,
            KeyBytes::Aes256(_) => &AES_256_GCM,
        };
        Expanded(LessSafeKey::new(
            UnboundKey::new(algorithm, key.as_slice()).expect("the length fits"),
        ))
    }

    pub fn encrypt(
        &self,
        nonce: &[u8; 12],
        clear: &[u8],
        secret: &mut [u8],
    ) -> Option<[u8; ICV_LEN]> {
        let nonce = Nonce::assume_unique_for_key(*nonce);
        self.0
            .seal_in_place_separate_tag(nonce, Aad::from(clear), secret)
            .ok()?
            .as_ref()
            .try_into()
            .ok()
    }

    pub fn decrypt(
        &self,
        nonce: &[u8; 12],
        clear: &[u8],
        secret: &mut [u8],
        icv: &[u8; ICV_LEN],
    ) -> bool {
        let nonce = Nonce::assume_unique_for_key(*nonce);
        self.0.open_in_place_separate_tag(nonce, Aad::from(clear), icv, secret).is_ok()
    }
}
