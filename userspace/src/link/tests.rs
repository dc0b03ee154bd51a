//! Sealing against published vectors, and what opening refuses.

use std::sync::Arc;

use baywall_common::{Cause, Reason as Fast};

use super::*;
use crate::keys::testing::{nonces, vectors};
use crate::policy::Protect;

const FOR_EVER: Mark = Mark { floor: 0, until: u64::MAX };
const TAG: [u8; 4] = [0x81, 0x00, 0x80, 0x0a];

/// A keyring that opens what it seals.
fn keyring(key: &[u8], sci: Sci, an: u8, pn: u32) -> Keyring {
    let (keyring, key) = (Keyring::default(), KeyBytes::new(key).unwrap());
    let sealer = SendKey::new(&key, sci, an);
    sealer.skip_to(pn);
    keyring.send_with(Some(Arc::new(sealer)));
    let opener = Arc::new(ReceiveKey::new(&key, an, FOR_EVER));
    keyring.receive_from(Mac(*sci.first_chunk().unwrap()), [opener].into());
    keyring
}

fn any_keyring() -> Keyring {
    keyring(&[7; 16], sci_of(address_of("bay1")), 1, 1)
}

fn frame(tags: usize, len: usize) -> Vec<u8> {
    [&[2; 12], &TAG.repeat(tags)[..], &[0x88, 0xb8], &vec![0x5a; len]].concat()
}

fn seal(keyring: &Keyring, frame: &[u8], protect: Protect) -> Result<Vec<u8>, Cause> {
    let mut out = vec![0; frame.len() + OVERHEAD];
    keyring.seal(frame, protect, &mut out).map(|len| out[..len].to_vec())
}

fn open(keyring: &Keyring, sealed: &[u8], sectag: usize) -> Result<Vec<u8>, Cause> {
    let mut out = vec![0; sealed.len()];
    keyring.open(sealed, sectag, 0, &mut out).map(|opened| opened.frame(&out).to_vec())
}

/// The 54-byte authentication and 60-byte encryption vectors of IEEE 802.1's "MACsec GCM-AES Test
/// Vectors" (2011), sections 2.1 and 2.2.
#[test]
fn sealing_gives_the_published_frames_in_both_modes_and_key_sizes() {
    let bytes = |text: &str| hex::decode(text).unwrap();
    let aes_128 = "ad7a2bd03eac835a6f620fdcb506b345";
    let aes_256 = "e3c08a8f06c6e3ad95a70557b23f75483ce33021a9c72b7025666204c69c0b72";
    let (addresses, sci) = ("d609b1f056637a0d46df998d", "12153524c0895e81");
    let data = |last: u8, end: u8| [&[8, 0][..], &Vec::from_iter(0x0f..=last), &[0, end]].concat();
    let short = hex::encode(data(0x34, 1));
    for (key, protect, tci_and_sl, secure_data, icv) in [
        (aes_128, Protect::Gmac, "222a", &short[..], "f09478a9b09007d06f46e9b6a1da25dd"),
        (aes_256, Protect::Gmac, "222a", &short[..], "2f0bc5af409e06d609ea8b7d0fa5ea50"),
        (
            aes_128,
            Protect::Gcm,
            "2e00",
            "701afa1cc039c0d765128a665dab69243899bf7318ccdc81\
             c9931da17fbe8edd7d17cb8b4c26fc81e3284f2b7fba713d",
            "4f8d55e7d3f06fd5a13c0c29b9d5b880",
        ),
        (
            aes_256,
            Protect::Gcm,
            "2e00",
            "e2006eb42f5277022d9b19925bc419d7a592666c925fe2ef\
             718eb4e308efeaa7c5273b394118860a5be2a97f56ab7836",
            "5ca597cdbb3edb8d1a1151ea0af7b436",
        ),
    ] {
        let keyring = keyring(&bytes(key), bytes(sci).try_into().unwrap(), 2, 0xb2c2_8465);
        let data = if protect == Protect::Gcm { data(0x3a, 2) } else { data(0x34, 1) };
        let sealed = seal(&keyring, &[bytes(addresses), data].concat(), protect).unwrap();
        let expected = format!("{addresses}88e5{tci_and_sl}b2c28465{sci}{secure_data}{icv}");
        assert_eq!(hex::encode(sealed), expected);
    }
}

