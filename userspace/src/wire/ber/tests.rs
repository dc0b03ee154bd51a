use super::*;

#[test]
fn lengths_change_form_where_x690_says() {
    let cases: [(usize, &[u8]); 6] = [
        (0, &[0x00]),
        (127, &[0x7f]),
        (128, &[0x81, 0x80]),
        (255, &[0x81, 0xff]),
        (256, &[0x82, 0x01, 0x00]),
        (65_536, &[0x83, 0x01, 0x00, 0x00]),
    ];
    for (length, form) in cases {
        let value: Vec<u8> = (0..length).map(|index| index as u8).collect();
        let bytes = [&[0x87], form, &value].concat();
        assert_eq!(written(|out| write(out, 0x87, &value)), bytes);
        assert_eq!(Cursor::new(&bytes).read(), Ok(Element { tag: 0x87, value: &value }));
    }
}

#[test]
fn a_short_length_may_have_a_long_form() {
    for form in [&[0x81, 1][..], &[0x82, 0, 1], &[0x84, 0, 0, 0, 1], &[0x86, 0, 0, 0, 0, 0, 1]] {
        let bytes = [&[0x80], form, &[7, 9]].concat();
        let mut cursor = Cursor::new(&bytes);
        assert_eq!(cursor.read(), Ok(Element { tag: 0x80, value: &[7] }));
        assert_eq!(cursor.rest(), [9]);
    }
}

#[test]
fn a_tag_may_have_several_bytes() {
    let cases: [(Tag, &[u8]); 4] = [
        (0x00, &[0x00, 0]),
        (0x9f1f, &[0x9f, 0x1f, 0]),
        (0xbf48, &[0xbf, 0x48, 0]),
        (0xbf81_8000, &[0xbf, 0x81, 0x80, 0x00, 0]),
    ];
    for (tag, bytes) in cases {
        assert_eq!(written(|out| write(out, tag, &[])), bytes);
        assert_eq!(Cursor::new(bytes).read(), Ok(Element { tag, value: &[] }));
    }
}

#[test]
fn a_broken_element_says_how_and_moves_nothing() {
    let cases: [(&[u8], Fault); 10] = [
        (&[], Fault::Missing),
        (&[0x80], Fault::CutShort),
        (&[0x80, 2, 0], Fault::CutShort),
        (&[0x80, 0x82, 0], Fault::CutShort),
        // 2^32, which is zero if it wraps.
        (&[0x80, 0x85, 1, 0, 0, 0, 0], Fault::CutShort),
        (&[0xa0, 0x80, 0, 0], Fault::IndefiniteLength),
        (&[0xbf, 0x81], Fault::CutShort),
        (&[0xbf, 0x81, 0x81, 0x81, 0x01, 0], Fault::BadTag),
        // Other spellings of 0xa5 and 0xbf48.
        (&[0xbf, 0x05, 0], Fault::BadTag),
        (&[0xbf, 0x80, 0x48, 0], Fault::BadTag),
    ];
    for (bytes, fault) in cases {
        let mut cursor = Cursor::new(bytes);
        assert_eq!(cursor.read(), Err(fault), "{bytes:02x?}");
        assert_eq!(cursor.rest(), bytes);
    }
}

#[test]
fn unsigned_numbers_never_look_negative() {
    let cases: [(u32, &[u8]); 5] = [
        (0, &[0]),
        (127, &[0x7f]),
        (128, &[0, 0x80]),
        (0x7fff_ffff, &[0x7f, 0xff, 0xff, 0xff]),
        (u32::MAX, &[0, 0xff, 0xff, 0xff, 0xff]),
    ];
    for (number, value) in cases {
        assert_eq!(written(|out| write_unsigned(out, 0x85, number))[2..], *value);
        assert_eq!(u32::decode(value), Some(number));
    }
}

#[test]
fn numbers_are_read_as_publishers_write_them() {
    assert_eq!(u32::decode(&[0xff; 4]), Some(u32::MAX));
    assert_eq!(u32::decode(&[0, 0, 0, 0, 5]), Some(5));
    assert_eq!(u32::decode(&[1, 0, 0, 0, 5]), None);
    assert_eq!(u32::decode(&[]), None);
    assert_eq!(u16::decode(&[1, 0, 0]), None);
    assert_eq!([[0], [1], [0xff]].map(|value| bool::decode(&value)), [false, true, true].map(Some));
}

fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}