#[test]
fn the_documented_frames_are_sealed_and_opened() {
    let (plain, address) = (vectors::get("plain_frame"), address_of("bay1"));
    assert_eq!(address.0[..], vectors::get("address_a"));
    let keyring = keyring(&vectors::get("sender_key"), sci_of(address), 0, 1);
    for (protect, name) in [(Protect::Gmac, "gmac_frame"), (Protect::Gcm, "gcm_frame")] {
        assert_eq!(seal(&keyring, &plain, protect), Ok(vectors::get(name)));
        assert_eq!(open(&keyring, &vectors::get(name), 16), Ok(plain.clone()));
    }
}

#[test]
fn frames_of_every_shape_come_back_byte_for_byte() {
    let keyring = keyring(&[7; 32], sci_of(address_of("bay1")), 3, 1);
    for protect in [Protect::Gmac, Protect::Gcm] {
        for (tags, len) in (0..3).flat_map(|tags| [0, 37, 45, 46, 1500].map(|len| (tags, len))) {
            let (plain, sectag) = (frame(tags, len), 12 + 4 * tags);
            let mut sealed = seal(&keyring, &plain, protect).unwrap();
            assert_eq!(sealed[..sectag], plain[..sectag], "the clear tags");
            sealed.resize(sealed.len().max(60), 0xee);
            assert_eq!(open(&keyring, &sealed, sectag), Ok(plain));
        }
    }
}

#[test]
fn a_prp_trailer_added_on_the_way_is_left_out() {
    let (keyring, plain) = (any_keyring(), frame(0, 100));
    let mut sealed = seal(&keyring, &plain, Protect::Gcm).unwrap();
    sealed.extend([0, 1, 0xa0, 0x46, 0x88, 0xfb]);
    assert_eq!(open(&keyring, &sealed, 12), Ok(plain));
}

#[test]
fn no_changed_bit_opens_or_spoils_the_real_frame() {
    let (keyring, plain) = (any_keyring(), frame(0, 50));
    for protect in [Protect::Gmac, Protect::Gcm] {
        let sealed = seal(&keyring, &plain, protect).unwrap();
        for bit in 0..sealed.len() * 8 {
            let mut changed = sealed.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(open(&keyring, &changed, 12).is_err(), "bit {bit}");
        }
        assert!((0..sealed.len()).all(|len| open(&keyring, &sealed[..len], 12).is_err()));
        assert_eq!(open(&keyring, &sealed, 12), Ok(plain.clone()));
        assert_eq!(open(&keyring, &sealed, 12), Err(Reason::Replayed.into()));
    }
}

#[test]
fn sealing_stops_at_the_last_packet_number() {
    let keyring = keyring(&[7; 16], sci_of(address_of("bay1")), 0, u32::MAX);
    assert!(seal(&keyring, &frame(0, 50), Protect::Gcm).is_ok());
    for _ in 0..2 {
        assert_eq!(seal(&keyring, &frame(0, 50), Protect::Gcm), Err(Reason::NoKey.into()));
    }
}

#[test]
fn what_cannot_be_sealed_is_named() {
    let keyring = any_keyring();
    assert_eq!(seal(&keyring, &[0; 13], Protect::Gcm), Err(Fast::Short.into()));
    assert_eq!(keyring.seal(&frame(0, 50), Protect::Gcm, &mut [0; 95]), Err(Fast::TooLong.into()));
    assert_eq!(seal(&Keyring::default(), &frame(0, 50), Protect::Gcm), Err(Reason::NoKey.into()));
}

#[test]
#[should_panic = "a key and nonce were used twice"]
fn the_watch_on_nonces_notices_a_repeat() {
    nonces::watch();
    seal(&any_keyring(), &frame(0, 50), Protect::Gcm).unwrap();
    seal(&any_keyring(), &frame(0, 60), Protect::Gmac).unwrap();
}
